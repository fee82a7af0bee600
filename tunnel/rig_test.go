package tunnel

import (
	"net/netip"
	"testing"
	"time"

	"github.com/repath-net/repath/internal/experiment/fabric"
	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/units"
)

const (
	us = time.Microsecond
	ms = time.Millisecond

	rigRTT  = 160 * us
	payload = 1380 // makes an outer packet of 1,500 bytes
)

// rig is two hosts on a simulated fabric, with one path through each spine.
// Host 0 sends numbered packets at a steady rate, and nothing flows back but
// what the tunnel makes itself.
type rig struct {
	*testing.T
	net    *fabric.Fabric
	config Config
	ends   [2]*Tunnel
	now    Time
	spines int

	filter  func(host int, p *packet.Packet) bool           // says whether a packet reaches a host
	keyed   func(host int, c *Config)                       // if set, the hosts have keys and it has the last word
	leaving func(host int, p *packet.Packet) *packet.Packet // may rewrite or drop what a host sends
	flows   int                                             // how many the packets take turns among
	window  int                                             // if set, bursts are left out while so many packets are under way

	sent, received, disorder, marked int
	highest                          units.Seq
}

func newRig(t *testing.T, c Config, rates []Rate, options ...func(*fabric.Config)) *rig {
	t.Helper()
	leaked := packet.Track()
	r := &rig{T: t, config: c, flows: 1, spines: len(rates)}
	r.config.Mesh, r.config.Jitter, r.config.Trusted = netip.MustParsePrefix("fd00::/64"), us, true
	network := fabric.Config{
		Leaves: 2, Spines: len(rates), HostsPerLeaf: 1, HostRate: 40 * units.Gbps, UplinkRate: 40 * units.Gbps, LinkDelay: rigRTT / 8,
		Buffer: fabric.Size{Packets: 250}, ECNThreshold: fabric.Size{Packets: 40}, Deliver: r.arrive,
	}
	for spine := range rates {
		network.Changes = append(network.Changes, fabric.Change{Spine: spine, Rate: &rates[spine]})
	}
	for _, option := range options {
		option(&network)
	}
	r.net = must(fabric.New(network))
	r.restart(0, 1)
	r.restart(1, 2)
	t.Cleanup(func() {
		r.net.Close()
		r.ends[0].Close()
		r.ends[1].Close()
		if n := leaked(); n != 0 {
			t.Errorf("%d packets or buffers leaked", n)
		}
	})
	return r
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func pop(t *Tunnel) *packet.Packet { return packet.Unseal(t.Output(0)) }

func gbps(rates ...float64) (all []Rate) {
	for _, r := range rates {
		all = append(all, Rate(r*1e9))
	}
	return all
}

func (r *rig) restart(host int, seed uint64) {
	if r.ends[host] != nil {
		r.ends[host].Close()
	}
	r.config.Seed = seed
	c := r.config
	if r.keyed != nil {
		c.Mesh, c.Addrs = netip.Prefix{}, []netip.Addr{fabric.HostAddr(host)}
		c.Peers = []Peer{peerAt(fabric.HostAddr(1-host).String()+"/128", fabric.HostAddr(1-host))}
		giveKeys(&c, host, &r.now)
		r.keyed(host, &c)
	}
	r.ends[host] = must(New(c, r.deliver))
}

func (r *rig) deliver(_ Time, sealed *Packet) {
	p := packet.Unseal(sealed)
	r.received++
	if p.IP().ECN() == packet.CE {
		r.marked++
	}
	if s := p.TCP().Seq(); s.Before(r.highest) {
		r.disorder++
	} else {
		r.highest = s
	}
	p.Release()
}

func (r *rig) arrive(now Time, host int, p *packet.Packet) {
	if r.filter != nil && !r.filter(host, p) || !r.ends[host].input(now, p) {
		p.Release()
	}
	r.ends[host].EndBatch(now)
}

func segment(from, to netip.Addr, port uint16, number, size int) *packet.Packet {
	flow := packet.NewFlow(netip.AddrPortFrom(from, port), netip.AddrPortFrom(to, 80))
	p := packet.New()
	p.Append(packet.Zeros(size))
	p.PushTCP(&flow, packet.TCPFields{Seq: units.Seq(number * payload), Flags: packet.ACK}).SetECN(packet.ECT0)
	return p
}

// run sends bursts of ten packets at a rate on the wire, which may be 0.
func (r *rig) run(d time.Duration, rate float64) {
	const burst = 10
	end, sendAt := r.now.Add(d), r.now
	if rate == 0 {
		sendAt = Never
	}
	for next := r.now; r.now < end; next = min(end, sendAt, r.net.Deadline(), r.ends[0].Deadline(), r.ends[1].Deadline()) {
		r.now = max(r.now, next)
		r.net.Advance(r.now)
		if r.now == sendAt && r.window != 0 && r.sent-r.received >= r.window {
			sendAt = sendAt.Add(Rate(rate * 1e9).Time(burst * 1500))
		}
		if r.now == sendAt {
			p := segment(fabric.HostAddr(0), fabric.HostAddr(1), uint16(1000+r.sent/burst%r.flows), r.sent, burst*payload)
			p.SegmentSize = payload
			r.ends[0].route(r.now, p)
			r.sent, sendAt = r.sent+burst, sendAt.Add(Rate(rate*1e9).Time(burst*1500))
		}
		for host, end := range r.ends {
			end.Advance(r.now)
			for p := pop(end); p != nil; p = pop(end) {
				if r.leaving != nil {
					p = r.leaving(host, p)
				}
				for rest := p; rest != nil; {
					p, rest = rest.Cut(1)
					r.net.Send(r.now, host, p)
				}
			}
		}
	}
}

// tally is what came of one stretch of sending.
type tally struct {
	lost, disorder, marked int
	share                  []float64 // of the bytes that each path carried
}

// measure sends for a while and then lets the network drain.
func (r *rig) measure(d time.Duration, rate float64) tally {
	r.run(5*ms, 0)
	before, carried := *r, r.carried()
	r.run(d, rate)
	r.run(5*ms, 0)
	got := tally{r.sent - before.sent - r.received + before.received, r.disorder - before.disorder, r.marked - before.marked, r.carried()}
	var total float64
	for i := range carried {
		got.share[i] -= carried[i]
		total += got.share[i]
	}
	for i := range carried {
		got.share[i] /= total
	}
	return got
}

func (r *rig) carried() (bytes []float64) {
	for spine := range r.spines {
		bytes = append(bytes, float64(r.net.Uplink(r.now, 0, spine).SentBytes))
	}
	return bytes
}

func (r *rig) change(c fabric.Change) {
	r.Helper()
	if err := r.net.Apply(r.now, c); err != nil {
		r.Fatal(err)
	}
}

// states counts host 0's paths by their state.
func (r *rig) states() map[string]int {
	counts := map[string]int{}
	for _, p := range r.ends[0].Paths() {
		counts[p.State]++
	}
	return counts
}

func (r *rig) wantShare(got tally, spine int, low, high float64) {
	r.Helper()
	if s := got.share[spine]; s < low || s > high {
		r.Errorf("path %d carried %.3f of the bytes, want %.3f to %.3f; paths: %+v", spine, s, low, high, r.ends[0].Paths())
	}
}

func (r *rig) wantClean(got tally) {
	r.Helper()
	if got.lost != 0 || got.disorder != 0 {
		r.Errorf("%d packets were lost and %d came out of order, want none; receiver: %+v", got.lost, got.disorder, r.ends[1].Stats())
	}
}
