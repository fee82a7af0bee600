package plb

import (
	"time"

	"github.com/repath-net/repath/cc"
)

const (
	// What a mark and a recent loss add to a label's cost, in base RTTs.
	markCost, lossCost = 0.5, 0.25

	// lossMemory is the count of delivered segments over which a loss fades.
	lossMemory = 32

	// A label is taken to be on a long path after so many late samples in a row
	// that are this close to its least.
	lateSamples = 4
	steadyRTT   = 15 * time.Microsecond
)

// gauge splits each label's RTT into the length of its path and a queue, and
// keeps the means over about a window of data.
type gauge struct {
	shortest time.Duration // 0 before the first sample
	peak     time.Duration // the longest queue of late
	overflow time.Duration // the queue at which data was last dropped, or 0

	base, rtt, queue, cost float64 // in nanoseconds
	shortQueue             float64 // on the paths that count as shortest
	marked                 float64
}

// follow moves a mean towards a value by a weight of at most 1.
func follow(mean *float64, value, weight float64) { *mean += (value - *mean) * min(weight, 1) }

func (g *gauge) start(rtt time.Duration) {
	if g.shortest == 0 {
		g.shortest, g.base, g.rtt = rtt, float64(rtt), float64(rtt)
	}
}

func (g *gauge) meanRTT() time.Duration { return time.Duration(g.rtt) }

func (g *gauge) baseOf(e *entry) time.Duration { return g.shortest + e.detour }

// excess is by how many usual round trips a label's last queue was longer than one.
func (g *gauge) excess(e *entry) float64 {
	return max(float64(e.rtt-g.baseOf(e))/max(g.shortQueue+float64(g.shortest), 1)-1, 0)
}

// onDelivered returns the queue that the data met, and what its label costs.
func (g *gauge) onDelivered(e *entry, o *Outcome, weight float64) (queue time.Duration, cost float64) {
	g.start(o.RTT)
	g.shortest = min(g.shortest, o.RTT)
	g.learnDetour(e, o.RTT)
	queue = o.RTT - g.baseOf(e)
	g.peak = max(g.peak, queue)
	follow(&g.base, float64(g.baseOf(e)), weight)
	follow(&g.rtt, float64(o.RTT), weight)
	// One very slow path must not pass for a queue on all.
	follow(&g.queue, min(float64(queue), 2*g.queue+float64(g.shortest)), 2*weight)
	if e.detour == 0 {
		follow(&g.shortQueue, min(float64(queue), 2*g.shortQueue+float64(g.shortest)), weight)
	}

	// A long path costs a little, so that it is left alone while the others have room.
	cost = float64(queue+min(e.detour/32, g.shortest/8)) + lossCost*float64(e.lossy)*g.base
	var marked float64
	if o.Marked {
		marked, cost = 1, cost+markCost*g.base
	}
	follow(&g.marked, marked, 2*weight)
	follow(&g.cost, cost, weight)
	return queue, cost
}

// learnDetour decides how much longer than the shortest a label's path is. To go
// by its least RTT would build each standing queue into the next label's length.
// So a path counts as the shortest until it stays late, and steadily so, with our
// load taken off it.
func (g *gauge) learnDetour(e *entry, rtt time.Duration) {
	if e.leastRTT == 0 || rtt < e.leastRTT {
		e.leastRTT = rtt
	}
	usual := 1.25 * max(g.queue, g.shortQueue)
	e.late = min(e.late+1, lateSamples)
	if e.load() > 0 || float64(rtt-g.baseOf(e)) <= usual || rtt-e.leastRTT > e.leastRTT/32+steadyRTT {
		e.late = 0
	}
	if e.late == lateSamples && float64(e.leastRTT-g.baseOf(e)) > usual {
		e.detour, e.late = e.leastRTT-g.shortest, 0
	}
	e.detour = min(e.detour, rtt-g.shortest)
}

// onLost tells a full buffer, which drops where the queue is longest, from a faulty link.
func (g *gauge) onLost(e *entry, silent bool) {
	if queue := e.rtt - g.baseOf(e); !silent && e.leastRTT != 0 && queue >= g.peak*3/4 && queue > g.shortest/16 {
		g.overflow = max(g.peak, queue)
	} else {
		e.lossy = 1
	}
}

func (g *gauge) endRound() {
	g.peak -= g.peak / 16
	g.overflow += g.overflow / 64
	if g.overflow > 8*g.shortest {
		g.overflow = 0
	}
}

func (g *gauge) paths() cc.Paths {
	return cc.Paths{
		Shortest: g.shortest, Detour: max(time.Duration(g.base)-g.shortest, 0), Queue: time.Duration(g.queue),
		Overflow: g.overflow, Marked: g.marked,
	}
}
