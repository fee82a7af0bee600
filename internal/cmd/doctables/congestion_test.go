package main

import "testing"

func TestControllersShareABottleneck(t *testing.T) {
	short := set("duration=80ms", "warmup=40ms")
	o := shortStudy(t).run("cc-bottleneck", short, only("bbr", "bbr-ecn", "dctcp", "swift", "bbr-swift", "cubic"))
	for v, jain := range map[string]float64{"bbr": 0.9, "bbr-ecn": 0.9, "bbr-swift": 0.9, "dctcp": 0.95, "swift": 0.95} {
		atLeast(t, v+": utilisation", congestionUtilisation(o, v), 0.95)
		atLeast(t, v+": Jain index", congestionJain(o, v), jain)
		atMost(t, v+": share of CUBIC's queue", congestionQueue(o, v).over(congestionQueue(o, "cubic")), 1.0/3)
	}
}

// With no target given, a late starter takes the queue for part of the path.
func TestLateStartersGetTheirShare(t *testing.T) {
	variants := []string{"bbr", "bbr-ecn", "swift", "bbr-swift"}
	o := shortStudy(t).run("cc-bottleneck", congestionLateStarts, set("duration=120ms", "warmup=70ms", "host.target_delay=0s"), only(variants...))
	for _, v := range variants {
		atLeast(t, v+": utilisation", congestionUtilisation(o, v), 0.95)
		atLeast(t, v+": Jain index", congestionJain(o, v), 0.95)
		atMost(t, v+": queue in KB", congestionQueue(o, v), 150)
	}
}

func TestSwiftCarriesAThousandToOne(t *testing.T) {
	const v = "cc=swift"
	o := shortStudy(t).run("cc-incast", set("duration=100ms", "warmup=70ms"), only(v))
	atLeast(t, "utilisation", congestionUtilisation(o, v), 0.9)
	atMost(t, "loss", congestionLoss(o, v), 0)
}

func TestBBRHoldsALossyPath(t *testing.T) {
	const v = "cc=bbr"
	atLeast(t, "utilisation", congestionUtilisation(shortStudy(t).run("cc-lossy", only(v)), v), 0.8)
}

func TestBBRFillsPathsThatSwitchesSprayOver(t *testing.T) {
	variants := []string{"juggler recovery=rack", "self-tuned recovery=rack"}
	for _, seed := range []string{"seed=1", "seed=2", "seed=4"} {
		o := shortStudy(t).run("juggler-reorder", set("host.cc=bbr", "host.path=default", seed), only(variants...))
		for _, v := range variants {
			atLeast(t, v+": Gbit/s of 9.5", o.goodput(v), 7.5)
		}
	}
}
