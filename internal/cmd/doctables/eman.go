package main

import (
	"fmt"
	"math"
	"slices"

	"github.com/repath-net/repath/internal/experiment/measure"
)

func init() { register("eman", resultsPage, emanSection) }

var emanLoads = []string{"0.5", "0.9"}

func emanSection(s *study) {
	one, two := s.reproduce(20, "eman-asymmetric", only("eman")), s.reproduce(5, "eman-competition", only("eman"))
	dynamics, cases := s.reproduce(1, "eman-dynamics"), s.reproduce(1, "eman-cases")
	s.table("experiment", "paper", "repath", "command")
	s.row("one flow on 6 + 3 Gbit/s", "about 9 Gbit/s", emanCarried(one, "eman", 2).in(" Gbit/s"), one.command)
	s.row("its split", "2:1", emanSplit(one).in(" : 1"), "")
	s.row("two flows compete for 60 Gbit/s", "56.7 Gbit/s", emanCarried(two, "eman", 4).in(" Gbit/s"), two.command)
	s.row("their goodput", "", two.goodput("eman").in(" Gbit/s"), "")
	s.row("back to 95% of 50 Gbit/s after a competitor leaves", "about 30 ms", emanRecovery(dynamics, 140).in(" ms"), dynamics.command)
	above, worst := emanCases(cases)
	s.row("of 64 asymmetric cases, those above 85% of the maximum flow", "over 80%", above.percent(), cases.command)
	s.row("the worst case", "80%", worst.percent(), "")
	emanRivals(s, one, two)
	emanWebSearch(s)
}

var (
	// emanByPacket has Clove share a flow's packets by weight, as §II-A of the paper does.
	emanByPacket = set("host.tunnel_flowlet_gap=1ns")

	// emanOlderHost has neither Juggler nor RACK, but undoes a needless cut of its window.
	emanOlderHost = set("host.gro=plain", "host.recovery=dupack")
)

func emanRivals(s *study, one, two outcome) {
	s.text("### Clove and Hermes")
	s.text("Their rates in Gbit/s in the first two experiments above, and the lead of EMAN as it ran there. The paper's rates for one flow are worked out from its leads.")
	s.table("scheme", "one flow", "EMAN's lead", "two flows", "EMAN's lead", "command for two flows; for one, `eman-asymmetric` with 20 seeds")
	cells := func(o, eman outcome, variant string, uplinks int) []string {
		rate := emanCarried(o, variant, uplinks)
		return []string{rate.String(), sample{emanCarried(eman, "eman", uplinks).mean()/rate.mean() - 1}.percent()}
	}
	row := func(title, variant string, options ...option) {
		options = append(options, only(variant))
		single, both := s.reproduce(20, "eman-asymmetric", options...), s.reproduce(10, "eman-competition", options...)
		s.row(slices.Concat([]string{title}, cells(single, one, variant, 2), cells(both, two, variant, 4), []string{both.command})...)
	}
	s.row("the paper's Clove", "6.4", "40%", "32.5", "74%", "")
	row("Clove", "clove")
	row("… by packet", "clove", emanByPacket)
	row("… and without Juggler or RACK", "clove", emanByPacket, emanOlderHost)
	row("… or undo", "clove", emanByPacket, emanOlderHost, set("host.undo=false"))
	s.row("the paper's Hermes", "4.7", "90%", "39.5", "44%", "")
	row("Hermes", "hermes")
	row("… with no limit R on the rate of a flow that moves", "hermes", set("host.tunnel_line_rate=1Tbps"))
}

func emanWebSearch(s *study) {
	s.text("### Web search (Figure 7)")
	s.text("The change in mean completion time from each rival to EMAN. Over loads from 0.1 to 0.9, the paper's EMAN gains 17–75%% on ECMP and 5–66%% on Clove and Hermes.")
	s.table("load", "EMAN", "from ECMP", "from Clove", "from Hermes", "from Clove by packet, without Juggler or RACK")
	var search, older outcome
	for _, load := range emanLoads {
		at := set("traffic.load=" + load)
		search = s.reproduce(3, "eman-web-search", at)
		older = s.reproduce(3, "eman-web-search", only("clove"), at, emanByPacket, emanOlderHost)
		eman := search.meanTime("eman", "search")
		from := func(o outcome, rival string) string { return eman.changeFrom(o.meanTime(rival, "search")).percent() }
		s.row(load, eman.duration(), from(search, "ecmp"), from(search, "clove"), from(search, "hermes"), from(older, "clove"))
	}
	s.text("The last row is %s and %s.", search.command, older.command)

	half := s.reproduce(3, "eman-web-search", only("eman"), set("traffic.load=0.5"))
	ample := s.reproduce(3, "eman-web-search", only("eman"), set("fabric.uplink_rate=400Gbps", "link.slow.rate=100Gbps", "traffic.load=0.05"))
	s.text("With the traffic of load 0.5 on a fabric ten times as fast, EMAN's mean changes by only %s (%s).",
		ample.meanTime("eman", "search").changeFrom(half.meanTime("eman", "search")).percent(), ample.command)
}

// emanCarried sums the first uplinks, which are the senders', in Gbit/s on the wire.
func emanCarried(o outcome, variant string, uplinks int) sample {
	return o.of(variant, func(r *measure.Result) (gbps float64) {
		for _, port := range r.Uplinks[:uplinks] {
			gbps += port.WireGbps
		}
		return gbps
	})
}

func emanSplit(o outcome) sample {
	return o.of("eman", func(r *measure.Result) float64 { return r.Uplinks[1].WireGbps / r.Uplinks[0].WireGbps })
}

// emanRecovery returns how many milliseconds after leftMs the first leaf's
// uplinks of 10 and 40 Gbit/s are full again. Only the first seed has a series.
func emanRecovery(o outcome, leftMs float64) sample {
	series := o.Variant("eman").Series
	slow, fast := series.Utilisation[0].Values, series.Utilisation[1].Values
	for i := int(leftMs / series.IntervalMs); i < len(slow); i++ {
		if 10*slow[i]+40*fast[i] >= 0.95*50 {
			return sample{float64(i+1)*series.IntervalMs - leftMs}
		}
	}
	return sample{math.NaN()}
}

// emanCases sets what each case carried against the most that its links allow.
func emanCases(o outcome) (above85, worst sample) {
	above85 = make(sample, o.study.seeds)
	worst = slices.Repeat(sample{math.Inf(1)}, o.study.seeds)
	for _, v := range o.Variants {
		var a, b, sink [2]float64
		if _, err := fmt.Sscanf(v.Name, "eman l0s0.rate=%gGbps l0s1.rate=%gGbps l1s0.rate=%gGbps l1s1.rate=%gGbps l2s0.rate=%gGbps l2s1.rate=%gGbps",
			&a[0], &a[1], &b[0], &b[1], &sink[0], &sink[1]); err != nil {
			o.study.failf("read the rates in %q: %w", v.Name, err)
		}
		most := min(a[0]+b[0], sink[0]) + min(a[1]+b[1], sink[1])
		for seed, gbps := range emanCarried(o, v.Name, 4) {
			worst[seed] = min(worst[seed], gbps/most)
			if gbps/most > 0.85 {
				above85[seed] += 1 / float64(len(o.Variants))
			}
		}
	}
	return above85, worst
}
