package stack

import (
	"runtime"
	"testing"
	"time"

	"github.com/repath-net/repath/internal/packet"
)

// scripted is a source with these batches, and then none.
type scripted struct {
	batches []int
	closed  bool
}

func (*scripted) TakeOver() bool { return true }
func (*scripted) HandBack()      {}

func (s *scripted) Poll() (n int, ok bool) {
	if len(s.batches) > 0 {
		n, s.batches = s.batches[0], s.batches[1:]
	}
	return n, !s.closed
}

func TestWhenPollingBothSidesEnds(t *testing.T) {
	client, _ := polled(t)
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	for name, c := range map[string]struct {
		partner    scripted
		processors int
		left       int
		paid       bool
	}{
		"a distant peer":                {scripted{batches: []int{1}}, 2, 0, false},
		"a busy relay":                  {scripted{batches: []int{1, 1, 1}}, 2, 0, true},
		"long batches":                  {scripted{batches: []int{longBatch, 1, 1}}, 2, 0, true},
		"the same with processors":      {scripted{batches: []int{longBatch, 1, 1}}, ampleProcessors, 2, true},
		"a partner that has had enough": {scripted{batches: []int{1, 1}, closed: true}, 2, 1, true},
	} {
		runtime.GOMAXPROCS(c.processors)
		sh := &shard{stack: client, readerPolicy: pollPolicy{budget: time.Microsecond}}
		if paid := sh.pollWhileBusy([]packet.Source{new(scripted), &c.partner}); paid != c.paid || len(c.partner.batches) != c.left {
			t.Errorf("%s: paid: %t, with %d batches left", name, paid, len(c.partner.batches))
		}
	}
}
