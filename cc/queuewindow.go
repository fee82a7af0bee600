package cc

import (
	"math"
	"time"
)

const (
	// The target for the queue, in base RTTs, is baseTarget + smallWindowTarget/√window.
	// A small window aims higher, which evens out flows that share a link.
	baseTarget, smallWindowTarget, mostTarget = 0.4, 4, 2.5

	// One path needs only this share of that, since no queues have to be compared.
	// There it grows by more segments in a round, so that flows whose least RTTs
	// differ a little still get like shares.
	onePathTarget, onePathSegments = 0.35, 2

	// Slow paths need a queue of some packets, however short their RTT. What a full
	// segment takes beyond the handshake's RTT is its transmission, and counts so often.
	transmissionTarget = 1.5

	// On one path, a full segment may take so many transmissions at its rate longer than the handshake.
	slowLinks = 4

	// coalescing is what the interrupt moderation of two NICs adds to the mean RTT.
	coalescing = 10 * time.Microsecond

	// Each round, the window gives up this part of the data in the queue beyond the
	// target, or of the marked share beyond fullMarkShare. Fewer marks mean that only
	// some paths are full.
	queueCut, fullMarkShare = 0.5, 0.5

	// With no queue, it grows by this share of itself in a round. A new connection
	// starts higher, and comes down to that by youthFade each round.
	steadyGrowth, firstGrowth, youthFade = 0.25, 2, 0.8

	// It also grows by a segment each round, and by so many more for each unit of
	// youth, so that flows which start together end together. That fades as the queue
	// nears so many targets.
	youthSegments, youthTargets = 16, 2.5

	// standingRounds outlast the first dips of a late starter.
	standingRounds = 80
)

// queueWindow keeps a short queue, on one path or on the average of many, as
// Ultra Ethernet's NSCC does.
type queueWindow struct {
	window, growth float64
	floor          float64 // for the losses of data that left before cutAt was delivered
	cutAt          Bytes
	rtt, target    time.Duration
	onePath        onePathGauge
	foreign        foreignQueue
	dip            jointDip
	sprayed        bool
}

func (w *queueWindow) limit(mss Bytes) Bytes {
	if w.dip.phase != noDip {
		return 2 * mss
	}
	return Bytes(w.window)
}

// firstDip is late for a spray, so that a short transfer has none. On one path the
// window starts only after BBR's Startup.
func (w *queueWindow) firstDip() uint16 {
	if w.sprayed {
		return 4 * firstDip
	}
	return firstDip
}

func (w *queueWindow) onAck(a *Ack, p Paths, jitter time.Duration) {
	mss := float64(a.MSS)
	w.rtt = p.Shortest + p.Detour + p.Queue
	if w.dip.update(a, &p, w.target, w.firstDip()) {
		return
	}
	w.foreign.discount(a, &p, w.target, w.window < 2.5*mss)
	w.target = scale(p.Shortest, min(baseTarget+smallWindowTarget/math.Sqrt(w.window/mss), mostTarget))
	segments := 1.0
	if w.sprayed {
		w.target += scale(max(p.Shortest-w.foreign.length-a.MinRTT-coalescing, 0), transmissionTarget)
	} else {
		w.target, segments = scale(w.target, onePathTarget), onePathSegments
	}
	if p.Overflow != 0 {
		w.target = min(w.target, p.Overflow/2)
	}
	w.target += coalescing + 4*jitter

	change := -queueCut * max(float64(p.Queue-w.target)/float64(w.rtt), p.Marked-fullMarkShare)
	if room := min(1-float64(p.Queue)/float64(w.target), 1-p.Marked/fullMarkShare); room > 0 {
		change = min(w.growth*room, 1)
	}
	if a.RoundStart {
		w.growth = max(w.growth*youthFade, steadyGrowth)
	}
	youth := (w.growth - steadyGrowth) * clamp(youthTargets-float64(p.Queue)/float64(w.target), 0, 1)
	change += min((segments+youthSegments*youth)*mss/w.window, (w.growth+steadyGrowth)/2)
	if change < 0 || float64(a.PriorInFlight) > w.window/2 {
		w.add(change*float64(a.Delivered), a.MSS)
	}
}

// onLoss takes off twice what was lost, but no more than half for one flight.
func (w *queueWindow) onLoss(l *Loss, mss Bytes) {
	if l.PriorDelivered >= w.cutAt {
		w.cutAt, w.floor = l.TotalDelivered+1, w.window/2
	}
	w.growth = steadyGrowth
	w.add(-clamp(w.window-w.floor, 0, 2*float64(l.Bytes)), mss)
}

func (w *queueWindow) add(bytes float64, mss Bytes) {
	w.window = clamp(w.window+bytes, float64(2*mss), float64(maxWindow))
}

func (w *queueWindow) pacingRate() Rate { return rateOf(Bytes((1.25+w.growth)*w.window), w.rtt) }

// onePathGauge takes the least RTT of this round and the last for that with the
// standing queue, since a host's delays come and go.
type onePathGauge struct{ least, previous, floor time.Duration }

func (g *onePathGauge) measure(a *Ack, shortest time.Duration, rate Rate) Paths {
	if a.RoundStart && g.least != 0 {
		g.previous, g.least = g.least, 0
	}
	if a.RTT > 0 && (g.least == 0 || a.RTT < g.least) {
		g.least = a.RTT
	}
	// The first flow's handshake saw a shorter path than any of the others will. What
	// each finds in the dips is more alike.
	if a.RTT > 0 && a.Delivered >= a.MSS && (g.floor == 0 || a.RTT < g.floor) {
		g.floor = a.RTT
	}
	shortest = clamp(g.floor, shortest, shortest+shortest/4+min(rate.Time(slowLinks*a.MSS), shortPath))
	rtt := g.previous
	if g.least != 0 {
		rtt = min(rtt, g.least)
	}
	return Paths{Shortest: shortest, Queue: max(rtt-shortest, 0)}
}

// foreignQueue is one that outlasts every cut and dip. It is that of a sender who
// ignores delay, and to go on yielding would be to starve.
type foreignQueue struct {
	length   time.Duration
	standing time.Duration // the least queue of the rounds that are counted
	rounds   uint8         // in a row with a long queue
	lossy    bool          // data was lost in them
}

// discount counts the foreign queue as part of the paths' length.
func (f *foreignQueue) discount(a *Ack, p *Paths, target time.Duration, squeezed bool) {
	f.length, f.standing, f.lossy = min(f.length, p.Queue), min(f.standing, p.Queue), f.lossy || a.Lost > 0
	if f.length < target/2 {
		f.length = 0
	}
	if a.RoundStart {
		f.rounds++
		if f.rounds == standingRounds && (f.lossy || squeezed) {
			f.length = f.standing
		}
		if f.rounds == standingRounds || f.standing-f.length < target {
			f.rounds, f.lossy, f.standing = 0, false, p.Queue
		}
	}
	p.Shortest, p.Queue = p.Shortest+f.length, p.Queue-f.length
}
