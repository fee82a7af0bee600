package tunnel

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/repath-net/repath/internal/units"
)

type (
	// Time is an instant on the driver's clock.
	Time = units.Time
	// Bytes is an amount of data.
	Bytes = units.Bytes
	// Rate is a speed in bits per second.
	Rate = units.Rate
)

// Never is the deadline of a tunnel that has nothing to wait for.
const Never = units.Never

// DefaultPort is the UDP port of a tunnel that names none.
const DefaultPort = 7362

const (
	maxEndpoints   = 8
	maxSourcePorts = 64
	maxMeshPeers   = 4096
	maxRatePackets = 1000
)

// Peer is the other end of a tunnel.
type Peer struct {
	// Prefixes are the inner addresses behind the peer. Packets for them go to
	// it, and it may send from no others. The longest prefix wins.
	Prefixes []netip.Prefix

	// Endpoints are where the peer listens, and their addresses are the only ones
	// that it may send from. Traffic is spread over all of them, up to 8.
	Endpoints []netip.AddrPort
}

// Config sets up a [Tunnel]. The zero value of each field is a good default.
type Config struct {
	Peers []Peer

	// Mesh makes each address in it a peer whose inner address is its outer
	// address and who listens on Port. The first 4,096 that are used are served.
	Mesh netip.Prefix

	// Port is the UDP port to listen on, [DefaultPort] by default.
	Port uint16

	// Addrs are the sources of outer packets: each endpoint is sent to from the
	// address that is most like it. Without one of its family, the source is that
	// of the first packet for the peer.
	Addrs []netip.Addr

	// SourcePorts are the ports among which paths are sought: up to 64, and at
	// least one for each endpoint of a peer. The default is 64 random ones.
	SourcePorts []uint16

	// Scheduler is one of [Schedulers], and must be the same at both ends. The
	// default is "eman"; the others are baselines for experiments.
	Scheduler string

	// RatePackets is the length of a probe and the fewest packets that a rate is
	// measured over (C_ratecalc, 10).
	RatePackets int

	// Explore is how long a path goes without congestion before it is probed
	// (T_explore, 50 round trips).
	Explore time.Duration

	// ReorderTimeout is the longest wait for a missing packet (T_reorder). By
	// default it follows the delay between the paths, from 2 to 250 ms.
	ReorderTimeout time.Duration

	// ReorderBuffer bounds the packets that wait, for all peers together (L, 32 MiB).
	ReorderBuffer Bytes

	// LineRate is the speed of the host's link, which only "hermes" uses. The
	// default is the highest rate that it has sent at.
	LineRate Rate

	// Jitter is the noise in the driver's timing, 1 ms by default. Shorter delays
	// are not taken for queues, and a path keeps its turn for half of it, so
	// that fast links get batches. A simulator sets a microsecond.
	Jitter time.Duration

	// Trusted says that packets never leave memory, so that inner checksums need
	// be neither computed nor checked. Both ends must agree.
	Trusted bool

	// Seed decides ports and first sequence numbers.
	Seed uint64
}

func (c *Config) setDefaults(random *rand.Rand) {
	c.Port = cmp.Or(c.Port, DefaultPort)
	c.RatePackets = cmp.Or(c.RatePackets, 10)
	c.ReorderBuffer = cmp.Or(c.ReorderBuffer, 32*units.MiB)
	c.Jitter = cmp.Or(c.Jitter, time.Millisecond)
	c.Addrs, c.SourcePorts = slices.Clone(c.Addrs), slices.Clone(c.SourcePorts)
	if len(c.SourcePorts) > 0 {
		return
	}
	const firstDynamic = 49152 // RFC 6335 §6
	for len(c.SourcePorts) < maxSourcePorts {
		port := uint16(firstDynamic + random.IntN(1<<16-firstDynamic))
		if !slices.Contains(c.SourcePorts, port) {
			c.SourcePorts = append(c.SourcePorts, port)
		}
	}
}

func (c *Config) check() error {
	ports := slices.Compact(slices.Sorted(slices.Values(c.SourcePorts)))
	switch {
	case c.RatePackets < 2 || c.RatePackets > maxRatePackets:
		return fmt.Errorf("RatePackets is %d; give 2 to %d", c.RatePackets, maxRatePackets)
	case c.Explore < 0 || c.ReorderTimeout < 0 || c.Jitter < 0 || c.ReorderBuffer < 0 || c.LineRate < 0:
		return errors.New("a time, size or rate is negative; leave it 0 for the default")
	case max(c.Explore, c.ReorderTimeout, c.Jitter) > time.Hour:
		return errors.New("a time is over an hour; leave it 0 for the default")
	case len(ports) != len(c.SourcePorts) || len(ports) > maxSourcePorts || ports[0] == 0:
		return fmt.Errorf("SourcePorts must be up to %d different ports, none of them 0", maxSourcePorts)
	}
	for _, p := range c.Peers {
		if err := p.check(min(len(ports), maxEndpoints)); err != nil {
			return err
		}
	}
	return nil
}

func (p Peer) check(mostEndpoints int) error {
	if len(p.Prefixes) == 0 || len(p.Endpoints) == 0 {
		return errors.New("a peer needs at least one inner prefix and one endpoint")
	}
	if len(p.Endpoints) > mostEndpoints {
		return fmt.Errorf("peer %v has %d endpoints; the limit is %d", p.Prefixes[0], len(p.Endpoints), mostEndpoints)
	}
	for _, prefix := range p.Prefixes {
		if !prefix.IsValid() || prefix.Addr().Is4In6() {
			return fmt.Errorf("inner prefix %v is not a plain IPv4 or IPv6 prefix", prefix)
		}
	}
	for _, e := range p.Endpoints {
		a := e.Addr().Unmap()
		if !a.IsValid() || a.IsUnspecified() || a.IsMulticast() || a.Zone() != "" || e.Port() == 0 {
			return fmt.Errorf("endpoint %v needs the address of one host, without a zone, and a port", e)
		}
	}
	return nil
}
