package tunnel

import (
	"math/bits"
	"net/netip"
	"time"
)

// peer is all that is known of one other host. Until a packet goes to it or
// comes from it, that is only its endpoints.
type peer struct {
	*Tunnel
	given     Peer
	number    uint32
	endpoints []endpoint
	own       netip.Addr // one of this host's
	any6      bool       // some outer address is IPv6
	keys      *keyState  // nil without a key
	returning bool       // the paths are the peer's own in reverse
	history

	// As a sender.
	paths           []*path // the path table of §III-A
	usable          []*path // those that carry packets now; never empty
	scheduler       scheduler
	next            seq
	counts          [maxSourcePorts]uint8 // of each port's inner packets; they outlast its time as a path
	baseRTT         time.Duration         // of the quickest path; 0 until one has answered
	reviewAt        Time
	lastLookAt      Time // the review after the last packet, or Never
	answered        Time // when the latest packet that is known to have arrived left
	pings, pingNext int  // how many may be sent, and the path that had the last
	reserves        [len(tierFactors)]reserve
	largeAt         Time // when the last large packet left, or 0
	trace           trace
	mtu             pathMTU

	// As a receiver.
	inbound  feedbackTable
	order    reorderBuffer
	partials []partial

	waiting, stalled bool // in the Tunnel's lists of those names
}

type endpoint struct {
	local  netip.Addr
	remote netip.AddrPort
	hops   int  // routers on the way
	traced bool // traces have told its routes apart
}

func newPeer(t *Tunnel) *peer {
	t.made++
	p := &peer{Tunnel: t, number: t.made}
	p.trace.due, p.inbound.due, p.lastLookAt = Never, Never, Never
	p.order.tunnel = t
	return p
}

func (p *peer) started() bool { return p.scheduler != nil }

// start readies the peer for traffic. The host is known to have the address own.
func (p *peer) start(now Time, own netip.Addr) {
	p.own = own
	p.next = seq(p.random.Uint32()) & seqMask
	p.scheduler = p.scheme.new(p)
	p.useEndpoints(now)
}

// useEndpoints chooses random paths to the endpoints, until better ones are found.
func (p *peer) useEndpoints(now Time) {
	p.dropPaths()
	p.returning = false
	if k := p.keys; k != nil {
		k.answered, k.unanswered, k.deafSince = false, 0, 0
	}
	if len(p.endpoints) == 0 {
		return
	}
	for i := range p.endpoints {
		e := &p.endpoints[i]
		*e = endpoint{local: closest(p.config.Addrs, e.remote.Addr()), remote: e.remote}
		if !e.local.IsValid() && p.own.Is4() == e.remote.Addr().Is4() {
			e.local = p.own
		}
	}
	p.usePorts(now, p.padPorts(0, everyEndpoint))
}

// endpointOf shares out the source ports, given by index, among the endpoints,
// so that a port names one path.
func (p *peer) endpointOf(port int) *endpoint { return &p.endpoints[port%len(p.endpoints)] }

// closest returns the address of to's family that shares the longest prefix with it.
func closest(addrs []netip.Addr, to netip.Addr) (best netip.Addr) {
	longest := -1
	for _, addr := range addrs {
		a, b := addr.As16(), to.As16()
		n := bits.LeadingZeros64(be.Uint64(a[:]) ^ be.Uint64(b[:]))
		if n == 64 {
			n += bits.LeadingZeros64(be.Uint64(a[8:]) ^ be.Uint64(b[8:]))
		}
		if addr.Is4() == to.Is4() && n > longest {
			best, longest = addr, n
		}
	}
	return best
}

// rtt returns the round-trip time without queues, or a guess.
func (p *peer) rtt() time.Duration {
	if p.baseRTT == 0 {
		return 10 * time.Millisecond
	}
	return p.baseRTT
}

// exploreAfter is T_explore.
func (p *peer) exploreAfter() time.Duration {
	if p.config.Explore != 0 {
		return p.config.Explore
	}
	return 50 * max(p.rtt(), p.config.Jitter)
}

// wakeAt makes sure that advance runs no later than due.
func (p *peer) wakeAt(due Time) {
	if due == Never {
		return
	}
	t := p.Tunnel
	t.deadline = min(t.deadline, due)
	if !p.waiting {
		p.waiting, t.waiting = true, append(t.waiting, p)
	}
}

func (p *peer) deadline() Time {
	return min(p.trace.due, p.lastLookAt, p.inbound.due, p.order.deadline(p.reorderTimeout()))
}

func (p *peer) advance(now Time) {
	p.order.expire(now, p.reorderTimeout())
	p.skipLost(now)
	if now >= p.inbound.due {
		p.sendOverdueFeedback(now)
	}
	if now >= p.lastLookAt {
		p.lookAgain(now)
	}
	if now >= p.trace.due {
		p.traceStep(now)
	}
}
