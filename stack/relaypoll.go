package stack

import (
	"runtime"

	"github.com/repath-net/repath/internal/packet"
)

// A relay has two sides: this shard's link, and a partner, which is another shard
// or a set of sockets. No caller polls for it. So a reader that has relayed polls
// both sides for as long as they are busy, and the partner's goroutine sleeps. One
// thread then does all the work, with no wake-up and its caches warm.

const (
	// Polling has paid if it found this many batches. With a distant peer it finds
	// the program's next request, and then waits in vain.
	batchesThatPay = 3

	// With processors for both sides and the programs too, a batch of this size sends
	// each side back to its own goroutine.
	longBatch, ampleProcessors = 16, 4

	// mostRead bounds the packets that one side takes in while the other waits.
	mostRead = 16 * readBatch
)

// pollRelays is called by the reader when its link is empty.
func (sh *shard) pollRelays() {
	sh.mu.Lock()
	partner := sh.partner
	sh.partner = nil
	sh.mu.Unlock()
	if partner == nil || sh.readerPolicy.budget == 0 || !sh.readerPolicy.takeTurn() {
		return
	}
	sides := []packet.Source{sh, partner}
	if partner == sides[0] {
		sides = sides[:1]
	}
	for _, side := range sides {
		if !side.TakeOver() {
			return
		}
		defer side.HandBack()
	}
	sh.readerPolicy.onWaitEnd(sh.pollWhileBusy(sides, yieldProcessor), 0)
}

func (sh *shard) pollWhileBusy(sides []packet.Source, yield func()) (paid bool) {
	batches, canSplit := 0, len(sides) > 1 && runtime.GOMAXPROCS(0) >= ampleProcessors
	for last := sh.stack.now(); ; {
		found := 0
		for _, side := range sides {
			n, ok := side.Poll()
			if !ok || canSplit && n >= longBatch {
				return true
			}
			found += n
		}
		switch now := sh.stack.now(); {
		case found > 0:
			batches, last = batches+1, now
		case now.Sub(last) > sh.readerPolicy.budget:
			return batches >= batchesThatPay
		default:
			yield()
			// On a busy host other work keeps the processor, and a sleeper gets it back sooner.
			if sh.stack.now().Sub(now) > maxLease {
				return false
			}
		}
	}
}

func (sh *shard) TakeOver() bool {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	if sh.policy.budget == 0 || !sh.loop.readerIsOn() {
		return false
	}
	sh.loop.startPolling()
	return true
}

func (sh *shard) HandBack() {
	now := sh.lock()
	defer sh.mu.Unlock()
	sh.loop.stopPolling(now, 0)
	sh.resumeReader()
}

func (sh *shard) Poll() (n int, ok bool) {
	if sh.stack.Err() != nil || sh.datagrams.paused.Load() {
		return 0, false
	}
	// The link's queue drops what it cannot hold, so a backlog is better kept here.
	for n = sh.poll(); sh.behind.Load() && n < mostRead; {
		n += sh.poll()
	}
	sh.mu.Lock()
	defer sh.mu.Unlock()
	sh.advance()
	if sh.flushAndRelay() { // only once, since the other side waits
		sh.loop.leave(overBudget)
		n++
	}
	return n, true
}
