package hostnet

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/userdata"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	tablePrefix = "repath-"
	ledgerChain = "undo"
)

// ledger lists, in the order made, the changes that outlive a device, and
// what other processes must know of it. It is kept in the comments of a chain
// that no packet visits.
type ledger []entry

type entry struct{ kind, name, value string }

const (
	entrySysctl    = "restore" // a sysctl, and its original value
	entryRule      = "unroute" // the family and the mark of a routing rule
	entryNotRouter = "found"   // that IPv4 forwarding was off as a whole
	entryPort      = "holds"   // the protocol and the number of an exposed port
	entryMark      = "uses"    // a packet mark
	entryNeighbor  = "unproxy" // an interface, and the address that it answers for
)

// with returns l and those of entries that it lacks.
func (l ledger) with(entries ...entry) ledger {
	for _, e := range entries {
		if !slices.Contains(l, e) {
			l = append(slices.Clip(l), e)
		}
	}
	return l
}

func (l ledger) without(unwanted func(entry) bool) ledger {
	return slices.DeleteFunc(slices.Clone(l), unwanted)
}

func (l ledger) ofKind(kinds ...string) ledger {
	return l.without(func(e entry) bool { return !slices.Contains(kinds, e.kind) })
}

// withoutSuperseded drops the settings of interfaces that have gone. If someone
// else, such as Docker, has since made the host a router, it drops the settings
// which that covers: they are no longer ours to guard or to restore.
func (l ledger) withoutSuperseded() ledger {
	router4 := len(l.ofKind(entryNotRouter)) > 0 && isSet(globalIPv4, "1")
	return l.without(func(e entry) bool {
		if e.kind != entrySysctl && e.kind != entryNotRouter {
			return false
		}
		_, gone := ReadSysctl(e.name)
		return gone != nil || router4 && strings.HasPrefix(e.name, "net/ipv4/")
	})
}

func (l ledger) chain() chain {
	c := chain{name: ledgerChain}
	for _, e := range l {
		c.rules = append(c.rules, rule{note(e.kind + " " + e.name + " " + e.value)})
	}
	return c
}

func (e entry) undo() error {
	switch e.kind {
	case entrySysctl:
		if !isSet(e.name, e.value) {
			return writeSysctl(e.name, e.value)
		}
	case entryRule:
		f := ipv6
		if e.name == ipv4.name {
			f = ipv4
		}
		mark, _ := strconv.ParseUint(e.value, 10, 32)
		if err := netlink.RuleDel(markRule(f, uint32(mark))); err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("delete the routing rule for mark %#x: %w", mark, err)
		}
	case entryNeighbor:
		removeProxyNeighbor(e.name, e.value)
	}
	return nil
}

// readTables returns the ledger in each table of ours, by the table's name. A
// process without privilege sees none.
func readTables() (map[string]ledger, error) {
	if !Privileged() {
		return map[string]ledger{}, nil
	}
	var conn nftables.Conn
	chains, err := conn.ListChainsOfTableFamily(nftables.TableFamilyINet)
	if err != nil {
		return nil, fmt.Errorf("list nftables: %w; without nftables in the kernel, set up a device and use --tun", err)
	}
	tables := map[string]ledger{}
	for _, c := range chains {
		if c.Name != ledgerChain || !strings.HasPrefix(c.Table.Name, tablePrefix) {
			continue
		}
		rules, err := conn.GetRules(c.Table, c)
		if err != nil {
			return nil, fmt.Errorf("read the nftables table %s: %w", c.Table.Name, err)
		}
		var l ledger
		for _, r := range rules {
			comment, _ := userdata.GetString(r.UserData, userdata.TypeComment)
			if words := strings.Fields(comment); len(words) == 3 {
				l = append(l, entry{words[0], words[1], words[2]})
			}
		}
		tables[c.Table.Name] = l
	}
	return tables, nil
}

func allEntries(tables map[string]ledger) ledger {
	var all ledger
	for _, name := range slices.Sorted(maps.Keys(tables)) {
		all = all.with(tables[name]...)
	}
	return all
}

// sweep undoes the entries of stale, and those of every table whose device has
// gone, except any that a running process relies on. The tables go last, so a
// sweep that is cut short can be finished by the next.
func sweep(stale ledger) error {
	tables, err := readTables()
	if err != nil {
		return err
	}
	var live ledger
	var conn nftables.Conn
	for _, name := range slices.Sorted(maps.Keys(tables)) {
		if isOurs(strings.TrimPrefix(name, tablePrefix)) {
			live = live.with(tables[name]...)
			continue
		}
		stale = stale.with(tables[name]...)
		conn.DelTable(&nftables.Table{Name: name, Family: nftables.TableFamilyINet})
	}
	// A kernel that cannot tie a table to a process leaves the others too.
	all, err := conn.ListTables()
	if err != nil {
		return fmt.Errorf("list nftables: %w", err)
	}
	for _, t := range all {
		if device, ok := deviceOfOwnedTable(t); ok && !isOurs(device) {
			conn.DelTable(t)
		}
	}
	for _, e := range slices.Backward(stale.withoutSuperseded()) {
		if !slices.Contains(live, e) {
			err = errors.Join(err, e.undo())
		}
	}
	if err == nil {
		err = conn.Flush()
	}
	if err != nil {
		return fmt.Errorf("undo the changes to the host: %w", err)
	}
	return nil
}
