package stack

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/repath-net/repath/internal/units"
)

// Whatever the order of events, work is never left with nobody to do it: a
// goroutine is at work, or the alarm is set in time or for the end of a lease.
func TestLoopNeverLosesAWakeUp(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	l, now, timer := newLoop(), units.Time(1), units.Never
	soon := func() time.Duration { return time.Duration(r.Int64N(int64(maxLease))) }
	for step := range 100_000 {
		now = now.Add(soon() / 4)
		switch event := r.IntN(8); {
		case l.alarmAt <= now:
			l.onAlarm(now)
			l.leave(drained)
			timer = units.Never
		case event == 0:
			l.startPolling()
		case event == 1 && l.callerPolls():
			l.stopPolling(now, soon()*time.Duration(r.IntN(2)))
		case event == 2:
			l.endLease()
		case event == 3:
			l.startFlush()
		case event == 4:
			l.endFlush()
			l.leave(outputState(r.IntN(int(linkBusy))))
		case event == 5:
			l.waitForLink(now.Add(soon()))
		default:
			timer = now.Add(10 * soon())
		}
		l.schedule(timer)
		switch {
		case l.input == leased:
			if l.alarmAt != l.leaseEnd || l.leaseEnd > now.Add(maxLease) {
				t.Fatalf("step %d at %v: the lease does not end in time: %+v", step, now, l)
			}
		case l.readerIsOn() && !l.isFlushing() && l.alarmAt > l.due(timer):
			t.Fatalf("step %d: the alarm is after the work at %v: %+v", step, l.due(timer), l)
		}
	}
}

func TestLeaseMovesTheAlarmOnlyAfterHalfOfIt(t *testing.T) {
	l := newLoop()
	for _, c := range []struct {
		at    time.Duration
		moved bool
	}{{0, true}, {maxLease / 2, false}, {maxLease/2 + 1, true}} {
		l.startPolling()
		if moved := l.stopPolling(units.Time(0).Add(c.at), maxLease); moved != c.moved {
			t.Errorf("at %v: moved is %v", c.at, moved)
		}
	}
}

func TestTimersWaitForTheLinkButNotForEver(t *testing.T) {
	l := newLoop()
	for range 2 {
		waits := 0
		for !l.startTimers(true) && waits <= mostTimersWait {
			waits++
		}
		if waits != mostTimersWait {
			t.Errorf("the timers waited for %d batches", waits)
		}
	}
	if !l.startTimers(false) {
		t.Error("the timers wait for a link that is empty")
	}
}
