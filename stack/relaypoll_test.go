package stack

import (
	"net"
	"runtime"
	"testing"
	"testing/synctest"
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
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	const budget, short = 50 * time.Microsecond, 30 * time.Microsecond
	for name, c := range map[string]struct {
		partner    scripted
		processors int
		yield      time.Duration
		left       int
		paid       bool
	}{
		"a distant peer":                {scripted{batches: []int{1, 0, 0, 0, 1}}, 2, short, 1, false},
		"a near one":                    {scripted{batches: []int{1, 0, 0, 1, 0, 1}}, 2, short, 0, true},
		"a busy host":                   {scripted{batches: []int{1, 1, 1, 0, 1}}, 2, 3 * time.Millisecond, 1, false},
		"long batches":                  {scripted{batches: []int{longBatch, 1, 1}}, 2, short, 0, true},
		"the same with processors":      {scripted{batches: []int{longBatch, 1, 1}}, ampleProcessors, short, 2, true},
		"a partner that has had enough": {scripted{batches: []int{1, 1}, closed: true}, 2, short, 1, true},
	} {
		synctest.Test(t, func(t *testing.T) {
			client, _ := polled(t)
			runtime.GOMAXPROCS(c.processors)
			sh := &shard{stack: client, readerPolicy: pollPolicy{budget: budget}}
			paid := sh.pollWhileBusy([]packet.Source{new(scripted), &c.partner}, func() { time.Sleep(c.yield) })
			if paid != c.paid || len(c.partner.batches) != c.left {
				t.Errorf("%s: paid: %t, with %d batches left", name, paid, len(c.partner.batches))
			}
		})
	}
}

// To send it all would keep the other side waiting, and to read less would let the link overflow.
func TestASideEmptiesItsLinkAndSendsOnlyItsBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, connect := polled(t)
		peers := make([]net.Conn, 3*readBatch+1)
		for i := range peers {
			_, peers[i] = connect()
		}
		time.Sleep(time.Minute)
		synctest.Wait()
		sh := client.shards[0]
		sh.mu.Lock()
		sh.loop.startPolling()
		sh.mu.Unlock()
		defer sh.HandBack()
		for _, peer := range peers {
			_, _ = peer.Write([]byte{1})
		}
		synctest.Wait()
		before := client.Stats().TCP
		sh.Poll()
		after := client.Stats().TCP
		if read, sent := after.SegmentsReceived-before.SegmentsReceived, after.PacketsSent-before.PacketsSent; int(read) != len(peers) || sent != flushBudget {
			t.Errorf("it read %d packets of %d, and sent %d", read, len(peers), sent)
		}
	})
}
