package bypass

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strconv"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/repath-net/repath/internal/service/hostnet"
)

// checkSeccomp keeps clear of a filter that would kill the process for calling bpf,
// as systemd's usual one does. Whoever grants CAP_BPF by name has allowed for it.
func checkSeccomp() error {
	mode, _ := unix.PrctlRetInt(unix.PR_GET_SECCOMP, 0, 0, 0, 0) // fails where there is no seccomp
	granted, _ := unix.PrctlRetInt(unix.PR_CAP_AMBIENT, unix.PR_CAP_AMBIENT_IS_SET, unix.CAP_BPF, 0, 0)
	if mode == unix.SECCOMP_MODE_FILTER && granted != 1 {
		return errors.New("system calls are filtered, and CAP_BPF is not an ambient capability")
	}
	return nil
}

// checkHost says what else on the host would look at a forwarded packet.
func checkHost(harmless func(table string) bool) error {
	return cmp.Or(checkNftables(harmless), checkIptables(), checkIPsec(), checkRules())
}

func checkNftables(harmless func(table string) bool) error {
	conn, err := nftables.New()
	if err != nil {
		return err
	}
	chains, err := conn.ListChains()
	if err != nil {
		return err
	}
	for _, c := range chains {
		if c.Hooknum == nil || harmless(c.Table.Name) || !seesForwarded(c) {
			continue
		}
		rules, err := conn.GetRules(c.Table, c)
		if err != nil || len(rules) > 0 || c.Policy != nil && *c.Policy == nftables.ChainPolicyDrop {
			return fmt.Errorf("the nftables chain %s %s sees forwarded packets", c.Table.Name, c.Name)
		}
	}
	return nil
}

// seesForwarded is for an established connection, which no NAT chain sees.
func seesForwarded(c *nftables.Chain) bool {
	switch c.Table.Family {
	case nftables.TableFamilyARP, nftables.TableFamilyBridge: // they lie below the uplink
		return false
	case nftables.TableFamilyNetdev:
		return *c.Hooknum == *nftables.ChainHookIngress
	default:
		return c.Type != nftables.ChainTypeNAT && *c.Hooknum != *nftables.ChainHookInput && *c.Hooknum != *nftables.ChainHookOutput
	}
}

func checkIptables() error {
	for _, list := range []string{"ip_tables_names", "ip6_tables_names"} {
		names, err := os.ReadFile("/proc/net/" + list)
		if len(names) > 0 || err != nil && !errors.Is(err, os.ErrNotExist) {
			return errors.New("legacy iptables may see forwarded packets")
		}
	}
	return nil
}

func checkIPsec() error {
	policies, err := netlink.XfrmPolicyList(netlink.FAMILY_ALL)
	if len(policies) > 0 || err != nil && !errors.Is(err, unix.EPROTONOSUPPORT) {
		return errors.New("IPsec may apply to forwarded packets")
	}
	return nil
}

// checkRules refuses the routing rules that findUplink's question leaves out.
func checkRules() error {
	rules, err := netlink.RuleList(netlink.FAMILY_ALL)
	if slices.ContainsFunc(rules, func(r netlink.Rule) bool { return r.Sport != nil || r.Dport != nil || r.IPProto > 0 || r.Tos != 0 }) {
		return errors.New("a routing rule looks at ports or the traffic class")
	}
	return err
}

// checkFilters refuses a device with tc filters, which come after our program.
func checkFilters(device netlink.Link) error {
	qdiscs, err := netlink.QdiscList(device)
	if slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Attrs().Parent == netlink.HANDLE_INGRESS }) {
		return fmt.Errorf("%s may filter what arrives", device.Attrs().Name)
	}
	return err
}

// uplink is the way that the kernel forwards to one peer.
type uplink struct {
	device, mtu int
	nextHop     nextHop
}

func findUplink(from int, src, dst netip.Addr) (u uplink, err error) {
	routes, err := netlink.RouteGetWithOptions(dst.AsSlice(), &netlink.RouteGetOptions{IifIndex: from, SrcAddr: src.AsSlice(), FIBMatch: true})
	if err != nil {
		return u, err
	}
	r := routes[0]
	if r.Type != unix.RTN_UNICAST || len(r.MultiPath) > 0 || r.LinkIndex == 0 || r.Encap != nil || r.Via != nil {
		return u, errors.New("the route is not to one plain next hop")
	}
	device, err := netlink.LinkByIndex(r.LinkIndex)
	if err != nil {
		return u, err
	}
	if device.Attrs().EncapType != "ether" {
		return u, fmt.Errorf("%s is not Ethernet", device.Attrs().Name)
	}
	u = uplink{device: r.LinkIndex, mtu: device.Attrs().MTU, nextHop: nextHop{Family: unix.AF_INET}}
	if dst.Is6() {
		u.nextHop.Family = unix.AF_INET6
		u.mtu = sysctlOr("ipv6/conf/"+device.Attrs().Name+"/mtu", u.mtu)
	}
	u.mtu = min(u.mtu, cmp.Or(r.MTU, u.mtu))
	if gateway, ok := netip.AddrFromSlice(r.Gw); ok {
		dst = gateway.Unmap()
	}
	copy(u.nextHop.Addr[:], dst.AsSlice())
	return u, checkFilters(device)
}

func sysctlOr(name string, otherwise int) int {
	text, _ := hostnet.ReadSysctl("net/" + name) // no number, if it fails
	if value, err := strconv.Atoi(text); err == nil {
		return value
	}
	return otherwise
}
