package main

import (
	"fmt"
	"slices"

	"github.com/repath-net/repath/internal/experiment/measure"
)

func init() { register("juggler", resultsPage, jugglerSection) }

func jugglerSection(s *study) {
	jugglerCPU(s)
	jugglerReordering(s)
	jugglerOfoSweep(s)
	jugglerInseqSweep(s)
	jugglerTableSweep(s)
	jugglerSelfTuning(s)
	jugglerBalance(s)
	jugglerGuarantee(s)
}

var jugglerRecoveries = []string{"dupack", "rack"}

func jugglerVariant(name, recovery string) string { return name + " recovery=" + recovery }

// jugglerOnly runs some variants with each kind of recovery.
func jugglerOnly(names ...string) option {
	var variants []string
	for _, name := range names {
		for _, recovery := range jugglerRecoveries {
			variants = append(variants, jugglerVariant(name, recovery))
		}
	}
	return only(variants...)
}

// jugglerBoth formats a figure for each kind of recovery.
func jugglerBoth(figure func(recovery string) string) string {
	return figure("dupack") + " / " + figure("rack")
}

// jugglerTau delays one of the two paths. Like the other times here it is in µs.
func jugglerTau(tau int) option {
	const linkDelay = 5
	return set(fmt.Sprintf("link.slow.delay=%dus", linkDelay+tau))
}

func jugglerOfo(timeout int) option { return set(fmt.Sprintf("host.ofo_timeout=%dus", timeout)) }

// jugglerSuited is the timeout for a spread: that, the time between interrupts,
// and one burst queued at the receiver's port.
func jugglerSuited(tau int) int { return tau + 125 + 50 }

// jugglerSegments counts segments, at both ends, for each megabyte of goodput.
func jugglerSegments(o outcome, variant string) sample {
	return o.of(variant, func(r *measure.Result) float64 {
		return r.SegmentsReceived / (r.GoodputGbps / 8 * (r.DurationMs - r.WarmupMs))
	})
}

func jugglerSegmentRatio(o outcome, more, fewer string) string {
	return jugglerBoth(func(r string) string {
		return jugglerSegments(o, jugglerVariant(more, r)).over(jugglerSegments(o, jugglerVariant(fewer, r))).in("×")
	})
}

// jugglerBatch is the packets in each segment of data.
func jugglerBatch(o outcome, variant string) sample {
	return o.of(variant, func(r *measure.Result) float64 {
		acks := r.PacketsReceived - r.DataPackets
		return r.DataPackets / (r.SegmentsReceived - acks)
	})
}

func jugglerOutOfOrder(o outcome, variant string) sample {
	return o.of(variant, func(r *measure.Result) float64 { return r.OutOfOrder / r.DataPackets })
}

func jugglerTarget(o outcome, variant string) sample {
	return o.ofTraffic(variant, "target", func(t *measure.TrafficResult) float64 { return t.GoodputGbps })
}

func jugglerFlow(o outcome, variant string) sample {
	return o.ofTraffic(variant, "flow", func(t *measure.TrafficResult) float64 { return t.GoodputGbps })
}

func jugglerCPU(s *study) {
	s.text("### The receiver's processor (Figure 9)")
	s.text("The change in a 20 Gbit/s flow's goodput when switches spray it. In the paper, plain GRO loses 35%% and Juggler nothing.")
	s.table("`segment_cost`", "plain GRO", "Juggler", "command")
	row := func(label string, seeds int, options ...option) {
		o := s.reproduce(seeds, "juggler-cpu", options...)
		change := func(name string) string {
			return jugglerBoth(func(r string) string {
				return jugglerFlow(o, jugglerVariant(name, r)).changeFrom(jugglerFlow(o, jugglerVariant("ordered", r))).percent()
			})
		}
		s.row(label, change("plain"), change("juggler"), o.command)
	}
	row("2.9 µs, as measured", 30)
	row("half of that", 5, set("host_group.receiver.segment_cost=1.45us"))
	row("none", 5, set("host_group.receiver.segment_cost=0s"))
}

