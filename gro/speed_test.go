package gro

import (
	"math/rand/v2"
	"testing"

	"github.com/repath-net/repath/internal/packet"
)

// feeder gives a Coalescer packets at 10 Gbit/s in batches of 32, with a random
// half of them late by some number of packets.
type feeder struct {
	*Coalescer
	delayed []bool
	late    int
	slot    int
}

func newFeeder(mode Mode, late int) *feeder {
	f := &feeder{late: late, delayed: make([]bool, 1<<12)}
	f.Coalescer = New(Config{Mode: mode}, func(_ Time, p *Packet) { p.Release() })
	random := rand.New(rand.NewPCG(1, 2))
	for i := range f.delayed {
		f.delayed[i] = late > 0 && random.IntN(2) == 0
	}
	for range 20_000 {
		f.step()
	}
	return f
}

func (f *feeder) step() {
	f.slot++
	now := Time(f.slot * 1200)
	if !f.delayed[f.slot&(len(f.delayed)-1)] {
		f.send(now, f.slot)
	}
	if n := f.slot - f.late; f.delayed[n&(len(f.delayed)-1)] {
		f.send(now, n)
	}
	if f.slot%32 == 0 {
		f.EndBatch(now)
		f.Deadline()
	}
}

func (f *feeder) send(now Time, n int) {
	p := packet.New()
	p.Append(packet.Zeros(mss))
	p.PushTCP(&firstFlow, packet.TCPFields{Seq: base.Add(n * mss), Flags: packet.ACK})
	f.input(now, p)
}

var loads = []struct {
	name string
	mode Mode
	late int
}{
	{"off", Off, 0},
	{"plain/ordered", Plain, 0},
	{"juggler/ordered", Juggler, 0},
	{"plain/reordered", Plain, 400},
	{"juggler/reordered", Juggler, 400},
}

func TestNoAllocationPerPacket(t *testing.T) {
	for _, load := range loads {
		// The average is rounded down, which forgives the race detector's leaky pools.
		if n := testing.AllocsPerRun(10_000, newFeeder(load.mode, load.late).step); n > 0 {
			t.Errorf("%s: %v allocations for each packet", load.name, n)
		}
	}
}

// BenchmarkInput includes building and releasing each packet, which is all that "off" does.
func BenchmarkInput(b *testing.B) {
	for _, load := range loads {
		b.Run(load.name, func(b *testing.B) {
			f := newFeeder(load.mode, load.late)
			b.ReportAllocs()
			for b.Loop() {
				f.step()
			}
			b.ReportMetric(float64(f.stats.Packets)/float64(f.stats.Segments), "packets/segment")
		})
	}
}
