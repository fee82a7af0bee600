package stack

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"time"

	"github.com/repath-net/repath/gro"
	"github.com/repath-net/repath/tcp"
	"github.com/repath-net/repath/tunnel"
)

// timerJitter is about how late a timerfd wakes a goroutine.
const timerJitter = 100 * time.Microsecond

// Config sets up a Stack. Only Addrs is needed.
type Config struct {
	// Addrs are the stack's own addresses, IPv6 or IPv4. See also Stack.AddAddr.
	Addrs []netip.Addr

	// AnyAddr has the stack answer TCP and UDP for every destination, as a
	// transparent proxy does. Addrs may then be empty.
	AnyAddr bool

	// MTU is the longest packet to send. It is the link's by default, or 1500 if
	// the link states none with a method MTU() int. See also Stack.SetMTU.
	MTU int

	// TCP chooses the congestion controller, the path policy, timers and memory
	// limits. The stack sets its MTU and Owns, and its Seed and Jitter if zero.
	TCP tcp.Config

	// GRO chooses how received packets are merged and put in order.
	GRO gro.Config

	// Tunnel, if set, spreads the traffic to its peers over several paths.
	Tunnel *tunnel.Config

	// NameServers are asked in turn for the addresses of names, through the stack.
	// None of the host's files or settings then apply.
	NameServers []netip.Addr

	// Resolver looks up names if there are no NameServers. The default is the
	// host's, outside the stack.
	Resolver Resolver

	// BusyPoll is how long a Read or Write that must wait for a nearby peer polls
	// the link before it sleeps. That spends CPU to save two wake-ups. A busy
	// io.Copy between two Conns polls as long. Zero means 50 µs, and a negative
	// value turns it off.
	BusyPoll time.Duration

	// Tap sees every packet in both directions, as it would be on a wire. It must
	// not keep the bytes or call the stack, and it slows the stack down.
	Tap func(packet []byte)

	// Logger hears when the link fails. The default is slog.Default.
	Logger *slog.Logger
}

// Resolver is the part of *net.Resolver that the stack uses.
type Resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

func (c Config) withDefaults(linkMTU int) (Config, error) {
	if len(c.Addrs) == 0 && !c.AnyAddr {
		return c, errors.New("no address: set Config.Addrs to one that is routed to the link")
	}
	c.MTU = cmp.Or(c.MTU, linkMTU, 1500)
	if linkMTU != 0 {
		c.MTU = min(c.MTU, linkMTU)
	}
	c.Addrs, c.NameServers = plainAddrs(c.Addrs), plainAddrs(c.NameServers)
	if err := checkAddrs(c.Addrs, c.MTU); err != nil {
		return c, fmt.Errorf("in Config.Addrs: %w", err)
	}
	if err := checkAddrs(c.NameServers, minMTU6); err != nil {
		return c, fmt.Errorf("in Config.NameServers: %w", err)
	}
	if len(c.NameServers) > 0 && c.Resolver != nil {
		return c, errors.New("set Config.NameServers or Config.Resolver, not both")
	}
	c.TCP.MTU, c.TCP.Jitter = c.MTU, cmp.Or(c.TCP.Jitter, timerJitter)
	if c.TCP.Seed == [32]byte{} {
		rand.Read(c.TCP.Seed[:])
	}
	if c.Tunnel != nil {
		own := *c.Tunnel
		own.Seed = cmp.Or(own.Seed, randomUint64())
		if len(own.Addrs) == 0 {
			own.Addrs = c.Addrs
		}
		c.Tunnel = &own
	}
	if c.Resolver == nil {
		c.Resolver = net.DefaultResolver
	}
	c.BusyPoll = cmp.Or(c.BusyPoll, 50*time.Microsecond)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	return c, nil
}

func plainAddr(a netip.Addr) netip.Addr { return a.Unmap().WithZone("") }

// plainAddrs returns a new list, without repeats.
func plainAddrs(addrs []netip.Addr) (list []netip.Addr) {
	seen := map[netip.Addr]bool{}
	for _, addr := range addrs {
		addr = plainAddr(addr)
		if !seen[addr] {
			list, seen[addr] = append(list, addr), true
		}
	}
	return list
}
