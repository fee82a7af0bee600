package main

import (
	"fmt"
	"math"
	"slices"

	"github.com/repath-net/repath/internal/experiment/measure"
)

func init() { register("adaptive", pathsPage, adaptiveSection) }

func adaptiveSection(s *study) {
	s.table("", "BBR", "DCTCP", "command, with `--set host.cc=…`")
	var cells [6][]string
	for _, cc := range []string{"bbr", "dctcp"} {
		chosen := set("host.cc=" + cc)
		one, load := s.run("adaptive-one-flow", chosen), s.reproduce(30, "adaptive-load", chosen)
		recovery := adaptiveRecovery(s, chosen)
		for i, cell := range []string{
			adaptiveShare(one, "equal adaptive").percent(),
			adaptiveShare(one, "4:2:1:1 adaptive").percent(),
			adaptiveShare(one, "4:2:1:1 spray").percent(),
			load.p99("adaptive", "small").changeFrom(load.p99("plb", "small")).percent(),
			load.meanTime("adaptive", "large").changeFrom(load.meanTime("plb", "large")).percent(),
			fmt.Sprintf("%.1f to %.1f ms", slices.Min(recovery), slices.Max(recovery)),
		} {
			cells[i] = append(cells[i], cell)
		}
	}
	for i, row := range [][2]string{
		{"one connection's share of four equal paths, where PLB gets 25%", "`repath sim adaptive-one-flow --seeds 5`"},
		{"its share of paths of 4:2:1:1", ""},
		{"the same with blind spraying", ""},
		{"at 70% load, p99 of 16 KB messages against PLB", "`repath sim adaptive-load --seeds 30 --set seed=101`"},
		{"mean of 1 MB messages against PLB", ""},
		{"back to 85% of three paths after the fourth dies; the RTO is 5 ms", "`repath sim adaptive-failure --seed N --out DIR`"},
	} {
		s.row(slices.Concat(row[:1], cells[i], row[1:])...)
	}

	permutation := s.run("permutation", set("seed=101")) // the defaults were tuned on lower ones
	s.text("In a permutation, 1,024 hosts each send 2 MB at 100 Gbit/s, which takes 170 µs on the wire (%s).", permutation.command)
	s.table("", "mean", "slowest flow")
	for _, v := range [][2]string{{"default", "repath"}, {"plb", "PLB"}, {"ordinary", "ordinary TCP"}} {
		s.row(v[1], permutation.meanTime(v[0], "flows").in(" µs"), slowestFlow(permutation, v[0]).in(" µs"))
	}
}

func slowestFlow(o outcome, variant string) sample {
	return o.ofTraffic(variant, "flows", func(t *measure.TrafficResult) float64 { return t.MaxUs })
}

// adaptiveShare is the utilisation of the sender's uplinks, 40 Gbit/s in all.
func adaptiveShare(o outcome, variant string) sample {
	return o.of(variant, func(r *measure.Result) (share float64) {
		for _, port := range r.Uplinks[:4] {
			share += port.WireGbps / 40
		}
		return share
	})
}

// adaptiveRecovery runs seed by seed, since a run of several keeps one series.
func adaptiveRecovery(s *study, chosen option) (times sample) {
	defer func(seeds int) { s.seeds = seeds }(s.seeds)
	for seed := range s.seeds {
		s.seeds = 1
		o := s.run("adaptive-failure", chosen, set(fmt.Sprint("seed=", seed+1)))
		times = append(times, timeToRefill(o.Variant("adaptive").Series))
	}
	return times
}

// timeToRefill is the milliseconds from the failure to the start of the first
// 2 ms in which the living paths are 85% full, as they are in its first sample.
func timeToRefill(series *measure.Series) float64 {
	const failsAtMs, holdMs, enough = 50, 2, 0.85
	living := make(sample, len(series.Utilisation[0].Values))
	for _, line := range series.Utilisation {
		if line.Switch == "leaf0" && line.Name != "leaf0-spine1" {
			for i, v := range line.Values {
				living[i] += v / 3
			}
		}
	}
	first, hold := int(failsAtMs/series.IntervalMs), int(holdMs/series.IntervalMs)
	for i := first + 1; i+hold <= len(living); i++ {
		if living[i] >= enough && living[i:i+hold].mean() >= enough {
			return float64(i-first) * series.IntervalMs
		}
	}
	return math.NaN()
}
