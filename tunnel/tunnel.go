package tunnel

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/repath-net/repath/internal/packet"
)

// maxQueued bounds the outer packets that a driver has not pulled yet.
const maxQueued = 8192

// Tunnel is one host's end of the tunnels to its peers. It is not safe for
// concurrent use.
//
// A driver gives it packets with Send and Input, calls EndBatch after a batch
// of input and Advance at the Deadline, and after any of these pulls Output
// until that is nil.
type Tunnel struct {
	config  Config
	scheme  scheme
	deliver func(now Time, inner *Packet)
	random  *rand.Rand
	peers   directory
	stats   Stats

	out     packet.List
	bounced packet.List // ICMP errors for inner senders, delivered by Advance
	held    Bytes       // in all reorder buffers

	waiting  []*peer // those with a timer running
	deadline Time    // not after the earliest of their timers
	stalled  []*peer // those who may be waiting for a lost packet
}

// New returns a tunnel that gives each packet from a peer to deliver, which
// takes it. Only Input, EndBatch and Advance call deliver, and it may call Send.
func New(c Config, deliver func(now Time, inner *Packet)) (*Tunnel, error) {
	t := &Tunnel{config: c, deliver: deliver, random: rand.New(rand.NewPCG(c.Seed, 0)), deadline: Never}
	t.config.setDefaults(t.random)
	var err error
	if t.scheme, err = schemeNamed(c.Scheduler); err == nil {
		err = t.config.check()
	}
	if err == nil {
		err = t.peers.fill(t)
	}
	if err != nil {
		return nil, fmt.Errorf("tunnel: %w", err)
	}
	return t, nil
}

// Overhead returns the most that the tunnel adds to the length of a packet.
func (t *Tunnel) Overhead() int { return overhead(t.peers.any6) }

func overhead(is6 bool) int {
	if is6 {
		return packet.IPv6Len + packet.UDPLen + headerLen
	}
	return packet.IPv4Len + packet.UDPLen + headerLen
}

func (t *Tunnel) route(now Time, inner *packet.Packet) bool {
	if inner.Kind == packet.Invalid {
		return false
	}
	p := t.peers.covering(inner.IP().Dst())
	if p == nil {
		return false
	}
	p.send(now, inner)
	return true
}

func (t *Tunnel) input(now Time, outer *packet.Packet) bool {
	if outer.Kind == packet.Other {
		return t.inputICMP(now, outer)
	}
	if outer.Kind != packet.IsUDP {
		return false
	}
	ip := outer.IP()
	udp := ip[ip.FixedLen():]
	if be.Uint16(udp[2:]) != t.config.Port || !t.listensOn(ip) {
		return false
	}
	p := t.peers.at(ip.Src())
	a := arrival{port: be.Uint16(udp), ecn: ip.ECN(), hopLimit: ip.HopLimit(), size: Bytes(outer.Len()), at: now}
	if 0 < outer.Arrived && outer.Arrived < now {
		a.at = outer.Arrived
	}
	wrapping := overhead(ip.Is6())
	switch {
	case p == nil:
		t.drop(outer, &t.stats.UnknownPeer)
	case a.port == 0 || !outer.VerifyChecksum() || !outer.Pull(wrapping):
		t.drop(outer, &t.stats.Malformed)
	default:
		if !p.started() {
			p.start(now, outer.IP().Dst())
		}
		a.header = parseHeader(outer.Head()[wrapping-headerLen:])
		if a.flags&flagControl != 0 {
			p.receiveControl(now, &a, outer)
			break
		}
		outer.DropFront(wrapping)
		p.receive(now, &a, outer)
	}
	return true
}

// listensOn leaves alone what only passes through a stack that answers for
// every address.
func (t *Tunnel) listensOn(ip packet.IP) bool {
	dst := ip.Dst()
	for _, a := range t.config.Addrs {
		if a == dst || a.IsUnspecified() {
			return true
		}
	}
	return len(t.config.Addrs) == 0
}

func (t *Tunnel) inputICMP(now Time, icmp *packet.Packet) bool {
	e, ok := packet.ParseICMPError(icmp)
	if !ok || e.Proto != packet.ProtoUDP {
		return false
	}
	p, port := t.peers.byAddr[e.Flow.Dst().Addr()], slices.Index(t.config.SourcePorts, e.Flow.Src().Port())
	if p == nil || port < 0 || !p.started() || p.endpointOf(port).remote != e.Flow.Dst() {
		return false
	}
	switch e.Problem {
	case packet.TimeExceeded:
		p.traceAnswered(now, port, int(e.Seq>>16), icmp.IP().Src())
	case packet.TooBig:
		p.mtu.lower(now, e.MTU, e.Flow.Is6())
	default: // silence finds a dead path as well, and is harder to forge
	}
	icmp.Release()
	return true
}

func (t *Tunnel) drop(p *packet.Packet, counter *uint64) {
	*counter++
	p.Release()
}

// EndBatch says that no more input is ready. Packets that only wait for lost
// ones are delivered.
func (t *Tunnel) EndBatch(now Time) {
	for _, p := range t.stalled {
		p.stalled = false
		p.skipLost(now)
	}
	t.stalled = t.stalled[:0]
}

// Deadline returns when Advance is next due, or [Never].
func (t *Tunnel) Deadline() Time { return t.deadline }

// Advance does what is due by now.
func (t *Tunnel) Advance(now Time) {
	if now < t.deadline {
		return
	}
	for _, p := range t.waiting {
		p.advance(now)
	}
	for t.bounced.Len() > 0 {
		t.deliver(now, packet.Seal(t.bounced.Pop()))
	}
	t.deadline = Never
	t.waiting = slices.DeleteFunc(t.waiting, func(p *peer) bool {
		due := p.deadline()
		t.deadline, p.waiting = min(t.deadline, due), due != Never
		return !p.waiting
	})
}

// Close releases every packet that the tunnel holds.
func (t *Tunnel) Close() {
	t.out.Release()
	t.bounced.Release()
	for _, p := range t.peers.all {
		p.order.discard()
	}
	t.waiting, t.stalled, t.deadline = nil, nil, Never
}

// Stats counts packets since the tunnel was made.
type Stats struct {
	Sent      uint64 // inner packets, after bursts are cut
	Received  uint64 // inner packets accepted
	Control   uint64 // outer packets sent without an inner one
	Marked    uint64 // arrived with a congestion mark
	Reordered uint64 // waited for an earlier packet
	Lost      uint64 // given up without the full wait
	TimedOut  uint64 // given up after the full wait
	Late      uint64 // arrived after they were given up, and were delivered
	Probes    uint64 // rounds of bandwidth exploration
	Failures  uint64 // times that a path fell silent

	// The rest were dropped.
	UnknownPeer uint64 // from an address that is no peer's
	WrongSource uint64 // with an inner source that is not the peer's
	Malformed   uint64
	TooBig      uint64 // too long for the path; the sender was told
	Unsendable  uint64 // Output was not pulled, or there is no address to send from
}

// Stats returns the counters.
func (t *Tunnel) Stats() Stats { return t.stats }

// longestRTT bounds what a peer can make us believe of a round trip.
const longestRTT = 10 * time.Second
