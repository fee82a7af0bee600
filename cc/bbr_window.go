package cc

// BBR needs a queueWindow in two cases.
//
// Under spraying it takes BBR's place. The rate then depends on how well the data
// is shared out, which the path policy learns only from queues.
//
// On one short path that does not mark, it bounds BBR's window. BBR flows keep a
// queue there, which a late starter takes for the length of the path, so that it
// starves the others. Where switches spray over unequal paths, the RTT tells of no queue.

func (b *bbr) Window() Bytes {
	switch w := b.window; {
	case w == nil:
		return b.cwnd
	case w.sprayed:
		return w.limit(Bytes(b.mss))
	default:
		return min(b.cwnd, w.limit(Bytes(b.mss)))
	}
}

func (b *bbr) PacingRate() Rate {
	if w := b.window; w != nil && w.sprayed {
		return w.pacingRate()
	}
	return b.pacingRate
}

// updateQueueWindow starts, feeds and ends the window. BBR's model is kept up meanwhile.
func (b *bbr) updateQueueWindow(a *Ack) {
	sprayed := a.Paths.Uneven
	bounded := b.rtt.min <= shortPath && b.full.reached && b.queue.kind == inferredMarks && b.queue.markedLately == 0 &&
		b.detour.get() == 0
	if w := b.window; w != nil && (w.sprayed != sprayed || !sprayed && !bounded) {
		b.window = nil
		if w.sprayed { // what bounded the model was the state of other paths
			b.inflightLongterm = unbounded
			b.resetShortTermModel()
		}
	}
	if b.window == nil && (sprayed || bounded && !a.Sample.AppLimited) {
		b.window = &queueWindow{window: float64(b.cwnd), growth: firstGrowth, sprayed: sprayed}
		if b.full.reached {
			b.window.window, b.window.growth = float64(min(b.cwnd, max(2*a.PriorInFlight, Bytes(b.initialCwnd)))), steadyGrowth
		}
	}
	switch w := b.window; {
	case w == nil:
	case sprayed:
		w.onAck(a, a.Paths, b.jitter)
	default:
		w.window = min(w.window, 1.25*float64(b.cwnd)) // a bound far above would take long to bite
		w.onAck(a, w.onePath.measure(a, b.pathRTT(), b.maxBW.get()), b.jitter)
	}
}