func jugglerReordering(s *study) {
	s.text("### One flow under reordering")
	s.text("Half of a 10 Gbit/s flow's packets are τ late, and `ofo_timeout` is τ + 175 µs. In the paper Juggler keeps line rate.")
	s.table("τ", "Juggler's share of the in-order goodput", "plain GRO's", "plain GRO's segments per byte over Juggler's", "command")
	ordered := s.reproduce(3, "juggler-reorder", jugglerOnly("ordered"))
	for _, tau := range []int{250, 500, 750} {
		o := s.reproduce(3, "juggler-reorder", jugglerOnly("plain", "juggler"), jugglerTau(tau), jugglerOfo(jugglerSuited(tau)))
		share := func(name string) string {
			return jugglerBoth(func(r string) string {
				return o.goodput(jugglerVariant(name, r)).over(ordered.goodput(jugglerVariant("ordered", r))).percent()
			})
		}
		s.row(fmt.Sprint(tau, " µs"), share("juggler"), share("plain"), jugglerSegmentRatio(o, "plain", "juggler"), o.command)
	}
}

func jugglerOfoSweep(s *study) {
	s.text("### `ofo_timeout` (Figures 13 and 14)")
	s.text("With τ = 500 µs. In the paper, throughput needs a timeout of about τ, and with 0.1%% loss the tail of 10 KB RPCs grows with any excess.")
	s.table("`ofo_timeout`", "goodput, Gbit/s", "RPC p99 with loss")
	var bulk, rpc outcome
	for _, timeout := range []int{100, 500, 675, 2000, 4000} {
		bulk = s.reproduce(3, "juggler-reorder", jugglerOnly("juggler"), jugglerOfo(timeout))
		rpc = s.reproduce(3, "juggler-loss", jugglerOnly("juggler"), jugglerOfo(timeout))
		s.row(fmt.Sprint(timeout, " µs"),
			jugglerBoth(func(r string) string { return bulk.goodput(jugglerVariant("juggler", r)).String() }),
			jugglerBoth(func(r string) string { return rpc.p99(jugglerVariant("juggler", r), "rpc").duration() }))
	}
	s.text("The last row is %s and %s.", bulk.command, rpc.command)
}

func jugglerInseqSweep(s *study) {
	s.text("### `inseq_timeout` (Figure 12)")
	s.text("In the paper a segment has 25 packets with no timeout, and nears the most, 45, at 52 µs. Here interrupts come every 30 µs, in which 25 packets arrive.")
	s.table("`inseq_timeout`", "packets in a segment")
	var o outcome
	for _, timeout := range []string{"1ns", "52us", "80us", "150us"} {
		o = s.reproduce(3, "juggler-reorder", jugglerOnly("juggler"), set("host.coalesce=30us", "host.inseq_timeout="+timeout))
		s.row("`"+timeout+"`", jugglerBoth(func(r string) string { return jugglerBatch(o, jugglerVariant("juggler", r)).String() }))
	}
	s.text("The last row is %s.", o.command)
}

func jugglerTableSweep(s *study) {
	s.text("### Size of the flow table (Figure 15)")
	s.text("256 connections share the link, with τ = 500 µs. The paper finds under 35 flows active in each of four receive queues, and 64 entries enough.")
	s.table("`gro_flows`", "segments out of order at TCP, per packet", "most flows active at once")
	var o outcome
	for _, flows := range []int{16, 64, 96, 256} {
		o = s.reproduce(3, "juggler-reorder", jugglerOnly("self-tuned"), set("traffic.connections=256", fmt.Sprint("host.gro_flows=", flows)))
		s.row(fmt.Sprint(flows),
			jugglerBoth(func(r string) string { return jugglerOutOfOrder(o, jugglerVariant("self-tuned", r)).percent() }),
			jugglerBoth(func(r string) string {
				return o.of(jugglerVariant("self-tuned", r), func(r *measure.Result) float64 { return r.GRO.PeakActiveFlows }).String()
			}))
	}
	s.text("The last row is %s.", o.command)
}

// jugglerTuning is what one setting of the timeout gave.
type jugglerTuning struct {
	variant   string
	bulk, rpc outcome
}

func jugglerTune(s *study, variant string, tau int, timeout ...option) jugglerTuning {
	options := append([]option{jugglerOnly(variant), jugglerTau(tau)}, timeout...)
	t := jugglerTuning{variant: variant, bulk: s.reproduce(3, "juggler-reorder", options...)}
	if tau > 1000 {
		// The loss rate would hold so long a path below the load.
		options = append(options, set("traffic.rpc.rate=25Mbps", "duration=20s"))
	}
	t.rpc = s.reproduce(3, "juggler-loss", options...)
	return t
}

func (t jugglerTuning) goodput(recovery string) sample {
	return t.bulk.goodput(jugglerVariant(t.variant, recovery))
}

func (t jugglerTuning) p99(recovery string) sample {
	return t.rpc.p99(jugglerVariant(t.variant, recovery), "rpc")
}

