package tcp

import (
	"time"

	"github.com/repath-net/repath/plb"
)

type fate uint8

const (
	flying fate = iota
	lost
	sacked
)

// sent is what we know of a range that is not yet cumulatively acknowledged.
type sent struct {
	older, newer *entry // in its lane while flying, or in the queue of the lost

	at    Time
	order Bytes // how much the connection had transmitted before it
	stamp deliveryStamp
	label plb.Label
	lane  uint8

	fate          fate
	retransmitted bool
	mtuProbe      bool
	routed        bool // the path policy is still to hear what became of it
	inOutage      bool // it was in flight when all lanes fell silent
}

type entry = span[sent]

// entryList is a list of entries through their older and newer links.
type entryList struct{ oldest, newest *entry }

func (l *entryList) insertAfter(older, e *entry) {
	newer := l.oldest
	if older != nil {
		newer = older.val.newer
	}
	l.link(older, e)
	l.link(e, newer)
}

func (l *entryList) remove(e *entry) { l.link(e.val.older, e.val.newer) }

func (l *entryList) link(older, newer *entry) {
	if older == nil {
		l.oldest = newer
	} else {
		older.val.newer = newer
	}
	if newer == nil {
		l.newest = older
	} else {
		newer.val.older = older
	}
}

// lane is the data in flight on one path, in the order of sending.
type lane struct {
	entryList

	// Of the most recently sent data that has been delivered. The order stands
	// for RACK.xmit_ts and RACK.end_seq together.
	order Bytes
	rtt   time.Duration
}

// scoreboard covers SND.UNA to SND.NXT with one entry for each burst. Entries
// are split where their fate differs, and SACKed neighbours are joined.
type scoreboard struct {
	spans[sent]
	lanes       []lane
	firstLane   [1]lane
	lost        entryList // in the order of retransmission
	bytes       [3]Bytes  // by fate
	transmitted Bytes
	known       [3]block // of the last acknowledgment, most of which the next repeats
}

func (b *scoreboard) init() { b.lanes = b.firstLane[:] }

func (b *scoreboard) listOf(e *entry) *entryList {
	if e.val.fate == lost {
		return &b.lost
	}
	return &b.lanes[e.val.lane].entryList
}

// detach takes e out of the lists and the sums, before its fate changes.
func (b *scoreboard) detach(e *entry) {
	b.bytes[e.val.fate] -= Bytes(e.len())
	if e.val.fate != sacked {
		b.listOf(e).remove(e)
	}
}

// attach gives a detached entry its fate.
func (b *scoreboard) attach(e *entry, f fate) {
	e.val.fate = f
	b.bytes[f] += Bytes(e.len())
	if f == sacked {
		return
	}
	list := b.listOf(e)
	after := list.newest
	if f == lost && list.oldest != nil && e.start.Before(list.oldest.start) {
		after = nil // it holds the receiver up the most
	}
	list.insertAfter(after, e)
}

// launch records that a detached entry leaves now.
func (b *scoreboard) launch(now Time, e *entry, route plb.Route) {
	e.val.at, e.val.order, e.val.inOutage = now, b.transmitted, false
	e.val.label, e.val.lane, e.val.routed = route.Label, route.Lane%plb.MaxLanes, true
	for int(e.val.lane) >= len(b.lanes) {
		b.lanes = append(b.lanes, lane{})
	}
	b.transmitted += Bytes(e.len())
	b.attach(e, flying)
}

// split cuts e at a point inside it, and returns the new right part.
func (b *scoreboard) split(e *entry, at seq, pool *spanPool[sent]) *entry {
	right := pool.get(at, e.end)
	e.end, e.val.mtuProbe = at, false
	right.val = e.val
	right.val.order += Bytes(e.len())
	b.insertAfter(e, right)
	if e.val.fate != sacked {
		b.listOf(e).insertAfter(e, right)
	}
	return right
}

// joinSacked merges e, which is SACKed, with SACKed neighbours.
func (b *scoreboard) joinSacked(e *entry, pool *spanPool[sent]) *entry {
	if e.prev != nil && e.prev.val.fate == sacked {
		e = e.prev
	}
	for next := e.next; next != nil && next.val.fate == sacked; next = e.next {
		e.end = next.end
		b.remove(next)
		pool.put(next)
	}
	return e
}

// noteOutage marks the flight of a connection with several lanes. Word of it
// will be late and, with few SACK blocks, partial. So it says nothing of a lane's
// delay, nor of congestion.
func (b *scoreboard) noteOutage() {
	for e := b.first; e != nil && len(b.lanes) > 1; e = e.next {
		e.val.inOutage = true
	}
}

// sortLost has the lost retransmitted in the order of the stream.
func (b *scoreboard) sortLost() {
	b.lost = entryList{}
	for e := b.first; e != nil; e = e.next {
		if e.val.fate == lost {
			b.lost.insertAfter(b.lost.newest, e)
		}
	}
}

// revive puts the lost back in flight, in their place in the order of sending.
func (b *scoreboard) revive() {
	for b.lost.newest != nil {
		e := b.lost.newest
		b.detach(e)
		e.val.fate = flying
		b.bytes[flying] += Bytes(e.len())
		list := b.listOf(e)
		var after *entry
		for next := list.oldest; next != nil && next.val.order < e.val.order; next = next.val.newer {
			after = next
		}
		list.insertAfter(after, e)
	}
}

func (b *scoreboard) drop(e *entry, pool *spanPool[sent]) {
	b.detach(e)
	b.remove(e)
	pool.put(e)
}

// inFlight is the "pipe" of RFC 6675.
func (c *Conn) inFlight() Bytes { return max(c.board.bytes[flying]-c.recovery.unnamed, 0) }
