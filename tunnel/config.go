package tunnel

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/repath-net/repath/internal/packet"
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

	// Endpoints are where the peer listens. Traffic is spread over all of them, up
	// to 8. A peer without a key may send only from their addresses. One with a
	// key may send from anywhere, and needs none if it calls first.
	Endpoints []netip.AddrPort

	// PublicKey, if set, has all that passes to and from the peer encrypted and
	// authenticated. Config.PrivateKey must be set too.
	PublicKey PublicKey
}

// Config sets up a [Tunnel]. The zero value of each field is a good default.
type Config struct {
	Peers []Peer

	// PrivateKey is this host's, for the peers that have a PublicKey.
	PrivateKey PrivateKey

	// Mesh makes each address in it a peer whose inner address is its outer
	// address and who listens on Port. The first 4,096 that are used are served.
	Mesh netip.Prefix

	// Port is the UDP port to listen on, [DefaultPort] by default.
	Port uint16

	// Addrs are the sources of outer packets: each endpoint is sent to from the
	// address that is most like it. Without one of its family, the source is that
	// of the first packet for the peer.
	Addrs []netip.Addr

	// MTU is the longest outer packet that the link takes, at least 576. Paths
	// that take less are learnt of by ICMP.
	MTU int

	// Trains has Output join datagrams of one path into bursts, as UDP segmentation
	// offload takes them. A stack sets this and MTU from its link.
	Trains bool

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

	// FlowletGap is the pause after which "clove" may move a flow. By default it is
	// one round trip, which Clove's authors found best.
	FlowletGap time.Duration

	// ReorderTimeout is the longest wait for a missing packet (T_reorder). By
	// default it follows the delay between the paths, up to 250 ms, and restarts
	// while missing packets keep coming.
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

	// Rand and WallClock serve handshakes, and are crypto/rand and time.Now by
	// default. Only a test should set them: whoever can guess Rand has the keys.
	Rand      io.Reader
	WallClock func() time.Time
}

func (c *Config) setDefaults(random *rand.Rand) {
	c.Port = cmp.Or(c.Port, DefaultPort)
	c.MTU = cmp.Or(c.MTU, packet.MaxLen)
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
	case c.MTU < leastMTU4:
		return fmt.Errorf("MTU is %d; give at least %d", c.MTU, leastMTU4)
	case c.Explore < 0 || c.FlowletGap < 0 || c.ReorderTimeout < 0 || c.Jitter < 0 || c.ReorderBuffer < 0 || c.LineRate < 0:
		return errors.New("a time, size or rate is negative; leave it 0 for the default")
	case max(c.Explore, c.ReorderTimeout, c.Jitter) > time.Hour:
		return errors.New("a time is over an hour; leave it 0 for the default")
	case len(ports) != len(c.SourcePorts) || len(ports) > maxSourcePorts || ports[0] == 0:
		return fmt.Errorf("SourcePorts must be up to %d different ports, none of them 0", maxSourcePorts)
	}
	return nil
}

func (p Peer) check(mostEndpoints int, havePrivateKey bool) error {
	keyed := p.PublicKey != PublicKey{}
	if len(p.Prefixes) == 0 || len(p.Endpoints) == 0 && !keyed {
		return errors.New("a peer needs at least one inner prefix, and an endpoint or a public key")
	}
	if keyed && !havePrivateKey {
		return fmt.Errorf("peer %v has a public key, and this host has no private key", p.Prefixes[0])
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
		a := e.Addr()
		if !a.IsValid() || a.IsUnspecified() || a.IsMulticast() || a.Zone() != "" || e.Port() == 0 {
			return fmt.Errorf("endpoint %v needs the address of one host, without a zone, and a port", e)
		}
	}
	return nil
}
