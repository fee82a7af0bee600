package tunnel

import (
	"time"

	"github.com/repath-net/repath/internal/packet"
)

const (
	// reorderWindow is how far apart the packets that are put in order may be:
	// 4 ms at 100 Gbit/s. A longer jump is taken for a peer that has restarted.
	reorderWindow = 1 << 15

	// A T_reorder that is not configured is four round trips up to firstWait, or
	// more if the paths need it, up to longestWait.
	firstWait   = 2 * time.Millisecond
	longestWait = 250 * time.Millisecond

	// packetCost is about what a waiting packet takes beyond its bytes.
	packetCost = 512
)

// reorderBuffer restores the order in which a peer sent (§III-D). It drops
// nothing: what it cannot put in order it delivers as it is.
type reorderBuffer struct {
	tunnel   *Tunnel
	slots    []slot // a ring, indexed by sequence number
	next     seq    // the first that is missing
	span     int    // from next to just past the highest that waits
	count    int    // of filled slots
	lost     int    // how many of the missing are known to be lost
	timedOut int    // so far
	synced   bool

	// movedAt is when the first missing packet last arrived. A path with a long queue
	// keeps bringing such packets and a dead one brings none, so the timeout restarts
	// then, unless it is configured.
	movedAt Time

	// skew is the longest that the buffer has lately stood still for a packet that came.
	skew      time.Duration
	skewAt    Time
	missedAt  Time // when the last packet that was given up was first missed
	lateSince Time // when the present run of late packets began
	lateRun   int

	// waited is the time during which packets waited for ones that were given up.
	waited      time.Duration
	waitedUntil Time
}

type slot struct {
	packet *packet.Packet // nil if it had to be dropped, or is part of an earlier burst
	since  Time           // when this packet or a later one first arrived
	filled bool
}

func (b *reorderBuffer) slot(s seq) *slot { return &b.slots[int(s)&(len(b.slots)-1)] }

func (b *reorderBuffer) head() *slot { return b.slot(b.next) }

func (b *reorderBuffer) pass(now Time, p *packet.Packet) {
	if p != nil {
		b.tunnel.deliver(now, packet.Seal(p))
	}
}

// add takes the packet numbered s, and delivers what is then in order.
func (b *reorderBuffer) add(now Time, s seq, p *packet.Packet) {
	ahead := s.sub(b.next)
	if !b.synced || ahead <= -reorderWindow || ahead >= 2*reorderWindow || ahead < 0 && b.restarted(now) {
		for b.span > 0 {
			b.skip(now, &b.tunnel.stats.Lost)
		}
		b.next, b.synced, b.lost, ahead = s, true, 0, 0
	}
	if ahead < 0 {
		b.tunnel.stats.Late++
		if waited := now.Sub(b.missedAt); b.missedAt != 0 && waited < 2*longestWait {
			b.noteSkew(now, waited)
		}
		b.pass(now, p)
		return
	}
	b.lateRun = 0
	if ahead == 0 && b.span == 0 {
		b.next, b.lost = s.add(1), 0
		b.pass(now, p)
		return
	}
	for b.span > 0 && s.sub(b.next) >= reorderWindow {
		b.skip(now, &b.tunnel.stats.Lost)
	}
	ahead = s.sub(b.next)
	if ahead >= reorderWindow {
		b.next, ahead = s, 0
	}
	b.hold(now, s, ahead, p)
	for b.span > 0 && b.tunnel.held > b.tunnel.config.ReorderBuffer {
		b.skip(now, &b.tunnel.stats.Lost)
	}
}

// restarted counts a late packet, and reports whether nothing else has come for
// so long that the peer must be counting from a lower number.
func (b *reorderBuffer) restarted(now Time) bool {
	b.lateRun++
	if b.lateRun == 1 {
		b.lateSince = now
	}
	const enough = 16
	return b.lateRun >= enough && now.Sub(b.lateSince) > max(firstWait, b.tunnel.config.ReorderTimeout, 2*b.skew)
}

func (b *reorderBuffer) hold(now Time, s seq, ahead int, p *packet.Packet) {
	if ahead >= len(b.slots) {
		b.grow(ahead)
	}
	for ; b.span <= ahead; b.span++ {
		*b.slot(b.next.add(b.span)) = slot{since: now}
	}
	at := b.slot(s)
	if at.filled {
		b.pass(now, p) // a duplicate, or the peer has restarted
		return
	}
	at.packet, at.filled = p, true
	b.count++
	b.tunnel.held += cost(p)
	if ahead > 0 {
		b.tunnel.stats.Reordered++
		return
	}
	b.noteSkew(now, now.Sub(b.stalledSince()))
	if b.tunnel.config.ReorderTimeout == 0 {
		b.movedAt = now
	}
	b.drain(now)
}

func cost(p *packet.Packet) Bytes {
	if p == nil {
		return packetCost
	}
	return Bytes(p.Len()) + packetCost
}

func (b *reorderBuffer) grow(ahead int) {
	old, size := *b, max(len(b.slots), 64)
	for size <= ahead {
		size *= 2
	}
	b.slots = make([]slot, size)
	for i := range b.span {
		*b.slot(b.next.add(i)) = *old.slot(b.next.add(i))
	}
}

func (b *reorderBuffer) noteSkew(now Time, skew time.Duration) {
	const halfLife = 2 * time.Second
	if age := now.Sub(b.skewAt); age > halfLife {
		b.skew, b.skewAt = b.skew/2, now
	}
	if skew > b.skew {
		b.skew, b.skewAt = skew, now
	}
}

func (b *reorderBuffer) pop() *packet.Packet {
	at := b.head()
	p := at.packet
	if at.filled {
		b.count--
		b.tunnel.held -= cost(p)
	}
	*at = slot{}
	b.next = b.next.add(1)
	b.span--
	if b.span == 0 {
		b.lost = 0
	}
	return p
}

func (b *reorderBuffer) drain(now Time) {
	for b.span > 0 && b.head().filled {
		b.pass(now, b.pop())
	}
}

// skip gives up the first missing packet.
func (b *reorderBuffer) skip(now Time, counter *uint64) {
	*counter++
	b.waited, b.waitedUntil = b.waited+now.Sub(max(b.head().since, b.waitedUntil)), now
	b.missedAt, b.lost = b.stalledSince(), max(b.lost-1, 0)
	b.pop()
	b.drain(now)
}

func (b *reorderBuffer) deadline(timeout time.Duration) Time {
	if b.span == 0 {
		return Never
	}
	return min(b.stalledSince().Add(timeout), b.head().since.Add(max(timeout, longestWait)))
}

func (b *reorderBuffer) stalledSince() Time { return max(b.head().since, b.movedAt) }

func (b *reorderBuffer) expire(now Time, timeout time.Duration) {
	for b.deadline(timeout) <= now {
		b.timedOut++
		b.skip(now, &b.tunnel.stats.TimedOut)
	}
}

func (b *reorderBuffer) discard() {
	for b.span > 0 {
		if p := b.pop(); p != nil {
			p.Release()
		}
	}
}
