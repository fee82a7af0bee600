package stack

import (
	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/units"
)

const (
	// flushBudget is how many packets or bursts one flush sends. It bounds how long
	// a caller works for others, and how long the link goes unread.
	flushBudget = 32

	// batchBytes ends a batch, so that each burst is stamped just before it leaves.
	batchBytes = 16 << 10
)

// flush wakes the goroutines that can go on, and sends what is ready. It drops
// the lock meanwhile. If another goroutine is at it already, that one does it
// all. It reports whether it left something for want of budget.
func (sh *shard) flush() (more bool) {
	now := sh.stack.now()
	sh.path.Notify(now)
	if sh.released || !sh.loop.startFlush() {
		return false
	}
	for sent := 0; !more; now = sh.stack.now() {
		n := sh.pull(now)
		sh.path.Notify(now)
		if n+sh.foreign.Len()+sh.looped.Len() == 0 {
			break
		}
		foreign, looped := sh.foreign, sh.looped
		sh.foreign, sh.looped = packet.List{}, packet.List{}
		sh.mu.Unlock()
		sh.emit(sh.out[:n], &foreign, &looped)
		sh.mu.Lock()
		sent += max(n, 1)
		more = sent >= flushBudget
	}
	sh.loop.endFlush()
	sh.flushed.Broadcast()
	return more
}

// flushAndUnlock is how a caller that has other things to do ends its turn.
func (sh *shard) flushAndUnlock() {
	sh.flushBriefly()
	sh.mu.Unlock()
}

// flushBatchAndUnlock sends on what one read has brought, which can be twice the
// budget of a flush.
func (sh *shard) flushBatchAndUnlock() {
	if sh.flush() {
		sh.flushBriefly()
	}
	sh.rearm()
	sh.mu.Unlock()
}

// flushBriefly leaves to the timer's goroutine what one flush does not get to.
func (sh *shard) flushBriefly() {
	if sh.runnable.takesFlush() {
		sh.path.Notify(sh.stack.now())
		return
	}
	if sh.flush() {
		sh.loop.leave(overBudget)
	}
	sh.rearm()
}

// pull fills out from the datapath, and returns how far.
func (sh *shard) pull(now units.Time) (n int) {
	sh.loop.leave(drained)
	sh.datagrams.pulled = 0
	if sh.backlog != nil && sh.stack.Err() == nil {
		if wait := sh.backlog.Backlog(); wait > 0 {
			sh.loop.waitForLink(now.Add(wait))
			return 0
		}
	}
	for bytes := 0; n < len(sh.out) && bytes < batchBytes; {
		p := sh.path.Output(now)
		if p == nil {
			break
		}
		bytes += p.Len()
		if sh.stack.isOwn(p.IP().Dst()) {
			sh.looped.Push(p)
		} else {
			sh.out[n] = p
			n++
		}
	}
	return n
}

func (sh *shard) emit(out []*packet.Packet, foreign, looped *packet.List) {
	s := sh.stack
	switch {
	case len(out) == 0:
	case s.tunnel != nil:
		s.tunnel.send(sh, out)
	default:
		sh.write(out)
	}
	clear(out)
	for foreign.Len() > 0 {
		s.slow.Input(foreign.Pop())
	}
	for looped.Len() > 0 {
		s.inject(looped.Pop())
	}
}

// write takes packets for the link.
func (sh *shard) write(ps []*packet.Packet) {
	sh.stack.tap(ps)
	if err := sh.link.WritePackets(ps); err != nil {
		sh.fail(err)
	}
}

// send takes an outgoing packet from the slow path.
func (sh *shard) send(p *packet.Packet) {
	if now := sh.lock(); sh.stack.Err() == nil {
		sh.path.Send(now, p)
	} else {
		p.Release()
	}
	sh.flushAndUnlock()
}
