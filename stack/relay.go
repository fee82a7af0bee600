package stack

import (
	"io"
	"math"
	"net"
	"slices"

	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/units"
)

// relay is a WriteTo whose writer can take data without blocking. While its
// goroutine waits, whichever reads the link passes the data on, which saves a
// wake-up for each message. The goroutine gets only what the writer has no room for.
type relay struct {
	from  *Conn
	to    *Conn              // or else
	eager packet.EagerWriter // may be nil too

	partner packet.Source // that the answers come from, if it is known

	// While busy, these belong to the goroutine that is passing data on.
	held  []packet.Slice
	views [][]byte
	total int64
	next  *relay

	busy bool // under the shard's lock
}

// relayBatch is how many buffers one write takes.
const relayBatch = 16

// WriteTo writes to w straight from the receive buffer until the peer closes.
func (c *Conn) WriteTo(w io.Writer) (int64, error) {
	r := &relay{from: c, held: make([]packet.Slice, 0, relayBatch)}
	switch w := w.(type) {
	case *Conn:
		r.to, r.partner = w, w.shard
	case packet.EagerReader:
		r.partner = w.Source()
	}
	r.eager, _ = w.(packet.EagerWriter)
	if r.to == nil {
		r.views = make([][]byte, 0, relayBatch)
	}
	var err error
	for err == nil {
		if err = r.await(); err == nil {
			err = r.write(w)
		}
		r.drop(math.MaxInt)
	}
	if err == io.EOF { //nolint:errorlint // only the bare value is the end of the stream
		err = nil
	}
	return r.total, err
}

// await waits until the relay holds data.
func (r *relay) await() (err error) {
	c := r.from
	c.shard.mu.Lock()
	defer c.shard.flushAndUnlock()
	if c.relay == nil && (r.to != nil || r.eager != nil) {
		c.relay = r
		_ = c.await(&c.readers, readable) // takeLocked finds the same error
		for c.relay = nil; r.busy; {
			c.readers.wake.Wait()
		}
	}
	if len(r.held) == 0 {
		r.held, err = c.takeLocked(r.held, math.MaxInt)
	}
	return err
}

func (r *relay) write(w io.Writer) error {
	if r.to != nil {
		n, err := r.to.give(r.held...)
		r.total, r.held = r.total+n, r.held[:0]
		clear(r.held[:cap(r.held)])
		return err
	}
	buffers := net.Buffers(r.view())
	n, err := writeAll(w, &buffers)
	r.total += n
	if opErr, ok := err.(*net.OpError); ok && opErr.Op == "writev" { //nolint:errorlint // net.Buffers's own
		opErr.Op = "write"
	}
	return err
}

func (r *relay) view() [][]byte {
	r.views = r.views[:0]
	for _, s := range r.held {
		r.views = append(r.views, s.B)
	}
	return r.views
}

// drop releases up to n bytes from the front of what is held.
func (r *relay) drop(n int) {
	r.held = packet.DropFront(r.held, n)
	clear(r.views)
}

// relayList is a queue of relays, through their next links.
type relayList struct {
	first, last *relay
	open        bool // relays may join
}

// claim has r join the list with its connection's data, if that can be passed on.
func (l *relayList) claim(now units.Time, r *relay) {
	c := r.from
	if n, _ := c.tcp.Readable(); n == 0 || r.busy || len(r.held) > 0 || c.obstacle(&c.readers, readable) != nil {
		return
	}
	r.held, _ = c.tcp.ReadSlices(now, r.held, math.MaxInt) // no error while there is data
	r.busy, r.next = true, nil
	if l.first == nil {
		l.first = r
	} else {
		l.last.next = r
	}
	l.last = r
}

// flushAndRelay is flush for the goroutine that has just read the link.
func (sh *shard) flushAndRelay() (more bool) {
	sh.relays.open = true
	sh.path.Notify(sh.stack.now())
	first := sh.relays.first
	sh.relays = relayList{}
	more = sh.flush()
	if first == nil {
		return more
	}
	sh.mu.Unlock()
	passOn(first)
	sh.mu.Lock()
	for r := first; r != nil; r = r.next {
		r.busy = false
		if r.partner != nil {
			sh.partner = r.partner
		}
		if c := r.from; c.relay != r || c.reached(readable) {
			c.readers.wake.Broadcast()
		}
	}
	return more
}

// passOn is called with no lock, and never waits for room.
func passOn(r *relay) {
	for r != nil {
		if r.to == nil {
			n := r.eager.WriteNow(r.view())
			r.total += int64(n)
			r.drop(n)
			r = r.next
			continue
		}
		sh := r.to.shard
		sh.mu.Lock()
		for ; r != nil && r.to != nil && r.to.shard == sh; r = r.next {
			r.queue()
		}
		sh.flushBatchAndUnlock()
	}
}

// queue is called with the lock of the writer's shard.
func (r *relay) queue() {
	to, taken := r.to, 0
	for now := to.shard.stack.now(); taken < len(r.held) && to.roomNow() > 0; taken++ {
		r.total += int64(len(r.held[taken].B))
		_ = to.tcp.WriteSlice(now, r.held[taken]) // it is writable
	}
	r.held = slices.Delete(r.held, 0, taken)
}

// roomNow returns how much a goroutine that must not wait may queue.
func (c *Conn) roomNow() (room int) {
	if !c.writing && c.obstacle(&c.writers, writable) == nil {
		room, _ = c.tcp.Writable()
	}
	return room
}
