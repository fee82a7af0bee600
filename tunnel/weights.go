package tunnel

import (
	"cmp"
	"time"
)

// Weights follow §III-C: a congested path's is its rate, and a probe finds the
// rest. Where the network marks, a wrong weight costs a few marks, so they move
// in leaps. Elsewhere it costs packets, so they move in steps.

func (e *eman) feedback(now Time, path *path, f feedback) {
	if f.flags&flagStatus != 0 {
		return
	}
	if f.flags&flagProbeRate != 0 {
		if path.probeOpen && f.tag == path.probeID {
			path.probeOpen = false
			e.raise(path, f.rate())
		}
		return
	}
	if f.flags&flagCongested != 0 && f.tag == tagLoss && path.outage {
		path.outage = false
		return
	}
	path.delivers, path.roomy = f.rate(), true
	e.tellReserves(now, f.flags&flagCongested != 0)
	switch {
	case f.flags&flagCongested != 0:
		e.byMarks = f.tag != tagLoss
		before := path.weight
		e.congested(now, path)
		if !e.byMarks {
			e.judgeLoss(now, path, cmp.Or(before, path.weight))
		}
	case e.measured && path.suspect():
	case e.measured && !e.byMarks && e.level(now, path):
	case e.queued(path):
		e.congested(now, path)
	case e.measured:
		path.weight = max(path.weight, path.delivers)
	}
}

// level moves a weight so that the path's queue comes level with the others',
// which keeps all of them busy. It reports false if there are no queues to go by.
func (e *eman) level(now Time, path *path) bool {
	const mostChange = 0.25
	var weight, delay float64
	for _, other := range e.usable {
		weight += float64(other.weight)
		delay += float64(float64(other.weight) * float64(other.rtt.queue()))
	}
	mean, own, least := time.Duration(delay/max(weight, 1)), path.rtt.queue(), e.leastQueue(path)/2
	if max(mean, own) < least {
		return false
	}
	if own >= least {
		e.noteFull(now, path)
	}
	// At this rate the difference would be gone in two feedbacks. Bursts make each
	// measured rate noisy, so the weight averages eight; backOff is the quick response.
	change := float64(mean-own) / float64(2*max(e.rateSpan(), path.rtt.smooth))
	rate := float64(float64(path.delivers) * (1 + min(max(change, -mostChange), mostChange)))
	path.weight = weightOf((float64(7*path.weight) + rate) / 8)
	return true
}

// totals returns the sums of the weights and of the rates of the paths in use.
// A path whose rate is not known yet is taken to be like the rest.
func (e *eman) totals() (weight, rate float64) {
	var known float64
	for _, path := range e.usable {
		w := float64(max(path.weight, 1))
		weight += w
		if path.delivers != 0 {
			known, rate = known+w, rate+float64(path.delivers)
		}
	}
	return weight, rate * weight / max(known, 1)
}

func (e *eman) congested(now Time, path *path) {
	// The weights of paths that have had room say little, and the higher they are,
	// the more of its share this one loses at once.
	lead := 1.25
	if e.byMarks {
		lead = 4
	}
	if weight, rate := e.totals(); !e.measured || rate > 0 && weight > lead*rate {
		for _, other := range e.paths {
			other.weight = weightOf(float64(max(other.weight, 1)) * lead * rate / weight)
			if !e.measured {
				other.exploreFrom = now
			}
		}
	}
	e.measured, path.weight = true, path.delivers
	e.noteFull(now, path)
}

// noteFull starts a path's exploration afresh.
func (e *eman) noteFull(now Time, path *path) {
	e.congestedAt, path.exploreFrom = now, now
	path.probeOpen, path.roomy, path.raises = false, false, 0
}

func weightOf(rate float64) Rate {
	const least, most = 1e3, 1e13
	return Rate(min(max(rate, least), most))
}

// raise moves a weight towards the rate of a probe, which a token bucket may
// have flattered: by a quarter at first, and faster while no congestion follows.
func (e *eman) raise(path *path, probed Rate) {
	leaps, steps := [...]float64{1.25, 2, 4, 8, 16}, [...]float64{1.25, 1.25, 1.5, 2, 2}
	weight, rate := e.totals()
	own, mean := float64(path.weight), weight/float64(len(e.usable))
	limit := own * leaps[path.raises]
	if !e.byMarks {
		step := own * steps[path.raises]
		if !path.needed {
			step = min(step, mean)
		}
		limit = max(step, min(limit, mean/4))
	}
	// A weight far above all that is sent would only starve the other paths.
	if raised := min(probed, weightOf(min(limit, 2*rate))); raised > path.weight {
		path.weight, path.raises = raised, min(path.raises+1, len(leaps)-1)
	}
}

// queued reports whether a path has a clearly longer queue than another. Delay
// that all paths share is the hosts' or that of the way back.
func (e *eman) queued(path *path) bool {
	shortest := time.Duration(Never)
	for _, other := range e.usable {
		shortest = min(shortest, other.rtt.queue())
	}
	return path.rtt.queue()-shortest > e.leastQueue(path)
}

// leastQueue is the least delay that is taken for a queue on a path. On a slow
// link, waiting behind one packet is not.
func (e *eman) leastQueue(path *path) time.Duration {
	return max(e.noticeable(), path.rtt.loaded()-path.rtt.base())
}
