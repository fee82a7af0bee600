package main

import (
	"slices"

	"github.com/repath-net/repath/internal/experiment/measure"
)

func init() { register("qdaps", resultsPage, qdapsSection) }

const qdapsTraffic = "flows"

var (
	qdapsRivals = []string{"ecmp", "letflow", "rps"}
	qdapsFour   = only("ecmp", "letflow", "rps", "qdaps")
)

func qdapsMean(o outcome, variant string) sample { return o.meanTime(variant, qdapsTraffic) }

// qdapsShortP99 is of the flows below 100 KB.
func qdapsShortP99(o outcome, variant string) sample {
	return o.ofTraffic(variant, qdapsTraffic, func(t *measure.TrafficResult) float64 { return timed(t.Classes[0].P99Us) })
}

func qdapsReordered(o outcome, variant string) sample {
	return o.of(variant, func(r *measure.Result) float64 { return r.Reordered / r.DataPackets })
}

func qdapsDupAcks(o outcome, variant string) sample {
	return o.of(variant, func(r *measure.Result) float64 { return r.DupAcks / r.DataPackets })
}

// qdapsGain is the change in a figure from a rival to QDAPS.
func qdapsGain(o outcome, figure func(outcome, string) sample, rival string) sample {
	return figure(o, "qdaps").changeFrom(figure(o, rival))
}

// qdapsModernHost paces, delays its ACKs, finds losses by time and undoes needless cuts.
var qdapsModernHost = set("host.pacing=true", "host.ack_delay=2ms", "host.recovery=rack", "host.undo=true")

// qdapsCase is a run, with what the paper reports for it against each rival.
type qdapsCase struct {
	name string
	outcome
	paperMean, paperP99 string
}

func qdapsSection(s *study) {
	basic := qdapsCase{name: "50–200 KB, 4 paths", outcome: s.reproduce(5, "qdaps-basic")}
	slow := qdapsCase{"50–200 KB, one link of 8 at a fifth", s.reproduce(5, "qdaps-slow-link"), "", "−80% from ECMP and −70% from spraying, for all flows"}
	long := qdapsCase{name: "50–500 KB, one path of 4 three times as long", outcome: s.reproduce(5, "qdaps-long-path")}
	fabric := qdapsCase{"web search, 8 leaves", s.reproduce(3, "qdaps-web-search", qdapsFour), "−50, −30, −40%", "−90, −80, −15%"}
	racks := qdapsCase{name: "web search, 2 leaves", outcome: s.reproduce(5, "qdaps-two-racks", qdapsFour)}
	cases := []qdapsCase{
		fabric, racks,
		{name: "… with a modern host", outcome: s.reproduce(3, "qdaps-two-racks", qdapsFour, qdapsModernHost)},
		basic,
		{name: "… with a modern host", outcome: s.reproduce(5, "qdaps-basic", qdapsFour, qdapsModernHost)},
		slow,
	}

	s.text("### Mean completion time\n\nThe change from each rival to QDAPS, at a load of 0.8.")
	s.table("experiment", "QDAPS", "from ECMP", "from LetFlow", "from spraying", "paper, in that order", "command")
	for _, c := range cases {
		s.row(append(c.cells(qdapsMean), c.paperMean, c.command)...)
	}
	tolerant := s.reproduce(3, "qdaps-web-search", only("qdaps"), set("host.recovery=rack", "host.undo=true"))
	row := []string{"web search, 8 leaves, with RACK and undo for QDAPS alone", qdapsMean(tolerant, "qdaps").duration()}
	for _, rival := range qdapsRivals {
		row = append(row, qdapsMean(tolerant, "qdaps").changeFrom(qdapsMean(fabric.outcome, rival)).percent())
	}
	s.row(append(row, "", tolerant.command)...)

	s.text("### The 99th percentile of flows below 100 KB\n\nFrom the same runs.")
	s.table("experiment", "QDAPS", "from ECMP", "from LetFlow", "from spraying", "paper")
	for _, c := range cases {
		s.row(append(c.cells(qdapsShortP99), c.paperP99)...)
	}

	s.text("### Reordering\n\nThe share of data packets that arrive out of order. With four equal paths the paper has spraying reorder about 40%%, and QDAPS few.")
	s.table("experiment", "LetFlow", "spraying", "QDAPS")
	for _, c := range []qdapsCase{fabric, racks, basic, slow, long} {
		s.row(c.name, qdapsReordered(c.outcome, "letflow").percent(), qdapsReordered(c.outcome, "rps").percent(), qdapsReordered(c.outcome, "qdaps").percent())
	}
	s.text("On 8 leaves, each carries %s under QDAPS while it is measured. A load of 0.8 is 6.1 Gbit/s in the long run.", fabric.goodput("qdaps").times(1.0/8).in(" Gbit/s"))

	s.text("### QDAPS* on a long path\n\nThe change in mean completion time from each scheme to QDAPS*, by %s.", long.command)
	s.table("", "from ECMP", "from LetFlow", "from spraying", "from QDAPS")
	s.row("paper", "up to −35%", "up to −15%", "up to −60%", "lower")
	row = []string{"repath"}
	for _, v := range slices.Concat(qdapsRivals, []string{"qdaps"}) {
		row = append(row, qdapsMean(long.outcome, "qdaps-star").changeFrom(qdapsMean(long.outcome, v)).percent())
	}
	s.row(row...)
}

func (c qdapsCase) cells(figure func(outcome, string) sample) []string {
	cells := []string{c.name, figure(c.outcome, "qdaps").duration()}
	for _, rival := range qdapsRivals {
		cells = append(cells, qdapsGain(c.outcome, figure, rival).percent())
	}
	return cells
}
