package tunnel

import (
	"cmp"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/repath-net/repath/internal/packet"
)

// Whatever the delays and losses, each packet that arrives is delivered once and
// within T_reorder, and in order if it was not overtaken by longer than that.
func TestReorderBufferProperties(t *testing.T) {
	const timeout = 100 * time.Nanosecond
	rapid.Check(t, func(t *rapid.T) {
		type event struct {
			number int
			at     Time
		}
		first := seq(rapid.SampledFrom([]int{0, seqMask - 20, 1 << 23}).Draw(t, "first"))
		spread := rapid.SampledFrom([]int{0, 99, 1000}).Draw(t, "spread")
		limit := rapid.SampledFrom([]Bytes{0, 4000}).Draw(t, "limit")
		events := []event{{0, 0}}
		for i, delay := range rapid.SliceOfN(rapid.IntRange(-1, spread), 0, 300).Draw(t, "delays") {
			if delay >= 0 {
				events = append(events, event{i + 1, Time(i + 1 + delay)})
			}
		}
		slices.SortStableFunc(events, func(a, b event) int { return cmp.Compare(a.at, b.at) })

		var got []int
		tunnel := must(New(Config{ReorderBuffer: limit, ReorderTimeout: timeout}, func(now Time, sealed *Packet) {
			p := packet.Unseal(sealed)
			if waited := now.Sub(p.Arrived); waited > timeout {
				t.Fatalf("a packet waited %v", waited)
			}
			got = append(got, p.Len())
			p.Release()
		}))
		b := reorderBuffer{tunnel: tunnel}
		runUntil := func(end Time) {
			for due := b.deadline(timeout); due < end; due = b.deadline(timeout) {
				b.expire(due, timeout)
			}
		}
		for _, e := range events {
			runUntil(e.at)
			p := packet.New()
			p.Append(packet.Zeros(e.number))
			p.Arrived = e.at
			b.add(e.at, first.add(e.number), p)
			if tunnel.held > tunnel.config.ReorderBuffer {
				t.Fatalf("%d bytes are held", tunnel.held)
			}
		}
		runUntil(Never)
		if spread < int(timeout) && limit == 0 && !slices.IsSorted(got) {
			t.Fatalf("out of order: %v", got)
		}
		slices.Sort(got)
		if len(slices.Compact(got)) != len(events) || len(got) != len(events) || tunnel.held != 0 {
			t.Fatalf("%d of %d packets were delivered, and %d bytes are held", len(got), len(events), tunnel.held)
		}
	})
}

func TestTimeoutRestartsWhileASlowPathDelivers(t *testing.T) {
	const timeout, gap, packets = ms, ms / 2, 20
	tunnel := must(New(Config{}, func(_ Time, p *Packet) { packet.Unseal(p).Release() }))
	b := reorderBuffer{tunnel: tunnel}
	for number := 0; number <= packets; number += 2 {
		b.add(1, seq(number), packet.New())
	}
	now := Time(1)
	for number := 1; number < packets-1; number += 2 { // the last never comes
		now = now.Add(gap)
		b.expire(now, timeout)
		b.add(now, seq(number), packet.New())
	}
	if tunnel.stats.TimedOut != 0 || b.skew != gap || b.deadline(timeout) != now.Add(timeout) {
		t.Errorf("%d timed out; the skew is %v and the wait %v", tunnel.stats.TimedOut, b.skew, b.deadline(timeout).Sub(now))
	}
	b.discard()
}

// At no time is a path more than a few packets from its share.
func TestRoundRobinIsSmooth(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var paths []*path
		var total Rate
		for _, w := range rapid.SliceOfN(rapid.Int64Range(1, 1e11), 1, 8).Draw(t, "weights") {
			paths, total = append(paths, &path{weight: Rate(w)}), total+Rate(w)
		}
		sent := 0
		for _, size := range rapid.SliceOfN(rapid.IntRange(40, 1500), 200, 200).Draw(t, "sizes") {
			next := mostOwed(paths)
			charge(paths, next, size)
			next.sent, sent = next.sent+Bytes(size), sent+size
			for _, p := range paths {
				if off := float64(p.sent) - float64(sent)*float64(p.weight)/float64(total); off > 1501 || off < -3*1500 {
					t.Fatalf("a path is %.0f bytes from its share", off)
				}
			}
		}
	})
}
