package fabric

import (
	"github.com/repath-net/repath/internal/experiment/prefetch"
	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/units"
)

// transit is a packet on its way, with all that switches need of its headers.
// They read and change only this, so that a hop touches one cache line, and the
// packet is brought up to date when it leaves the fabric.
type transit struct {
	next *transit
	p    *packet.Packet
	sent units.Time // when its last bit leaves the port that holds it, or reached its host

	flow  uint32 // hash of the 5-tuple
	label uint32
	order uint32 // rises with each packet of the source host

	size         uint16
	dst          uint16
	srcLeaf      uint16
	dstLeaf      uint16
	hopLimit     uint8
	queue        queueID // where it waits at this port
	urgent, data bool
	ecn          packet.ECN
	segment      uint8 // from 1, while p is a burst that other transits share

	// The timestamp fields that QDAPS* adds to a header.
	echoSpine uint8
	echoNanos uint32
	leftLeaf  units.Time
}

func (t *transit) markable() bool { return t.ecn == packet.ECT0 || t.ecn == packet.ECT1 }

func (t *transit) mark() { t.ecn = packet.CE }

func (t *transit) marked() bool { return t.ecn == packet.CE }

// prefetchNext keeps a walk along a queue from waiting for memory at each packet.
func (t *transit) prefetchNext() {
	if t.next != nil {
		prefetch.Line(t.next)
	}
}

// cut makes p the transit's own packet. Putting that off until the packet leaves
// keeps what is queued small enough for the processor's cache.
func (t *transit) cut() {
	if t.segment > 0 {
		t.p, t.segment = t.p.TakeSegment(int(t.segment)-1), 0
	}
}

// updatePacket writes back what switches have changed.
func (t *transit) updatePacket() {
	t.cut()
	ip := t.p.IP()
	ip.SetHopLimit(t.hopLimit)
	if t.marked() {
		ip.SetECN(packet.CE)
	}
}

// transitList is a first-in, first-out queue. Its tail is stale while it is empty.
type transitList struct{ head, tail *transit }

func (l *transitList) push(t *transit) {
	t.next = nil
	if l.head == nil {
		l.head = t
	} else {
		l.tail.next = t
	}
	l.tail = t
}

func (l *transitList) pop() *transit {
	t := l.head
	l.head = t.next
	return t
}

func (l *transitList) len() (n uint64) {
	for t := l.head; t != nil; t = t.next {
		n++
	}
	return n
}

// transitPool hands out the transit that was freed last, which is still cached.
type transitPool struct{ free *transit }

func (pool *transitPool) get() *transit {
	if pool.free == nil {
		block := make([]transit, 128)
		for i := range block {
			pool.put(&block[i])
		}
	}
	t := pool.free
	pool.free = t.next
	return t
}

func (pool *transitPool) put(t *transit) {
	t.p, t.next = nil, pool.free
	pool.free = t
}
