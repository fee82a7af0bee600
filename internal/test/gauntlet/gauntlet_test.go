package gauntlet

import (
	"math"
	"testing"
	"time"

	"github.com/repath-net/repath/internal/units"
)

// TestShortForm takes a sample of seeds that the defaults were not tuned on.
func TestShortForm(t *testing.T) {
	scores, err := Run(t.Context(), Options{First: 5001, Count: 24})
	if err != nil {
		t.Fatal(err)
	}
	for _, s := range scores {
		if s.Default < 0.7 || s.Default < 0.9*s.Ordinary {
			t.Errorf("seed %d: %.2f of the maximum flow, and ordinary TCP %.2f: %v", s.Seed, s.Default, s.Ordinary, &s.Fabric)
		}
	}
	if median := Summarize(scores, func(s Score) float64 { return s.Default }).Median; median < 0.92 {
		t.Errorf("a median of %.2f", median)
	}
}

func TestMaxFlowCountsEachFault(t *testing.T) {
	const rate, ms = 10 * units.Gbps, time.Millisecond
	f := Fabric{Hosts: 1, HostRate: 10 * rate, MTU: 2 * headers, Warmup: 10 * ms, Duration: 30 * ms, Paths: []Path{
		{Rate: rate},
		{Rate: rate, Loss: 0.1},
		{Rate: rate, DiesAt: 15 * ms},
		{Rate: rate, DiesAt: ms, DownFor: ms, Every: 2 * ms},
		{Rate: rate, DiesAt: ms, Direction: "down"},
	}}
	if got, want := float64(f.MaxFlow()), (1+0.9+0.25+0.5+1)*float64(rate)/2; math.Abs(got/want-1) > 1e-3 {
		t.Errorf("%g, want %g", got, want)
	}
	f.HostRate = rate
	if got := f.MaxFlow(); got != rate/2 {
		t.Errorf("%v through one host", got)
	}
}

func TestHardFabrics(t *testing.T) {
	for seed, hazard := range map[uint64]string{
		3189:  "the acknowledgments move to a long path, and the data arrives in order",
		3265:  "shares drift apart until a few labels send long bursts",
		3299:  "the pool forgets lossy paths",
		2173:  "the pool forgets paths that flap",
		6850:  "a loss before the first sample passes for a tiny buffer",
		7041:  "the spray ends while one path of two is down",
		8008:  "transmission on slow hosts passes for a queue",
		10237: "the acknowledgments move to a slow path, and no race follows",
		4208:  "trials and restarts keep slow paths full",
	} {
		scores, err := Run(t.Context(), Options{First: seed, Count: 1, SkipOrdinary: true})
		if err != nil || scores[0].Default < 0.85 {
			t.Errorf("where %s: %.2f of the maximum flow, error %v", hazard, scores[0].Default, err)
		}
	}
}
