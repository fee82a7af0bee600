package main

import "testing"

func qdapsP99(o outcome, variant string) sample { return o.p99(variant, qdapsTraffic) }

func TestQDAPSBalancesWithoutReordering(t *testing.T) {
	o := shortStudy(t).run("qdaps-basic", qdapsFour, set("duration=100ms"))
	for _, rival := range qdapsRivals {
		atMost(t, "the change in mean time from "+rival, qdapsGain(o, qdapsMean, rival), -0.25)
	}
	atLeast(t, "the share that spraying reorders", qdapsReordered(o, "rps"), 0.3)
	atMost(t, "the share that QDAPS reorders", qdapsReordered(o, "qdaps"), 0.005)
	atLeast(t, "spraying's duplicate ACKs for each packet", qdapsDupAcks(o, "rps"), 0.2)
}

func TestQDAPSWithRealWorkloads(t *testing.T) {
	for name, short := range map[string]option{
		"qdaps-two-racks":   set("duration=200ms", "warmup=0s", "drain=50ms"),
		"qdaps-data-mining": set("duration=200ms", "drain=50ms", "traffic.load=6"), // to fill the links so soon
	} {
		o := shortStudy(t).run(name, only("ecmp", "qdaps"), short)
		atMost(t, name+": the change in short flows' p99 from ECMP", qdapsGain(o, qdapsShortP99, "ecmp"), -0.25)
	}
}

func TestQDAPSAvoidsASlowLink(t *testing.T) {
	o := shortStudy(t).run("qdaps-slow-link", qdapsFour, set("duration=40ms"))
	for _, rival := range qdapsRivals {
		atMost(t, "the change in p99 from "+rival, qdapsGain(o, qdapsP99, rival), -0.5)
	}
}

func TestQDAPSStarSeesALongPath(t *testing.T) {
	o := shortStudy(t).run("qdaps-long-path", only("qdaps", "qdaps-star"))
	atMost(t, "mean time of QDAPS* over QDAPS", qdapsMean(o, "qdaps-star").over(qdapsMean(o, "qdaps")), 0.97)
	atMost(t, "reordering by QDAPS* over QDAPS", qdapsReordered(o, "qdaps-star").over(qdapsReordered(o, "qdaps")), 0.5)
}

// The cause of the gap to the paper on eight leaves.
func TestQDAPSCannotSeeQueuesAtTheSpines(t *testing.T) {
	short := set("duration=40ms", "warmup=0s", "drain=0s", "fabric.leaves=4", "traffic.size=1MB")
	shared := shortStudy(t).run("qdaps-web-search", only("qdaps"), short)
	apart := shortStudy(t).run("qdaps-web-search", only("qdaps"), short, set("traffic.from=0-63", "traffic.to=64-127", "traffic.pairing=one-to-one"))
	atLeast(t, "the share reordered when leaves share the spines' ports", qdapsReordered(shared, "qdaps"), 0.01)
	atMost(t, "the share reordered when they do not", qdapsReordered(apart, "qdaps"), 0.002)
}
