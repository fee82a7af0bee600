package tcp

import (
	"math/rand/v2"
	"testing"
)

func TestTheTimerHeapGivesTheEarliest(t *testing.T) {
	e, r := new(Engine), rand.New(rand.NewPCG(1, 2))
	conns := make([]Conn, 50)
	for i := range conns {
		conns[i].engine = e
		conns[i].timers.init()
	}
	for step := range 20_000 {
		at := Time(r.IntN(100))
		if r.IntN(3) == 0 {
			at = Never
		}
		conns[r.IntN(len(conns))].requeue(at)
		want := Never
		for i := range conns {
			want = min(want, conns[i].timers.queued)
		}
		if got := e.timers.next(); got != want || want != Never && e.timers[0].conn.timers.queued != want {
			t.Fatalf("step %d: the heap has %v first, want %v", step, got, want)
		}
	}
}
