package tunnel

import (
	"cmp"
	"time"
)

// The longest path in use sets the round trip of every flow. Using it gains nothing
// while the shorter ones have room. For BBR it costs most of the bandwidth too, since
// its window follows the shortest round trip that it has seen. So longer paths are
// kept in tiers, and each tier is tried only when those below it are full.

// tierFactors are where the tiers begin, in multiples of the best round trip.
var tierFactors = [...]float64{1.25, 2, 3.5}

// reserve decides whether one tier is in use.
type reserve struct {
	inUse    bool
	since    Time          // of the last change
	filledAt Time          // when the paths in use were last full
	rate     float64       // of the paths in use
	enough   float64       // the rate that filled the shorter paths alone, or 0
	holdFor  time.Duration // grows each time that the tier lowers the rate
	longest  time.Duration // the round trip of its paths, or 0 if it has none
}

// hear takes the rate of all the paths in use, and whether they are full.
func (r *reserve) hear(now Time, rate float64, full bool) {
	r.rate = rate
	if full && !r.inUse {
		r.enough = rate
	}
	if full || r.inUse && rate > r.enough {
		r.filledAt = now
	}
}

// settled reports whether the tier has been in use for long enough to show its effect.
func (r *reserve) settled(now Time) bool { return r.inUse && now.Sub(r.since) > 8*r.longest }

// update starts and ends the tier's use.
func (r *reserve) update(now Time) {
	trial := 32 * r.longest // several times what slow start takes
	harmful := r.settled(now) && r.rate < 0.75*r.enough
	switch {
	case r.longest == 0:
		r.inUse, r.since = false, now
	case !r.inUse:
		if r.filledAt > r.since.Add(r.holdFor) {
			r.inUse, r.since = true, now
		}
	case harmful || now.Sub(max(r.filledAt, r.since)) > trial:
		r.holdFor = min(max(4*r.holdFor, trial), 256*trial)
		if !harmful || r.filledAt.Sub(r.since) > trial {
			r.holdFor = 0
		}
		r.inUse, r.since = false, now
	}
}

// tellReserves passes a rate's feedback to the tiers in use and the next one.
func (e *eman) tellReserves(now Time, congested bool) {
	queue := e.meanQueue
	if !e.sendsData(now) { // the queue in these round trips is the peer's
		queue = 0
	}
	for i := range e.reserves {
		if r := &e.reserves[i]; r.longest != 0 {
			_, rate := e.totals()
			r.hear(now, rate, congested || queue > r.longest/7)
			if !r.settled(now) {
				return
			}
		}
	}
}

// sendsData is false for a peer that is sent little more than acknowledgments.
func (p *peer) sendsData(now Time) bool {
	return p.largeAt != 0 && now.Sub(p.largeAt) < 16*p.exploreAfter()
}

// trimSpare sets aside the tiers above the highest that is in use.
func (p *peer) trimSpare(now Time) {
	var quickest time.Duration // for large packets, if they are what is sent
	for _, path := range p.paths {
		if low := path.rtt.lowestLarge.value(); path.state == pathUp && low != 0 && p.sendsData(now) {
			quickest = min(cmp.Or(quickest, low), low)
		}
	}
	for i := len(p.reserves) - 1; i >= 0; i-- {
		r := &p.reserves[i]
		limit := time.Duration(tierFactors[i]*float64(cmp.Or(quickest, p.baseRTT))) + 2*p.config.Jitter
		r.longest = 0
		for _, path := range p.paths {
			if rtt := p.idleRTT(path, quickest); path.state == pathUp && rtt > limit {
				r.longest = max(r.longest, rtt)
			}
		}
		r.update(now)
		if r.inUse {
			return
		}
		for _, path := range p.paths {
			if path.state == pathUp && p.idleRTT(path, quickest) > limit {
				path.state = pathSpare
			}
		}
	}
}

// idleRTT is a path's round trip without queues: for large packets, unless quickest,
// the best path's for them, is 0.
func (p *peer) idleRTT(path *path, quickest time.Duration) time.Duration {
	if quickest == 0 {
		return path.rtt.base()
	}
	return cmp.Or(path.rtt.lowestLarge.value(), path.rtt.base()+quickest-p.baseRTT)
}
