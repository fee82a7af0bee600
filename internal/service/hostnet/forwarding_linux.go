package hostnet

import (
	"fmt"
	"net/netip"
	"path"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
)

const (
	globalIPv4 = "net/ipv4/conf/all/forwarding"
	globalIPv6 = "net/ipv6/conf/all/forwarding"
)

// perInterfaceIPv6 is the setting, new in Linux 6.17, that forwards IPv6 from
// one interface without making the host a router.
var perInterfaceIPv6 = "force_forwarding"

// forwarding returns the settings that let packets pass between d and the other
// interfaces, and adds them to d's ledger. It adds those that other processes
// have changed too, since only their ledgers know the original values.
func (d *device) forwarding(host *snapshot, addrs []netip.Addr) []change {
	links, others := host.links, allEntries(host.ledgers)
	var interfaces []string
	for _, link := range links {
		if a := link.Attrs(); a.Name != "lo" && a.Name != d.name && a.Group != Group && a.MasterIndex == 0 {
			interfaces = append(interfaces, a.Name)
		}
	}
	s := settings{ledger: d.ledger.with(others.ofKind(entrySysctl, entryNotRouter)...).withoutSuperseded()}
	if slices.ContainsFunc(addrs, netip.Addr.Is4) {
		if isSet(globalIPv4, "0") {
			s.ledger = s.ledger.with(entry{entryNotRouter, globalIPv4, "0"})
		}
		s.forwardEach("net/ipv4/conf/%s/forwarding", d.name, interfaces)
	}
	if slices.ContainsFunc(addrs, netip.Addr.Is6) && isSet(globalIPv6, "0") {
		if _, err := ReadSysctl("net/ipv6/conf/all/" + perInterfaceIPv6); err == nil {
			s.forwardEach("net/ipv6/conf/%s/"+perInterfaceIPv6, d.name, interfaces)
		} else {
			s.forwardAllIPv6(d.name, links)
		}
	}
	d.ledger = s.ledger
	return s.changes
}

// settings collects changes to sysctls, with their ledger.
type settings struct {
	ledger  ledger
	changes []change
}

func (s *settings) change(name, from, to string) {
	if isSet(name, from) {
		s.ledger = s.ledger.with(entry{entrySysctl, name, from})
		if from != to {
			s.changes = append(s.changes, setSysctl(name, to))
		}
	}
}

func (s *settings) forwardEach(pattern, own string, interfaces []string) {
	if name := fmt.Sprintf(pattern, own); !isSet(name, "1") {
		s.changes = append(s.changes, setSysctl(name, "1")) // it goes with the device
	}
	for _, name := range interfaces {
		s.change(fmt.Sprintf(pattern, name), "0", "1")
	}
}

// forwardAllIPv6 uses the global switch, which is all that older kernels have.
// Throwing it drops the routes that were learnt from router advertisements,
// except where accept_ra is 2, and makes every interface a router's. So
// accept_ra goes first, and afterwards each interface is made a host's again,
// which does not stop forwarding.
func (s *settings) forwardAllIPv6(own string, links []netlink.Link) {
	names := []string{"default"}
	for _, link := range links {
		if link.Attrs().Group != Group && link.Attrs().Name != own {
			names = append(names, link.Attrs().Name)
		}
	}
	var hosts, routers []string
	for _, name := range names {
		switch dir := "net/ipv6/conf/" + name; {
		case isSet(dir+"/forwarding", "0"):
			hosts = append(hosts, dir)
		case isSet(dir+"/forwarding", "1"):
			routers = append(routers, dir)
		}
	}
	for _, dir := range hosts {
		if path.Base(dir) != "default" {
			s.change(dir+"/accept_ra", "1", "2")
		}
	}
	for _, dir := range routers {
		s.change(dir+"/forwarding", "1", "1") // turning the global switch off clears it
	}
	s.change(globalIPv6, "0", "1")
	for _, dir := range hosts {
		s.changes = append(s.changes, setSysctl(dir+"/forwarding", "0"))
	}
}

// guards returns rules that drop whatever would not be forwarded if the
// settings in l had been left alone, unless it is for a stack.
func (l ledger) guards(host *snapshot) []rule {
	var rules []rule
	for _, e := range l.ofKind(entrySysctl) {
		if e.value != "0" || !strings.HasSuffix(e.name, "forwarding") || path.Base(e.name) == perInterfaceIPv6 && isSet(globalIPv6, "1") {
			continue
		}
		family := ipv6
		if strings.HasPrefix(e.name, "net/ipv4/") {
			family = ipv4
		}
		name := path.Base(path.Dir(e.name))
		from := inputIs(name)
		if e.name == globalIPv6 {
			from = notFromStack()
		}
		guard := rule{family.only(), from, notToStack()}
		// With br_netfilter, frames that a bridge only switches come this way too.
		// Those that it would route are addressed to the bridge itself.
		for _, link := range host.links {
			if a := link.Attrs(); link.Type() == "bridge" && (a.Name == name || e.name == globalIPv6) {
				rules = append(rules, rule{family.only(), inputIs(a.Name), outputIs(a.Name), frameIsNotFor(a.HardwareAddr), accept()})
			}
		}
		rules = append(rules, append(guard, drop()))
	}
	return rules
}
