//go:build unix

package stack

import "github.com/repath-net/repath/internal/packet"

// inlet is a ReadFrom whose socket is read by whichever goroutine polls it. The
// caller's goroutine gets only the end, and the waits for room.
type inlet struct {
	socketReader
	eager packet.EagerReader
	to    *Conn
	total *int64
	left  bool // the last read is for the caller to deal with
}

// newInlet adds to total what it queues by itself.
func newInlet(to *Conn, from packet.EagerReader, total *int64) source {
	return (&inlet{socketReader: socketReader{from: from}, eager: from, to: to, total: total}).read
}

func (in *inlet) read(_, _ int) ([]packet.Slice, error) {
	in.left = false
	err := in.eager.Feed(in)
	if in.left {
		return in.result(nil)
	}
	return nil, err
}

func (in *inlet) Take(fd uintptr) (n int, more bool) {
	c, sh := in.to, in.to.shard
	sh.mu.Lock()
	in.room, in.filled = c.roomNow(), 0
	in.burst = min(in.room, c.tcp.BurstRoom())
	sh.mu.Unlock()
	if in.room == 0 {
		return 0, false
	}
	if !in.tryRead(fd) {
		return 0, true
	}
	now := sh.lock()
	defer sh.mu.Unlock()
	if in.left = in.filled == 0 || c.roomNow() == 0; in.left {
		return 0, false
	}
	for _, s := range in.list[:in.filled] {
		n += len(s.B)
		_ = c.tcp.WriteSlice(now, s) // it is writable
	}
	clear(in.list[:])
	*in.total += int64(n)
	sh.partner = in.eager.Source()
	return n, true
}

func (in *inlet) Flush() {
	in.to.shard.mu.Lock()
	in.to.shard.flushBatchAndUnlock()
}
