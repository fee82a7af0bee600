package main

import (
	"slices"

	"github.com/repath-net/repath/internal/experiment/measure"
	"github.com/repath-net/repath/internal/experiment/report"
)

func init() {
	registerPLB("plb-weights", plbEvenWeights, plbDoubleWeights, plbHundredfoldWeights)
	registerPLB("plb-outage", plbFailure)
	registerPLB("plb-partial", plbPartial)
	registerPLB("plb-incast", plbIncast, plbFlowlets)
}

// registerPLB adds a section of one table, to which each experiment adds rows.
func registerPLB(name string, experiments ...func(*study)) {
	register(name, resultsPage, func(s *study) {
		s.table("experiment", "figure", "paper", "repath", "command")
		for _, addRows := range experiments {
			addRows(s)
		}
	})
}

func plbLoadRatio(o outcome, variant string) sample {
	return o.of(variant, func(r *measure.Result) float64 { return r.LoadRatio })
}

func plbRepaths(o outcome, variant string) sample {
	return o.of(variant, func(r *measure.Result) float64 { return r.Repaths })
}

func plbIdleShare(o outcome, variant string) sample {
	return o.of(variant, func(r *measure.Result) float64 { return r.RepathsByCause.Idle / r.Repaths })
}

func plbAborted(o outcome, variant string) sample {
	return o.of(variant, func(r *measure.Result) float64 { return r.Aborted })
}

func plbUnfairness(o outcome, variant string) sample {
	return o.ofTraffic(variant, "incast", func(t *measure.TrafficResult) float64 { return t.SenderUnfairness })
}

// plbPercentiles gives the median and the 99th percentile in a unit of time.
func plbPercentiles(o outcome, variant, traffic string, unit sample) string {
	return o.p50(variant, traffic).over(unit).String() + " / " + o.p99(variant, traffic).over(unit).String()
}

// plbEarlyMarks is a marking threshold that was not chosen with the paper in view.
var plbEarlyMarks = set("fabric.ecn_threshold=100KB")

// plbEvenWeights shows how well each threshold fits the paper's balanced run.
func plbEvenWeights(s *study) {
	const even = "even-plb"
	row := func(title string, o outcome) {
		unit := o.p50(even, "small")
		s.row(title, "small p99; large p50 / p99, in small medians", "3.5; 5.33 / 20",
			o.p99(even, "small").over(unit).String()+"; "+plbPercentiles(o, even, "large", unit), o.command)
	}
	row("§5.1, even weights", s.reproduce(5, "plb-wcmp", only(even)))
	row("… marking at 100 KB", s.reproduce(3, "plb-wcmp", only(even), plbEarlyMarks))
}

func plbDoubleWeights(s *study) {
	const off, plb, even = "double-off", "double-plb", "even-plb"
	both := only(off, plb)
	change := func(o outcome, traffic string) string {
		return o.p99(off, traffic).changeOfMeans(o.p99(plb, traffic)).percent()
	}
	o := s.reproduce(20, "plb-wcmp", both)
	s.row("§5.1, weights 1:2", "small RPCs' p99, without PLB over with", "+20%", change(o, "small"), o.command)
	s.row("", "large RPCs' p99, without over with", "+115%", change(o, "large"), "")
	s.row("", "uplink load ratio, without → with", "2× → 1.3×", plbLoadRatio(o, off).in("×")+" → "+plbLoadRatio(o, plb).in("×"), "")
	s.row("", "repaths that follow idle", "99.9%", plbIdleShare(o, plb).percent(), "")
	few := s.reproduce(5, "plb-wcmp", only(even, plb))
	s.row("", "repaths, over those with even weights", "1.06×", plbRepaths(few, plb).over(plbRepaths(few, even)).in("×"), few.command)

	varied := func(title string, setting option) {
		o := s.reproduce(8, "plb-wcmp", both, setting)
		s.row(title, "small / large RPCs' p99, without over with", "+20% / +115%", change(o, "small")+" / "+change(o, "large"), o.command)
	}
	varied("… marking at 100 KB", plbEarlyMarks)
	varied("… with the split of the load reversed", set("traffic.small.think=0ms-12ms", "traffic.large.think=0ms-32ms"))
}

func plbHundredfoldWeights(s *study) {
	const off, plb = "hundred-off", "hundred-plb"
	o := s.reproduce(3, "plb-wcmp", only("even-plb", off, plb))
	unit := o.p50("even-plb", "small")
	s.row("§5.1, weights 1:100, in medians of the balanced small RPC", "small p50 / p99 without PLB", "10.83 / 14.16", plbPercentiles(o, off, "small", unit), o.command)
	s.row("", "small p50 / p99 with", "0.91 / 2.5", plbPercentiles(o, plb, "small", unit), "")
	s.row("", "large p50 / p99 without", "225 / 300", plbPercentiles(o, off, "large", unit), "")
	s.row("", "large p50 / p99 with", "12.3 / 46.67", plbPercentiles(o, plb, "large", unit), "")
	// A mean of ratios would be at the mercy of a link that drew one connection.
	light := o.of(off, func(r *measure.Result) float64 { return r.Uplinks[2].WireGbps + r.Uplinks[3].WireGbps })
	heavy := o.of(off, func(r *measure.Result) float64 { return r.Uplinks[0].WireGbps + r.Uplinks[1].WireGbps })
	s.row("", "uplink load ratio, without → with", "100× → 3.5×", report.Number(heavy.mean()/light.mean())+"× → "+plbLoadRatio(o, plb).in("×"), "")
	s.row("", "goodput without, over balanced", "−20%", o.goodput(off).changeFrom(o.goodput("even-plb")).percent(), "")

	near := s.reproduce(3, "plb-wcmp", only("even-plb", off), set("fabric.link_delay=500ns"))
	s.row("… with links of 0.5 µs", "small p50 / p99 without", "10.83 / 14.16", plbPercentiles(near, off, "small", near.p50("even-plb", "small")), near.command)
}

