package stack

import (
	"time"

	"github.com/repath-net/repath/internal/units"
)

// loop is the state of a shard's event loop: who reads the link, what is left to
// send, and when the alarm goes off. It changes only through its methods, under
// the shard's lock. They read no clock and do no I/O. One that returns true has
// moved alarmAt, and the shard then sets the real alarm.
type loop struct {
	input    inputState
	leaseEnd units.Time // 0 if there is no lease

	output      outputState
	linkReadyAt units.Time // while output is linkBusy
	flushing    bool       // a goroutine is sending, without the lock

	alarmAt    units.Time
	timersWait int // times that they have been put off, since they last fired
}

// mostTimersWait is how many full batches are read while timers are due.
const mostTimersWait = 16

// inputState says who reads the link and serves the timers.
//
//	byReader --startPolling--> byCaller --stopPolling--> leased
//	    ^                       |    ^                    |  |
//	    +-stopPolling, no lease-+    +----startPolling----+  |
//	    +---------------endLease, or the alarm---------------+
type inputState uint8

const (
	byReader inputState = iota // the reader goroutine reads, and the alarm serves the timers
	byCaller                   // a blocked call does both, or a reader that polls for a relay
	leased                     // nobody does until leaseEnd, since that caller is expected back
)

// outputState says why the datapath may still have packets to send.
type outputState uint8

const (
	drained    outputState = iota
	overBudget             // a flush stopped at its budget
	corked                 // a partial burst waits for the next write
	linkBusy               // the link's queue is full until linkReadyAt
)

func newLoop() loop { return loop{alarmAt: units.Never} }

func (l *loop) readerIsOn() bool    { return l.input == byReader }
func (l *loop) callerPolls() bool   { return l.input == byCaller }
func (l *loop) isFlushing() bool    { return l.flushing }
func (l *loop) startPolling()       { l.input = byCaller }
func (l *loop) endFlush()           { l.flushing = false }
func (l *loop) leave(s outputState) { l.output = s }

// startFlush reports false if another goroutine is flushing.
func (l *loop) startFlush() bool {
	was := l.flushing
	l.flushing = true
	return !was
}

// startTimers reports false while what they wait for may be in the link, unread.
func (l *loop) startTimers(behind bool) bool {
	if behind && l.timersWait < mostTimersWait {
		l.timersWait++
		return false
	}
	l.timersWait = 0
	return true
}

func (l *loop) waitForLink(until units.Time) { l.output, l.linkReadyAt = linkBusy, until }

// due returns when the loop next has work, given the datapath's next timer.
func (l *loop) due(timer units.Time) units.Time {
	switch l.output {
	case overBudget, corked:
		return 0
	case linkBusy:
		return min(timer, l.linkReadyAt)
	default:
		return timer
	}
}

// schedule brings the alarm forward to the next work, unless a flush, a caller or
// the end of a lease will see to that work.
func (l *loop) schedule(timer units.Time) bool {
	at := l.due(timer)
	if l.flushing || l.input != byReader || at >= l.alarmAt {
		return false
	}
	l.alarmAt = at
	return true
}

// stopPolling keeps the reader off for up to lease, which may be 0. A lease is
// extended once half of it has passed, because moving the alarm is a system call.
func (l *loop) stopPolling(now units.Time, lease time.Duration) bool {
	if lease == 0 {
		l.input, l.leaseEnd = byReader, 0
		return false
	}
	l.input = leased
	if l.leaseEnd >= now.Add(lease/2) && l.alarmAt == l.leaseEnd {
		return false
	}
	l.leaseEnd = now.Add(lease)
	l.alarmAt = l.leaseEnd
	return true
}

// endLease gives the link back to the reader, unless a caller is polling.
func (l *loop) endLease() {
	l.leaseEnd = 0
	if l.input == leased {
		l.input = byReader
	}
}

// onAlarm ends a lease that has run out, and sets the alarm again for one that has not.
func (l *loop) onAlarm(now units.Time) bool {
	if l.leaseEnd > now {
		l.alarmAt = l.leaseEnd
		return true
	}
	l.alarmAt = units.Never
	l.endLease()
	return false
}
