package main

import "testing"

func TestEMANFillsUnequalPaths(t *testing.T) {
	o := shortStudy(t).run("eman-asymmetric", set("duration=60ms", "warmup=30ms"))
	atLeast(t, "EMAN's rate", emanCarried(o, "eman", 2), 8.8)
	atLeast(t, "its split", emanSplit(o), 1.9)
	atMost(t, "its split", emanSplit(o), 2.1)
	for _, baseline := range []string{"ecmp", "clove", "hermes"} {
		atLeast(t, baseline+"'s rate", emanCarried(o, baseline, 2), 2.8)
		atMost(t, baseline+"'s rate", emanCarried(o, baseline, 2), 7)
	}
}

func TestEMANSharesWithACompetitor(t *testing.T) {
	o := shortStudy(t).run("eman-competition", set("duration=70ms"), only("eman"))
	atLeast(t, "the rate of both", emanCarried(o, "eman", 4), 54)
}

func TestEMANTakesBandwidthBack(t *testing.T) {
	o := shortStudy(t).run("eman-dynamics", set("duration=80ms", "traffic.f2.start=1ms", "traffic.f2.stop=50ms"))
	atLeast(t, "the time to recover", emanRecovery(o, 50), 2) // the competitor did take some
	atMost(t, "the time to recover", emanRecovery(o, 50), 30)
}

func TestEMANHardestCases(t *testing.T) {
	o := shortStudy(t).run("eman-cases", set("duration=130ms"), only(
		"eman l0s0.rate=40Gbps l0s1.rate=40Gbps l1s0.rate=10Gbps l1s1.rate=40Gbps l2s0.rate=40Gbps l2s1.rate=10Gbps",
		"eman l0s0.rate=10Gbps l0s1.rate=40Gbps l1s0.rate=10Gbps l1s1.rate=40Gbps l2s0.rate=10Gbps l2s1.rate=40Gbps"))
	_, worst := emanCases(o)
	atLeast(t, "the share of the maximum flow", worst, 0.85)
}

func TestEMANShortensWebSearchFlows(t *testing.T) {
	o := shortStudy(t).run("eman-web-search", set("duration=25ms", "warmup=5ms"),
		only("eman load=0.7", "ecmp load=0.7", "clove load=0.7", "hermes load=0.7"))
	atMost(t, "the change from ECMP", emanGain(o, "ecmp", "0.7"), -0.17)
	atMost(t, "the change from Clove", emanGain(o, "clove", "0.7"), 0)
	atMost(t, "the change from Hermes", emanGain(o, "hermes", "0.7"), 0)
}

func emanGain(o outcome, baseline, load string) sample {
	return o.meanTime("eman load="+load, "search").changeFrom(o.meanTime(baseline+" load="+load, "search"))
}

// The cause of most of the paper's lead on Clove.
func TestCloveByPacketNeedsAHostThatToleratesReordering(t *testing.T) {
	s, short := shortStudy(t), set("duration=80ms")
	modern := s.run("eman-competition", only("clove"), short, emanByPacket)
	older := s.run("eman-competition", only("clove"), short, emanByPacket, emanOlderHost)
	atMost(t, "its rate without Juggler or RACK, over that with", emanCarried(older, "clove", 4).over(emanCarried(modern, "clove", 4)), 0.8)
}

// The flow starts on the fast path, and congests it at the end of slow start.
func TestHermesMovesAFastFlowOnlyWithoutItsLimit(t *testing.T) {
	onSlowPath := func(options ...option) sample {
		o := shortStudy(t).run("eman-asymmetric", append(options, only("hermes"), set("duration=60ms"))...)
		return emanCarried(o, "hermes", 1)
	}
	atMost(t, "the rate on the slow path", onSlowPath(), 0.1)
	atLeast(t, "the same with no limit", onSlowPath(set("host.tunnel_line_rate=1Tbps")), 2.5)
}