func plbFailure(s *study) {
	const healthy, off, plb, onset = "healthy", "outage-off", "outage-plb", "onset-plb"
	const seeds = 8
	o := s.reproduce(seeds, "plb-failure", only(healthy, plb))
	change := func(of, from outcome, variant, traffic string) string {
		return of.p50(variant, traffic).changeFrom(from.p50(healthy, traffic)).percent() + " / " + of.p99(variant, traffic).changeFrom(from.p99(healthy, traffic)).percent()
	}
	s.row("§5.2, a dead link", "connections aborted", "0", report.Number(plbAborted(o, plb).mean()), o.command)
	s.row("", "change in small RPCs' p50 / p99", "+12% / 0%", change(o, o, plb, "small"), "")
	s.row("", "change in large RPCs' p50 / p99", "+22% / +140%", change(o, o, plb, "large"), "")
	tails := o.p99(plb, "large").changeFrom(o.p99(healthy, "large"))
	s.row("", "that p99 in the best and the worst seed", "one run", sample{slices.Min(tails)}.percent()+", "+sample{slices.Max(tails)}.percent(), "")

	// These two bracket an outage: all connections have paused, or none has.
	down := set("link=[{leaf=1, spine=0, down=true}]")
	threeLinks := func(title string, options ...option) {
		three := s.reproduce(seeds, "plb-failure", append(options, only(healthy), down)...)
		s.row(title, "change in large RPCs' p50 / p99", "", change(three, o, healthy, "large"), three.command)
	}
	threeLinks("… if routing notices, so that PLB never pauses")
	threeLinks("… and labels are fixed, as in a pause", set("host.path=fixed"))

	early := s.reproduce(3, "plb-failure", only(healthy, off, onset))
	kept := func(variant string) string { return early.goodput(variant).over(early.goodput(healthy)).percent() }
	s.row("… from 100 to 250 ms into the outage", "change in large RPCs' p50 / p99", "not given", change(early, early, onset, "large"), early.command)
	s.row("", "goodput kept, without PLB → with", "not given", kept(off)+" → "+kept(onset), "")
}

// The changes that leave only a busy uplink to mark packets.
var (
	plbNoHostMarks = set(`link=[{host="all", ecn_threshold="off"}]`)
	plbLateMarks   = set("fabric.ecn_threshold=400KB")
)

func plbPartial(s *study) {
	row := func(title string, options ...option) outcome {
		o := s.reproduce(8, "plb-partial", append(options, only("off", "fifth"))...)
		off, fifth := o.imbalance("off"), o.imbalance("fifth")
		s.row(title, "imbalance, without → with; the change", "14% → 6%; −57%", off.percent()+" → "+fifth.percent()+"; "+fifth.changeOfMeans(off).percent(), o.command)
		return o
	}
	o := row("§5.3, PLB on 4 hosts of 18")
	changes := o.imbalance("fifth").changeFrom(o.imbalance("off"))
	s.row("", "the change in the best and the worst seed", "one run", sample{slices.Min(changes)}.percent()+", "+sample{slices.Max(changes)}.percent(), "")
	row("… with no marks at the ports to hosts", plbNoHostMarks)
	row("… and marking at 400 KB", plbNoHostMarks, plbLateMarks)
	row("… and a load of over 80%", plbNoHostMarks, plbLateMarks, set("traffic.large.think=0us-1ms"))

	all := s.reproduce(3, "plb-partial", only("off", "ecn", "delay"))
	s.row("§5.3, PLB on all 18", "change in imbalance", "not given", all.imbalance("ecn").changeOfMeans(all.imbalance("off")).percent(), all.command)
	gap := all.imbalance("delay").each(func(i int, v float64) float64 { return v - all.imbalance("ecn")[i] })
	change := func(traffic string) string {
		return all.p50("delay", traffic).changeFrom(all.p50("ecn", traffic)).percent() + " / " + all.p99("delay", traffic).changeFrom(all.p99("ecn", traffic)).percent()
	}
	s.row("§5.5, `bbr-swift` against `bbr`", "difference in imbalance", "within 1%", gap.percent(), "")
	s.row("", "change in small RPCs' p50 / p99", "within 5%", change("small"), "")
	s.row("", "change in large RPCs' p50 / p99", "within 5%", change("large"), "")
}

func plbIncast(s *study) {
	row := func(title string, o outcome) {
		off, plb := plbUnfairness(o, "off"), plbUnfairness(o, "plb")
		s.row(title, "unfairness, without PLB → with; the change", "16.5% → 6.04%; −63%", off.percent()+" → "+plb.percent()+"; "+plb.changeOfMeans(off).percent(), o.command)
	}
	far := set("fabric.link_delay=5us")
	row("§5.4, incast", s.reproduce(30, "plb-incast"))
	row("… with links of 5 µs", s.reproduce(3, "plb-incast", far))
	row("… and `hop_delay` to suit them", s.reproduce(3, "plb-incast", far, set("host.hop_delay=10.3us")))
}

func plbFlowlets(s *study) {
	o := s.reproduce(20, "plb-flowlets", only("every-1MB", "plb"))
	s.row("Figure 2, a new label every 1 MB", "goodput, over PLB's", "lower", o.goodput("every-1MB").changeFrom(o.goodput("plb")).percent(), o.command)
	s.row("", "imbalance, every 1 MB → PLB", "uneven → even", o.imbalance("every-1MB").percent()+" → "+o.imbalance("plb").percent(), "")
}