func jugglerSelfTuning(s *study) {
	s.text("### The self-tuned timeout")
	s.text("The same two experiments, against fixed timeouts of τ/2, τ, τ + 175 µs and twice that. " +
		"For goodput the rival is the best of them. For the tail it is the best of those that keep 95%% of that goodput.")
	s.table("τ", "goodput over the best fixed timeout's", "RPC p99 over the best fixed timeout's")
	var tuned jugglerTuning
	for _, tau := range []int{50, 250, 2000} {
		tuned = jugglerTune(s, "self-tuned", tau)
		var fixed []jugglerTuning
		for _, timeout := range []int{tau / 2, tau, jugglerSuited(tau), 2 * jugglerSuited(tau)} {
			fixed = append(fixed, jugglerTune(s, "juggler", tau, jugglerOfo(timeout)))
		}
		goodput := func(r string) string { return tuned.goodput(r).over(jugglerBest(fixed, r).goodput).percent() }
		tail := func(r string) string { return tuned.p99(r).over(jugglerBest(fixed, r).p99).percent() }
		s.row(fmt.Sprint(tau, " µs"), jugglerBoth(goodput), jugglerBoth(tail))
	}
	s.text("The last row's self-tuned runs are %s and %s.", tuned.bulk.command, tuned.rpc.command)
}

func jugglerBest(fixed []jugglerTuning, recovery string) (best struct{ goodput, p99 sample }) {
	for _, t := range fixed {
		if best.goodput == nil || t.goodput(recovery).mean() > best.goodput.mean() {
			best.goodput = t.goodput(recovery)
		}
	}
	slow := func(t jugglerTuning) bool { return t.goodput(recovery).mean() < 0.95*best.goodput.mean() }
	for _, t := range slices.DeleteFunc(slices.Clone(fixed), slow) {
		if best.p99 == nil || t.p99(recovery).mean() < best.p99.mean() {
			best.p99 = t.p99(recovery)
		}
	}
	return best
}

func jugglerBalance(s *study) {
	s.text("### Load balancing (Figure 20)")
	s.text("The p99 of 150-byte RPCs beside 1 MB ones, with `\"dupack\"` only. In the paper, balancing by packet is at least twice as good as ECMP above 50%% load, " +
		"and better than balancing by burst by 30 µs at 75%% and by 250 µs at 90%%.")
	s.table("load", "ECMP", "by burst", "by packet", "ECMP over by packet")
	const ecmp, perBurst, perPacket = "ecmp recovery=dupack", "per-tso recovery=dupack", "per-packet recovery=dupack"
	var o outcome
	for _, load := range []int{50, 75, 90} {
		o = s.reproduce(3, "juggler-balance", only(ecmp, perBurst, perPacket), set(fmt.Sprint("traffic.large.load=", float64(load)/100)))
		p99 := func(variant string) sample { return o.p99(variant, "small") }
		s.row(fmt.Sprint(load, "%"), p99(ecmp).duration(), p99(perBurst).duration(), p99(perPacket).duration(), p99(ecmp).over(p99(perPacket)).in("×"))
	}
	s.text("The last row is %s.", o.command)
}

// jugglerPerPacket draws a priority for each packet, and not for each burst.
var jugglerPerPacket = set("traffic.target.path=spray")

// jugglerOneCore gives receivers the cost that juggler-cpu has.
var jugglerOneCore = set("host.segment_cost=2.9us")

func jugglerGuarantee(s *study) {
	s.text("### Bandwidth guarantee (Figures 1 and 18)")
	s.text("The goodput, in Gbit/s, of one flow of eight on 40 Gbit/s. In the paper it follows the guarantee up to 25 Gbit/s with Juggler, and is far lower without.")
	s.table("guarantee", "a priority for each", "`segment_cost`", "Juggler", "plain GRO", "command")
	row := func(gbps int, unit, cost string, options ...option) {
		o := s.reproduce(3, "juggler-guarantee", append(options, set(fmt.Sprintf("traffic.target.guarantee=%dGbps", gbps)))...)
		rate := func(name string) string {
			return jugglerBoth(func(r string) string { return jugglerTarget(o, jugglerVariant(name, r)).String() })
		}
		s.row(fmt.Sprint(gbps), unit, cost, rate("juggler"), rate("plain"), o.command)
	}
	for _, gbps := range []int{10, 20, 25} {
		row(gbps, "packet", "2.9 µs", jugglerPerPacket, jugglerOneCore)
	}
	row(20, "packet", "none", jugglerPerPacket)
	row(20, "burst", "2.9 µs", jugglerOneCore)
}
