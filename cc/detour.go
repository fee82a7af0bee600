package cc

import "time"

const (
	// A detour is believed after so many signs of it, none more than signRounds apart.
	detourSigns, signRounds = 4, 64

	// Only a flight of up to so many segments can take the short path all at once.
	smallFlight = 32
)

// detour finds the longest path of a flow whose packets switches spray over paths
// of different lengths. The flow needs a window for that path, and the least RTT
// tells only of the shortest.
//
// The sign is an RTT that doubles from one sample to the next with no queue to
// explain it: the data was overtaken or, where the receiver hides reordering, the
// path had just been empty and the flight has not grown.
type detour struct {
	found            Time
	lastAt           Time
	rtt, least, last float32 // in nanoseconds: of the detour, of its signs so far, of the last sample
	lastFlight       int32
	signs, rounds    uint8
}

func (d *detour) get() time.Duration {
	if d == nil {
		return 0
	}
	return time.Duration(d.rtt)
}

func (b *bbr) updateDetour(a *Ack) {
	// Among labels the RTT jumps anyway, but a window that this has squeezed still needs the answer.
	if a.Paths.Uneven && a.Sample.TxInFlight > smallFlight/2*a.MSS || b.rtt.min > shortPath {
		return
	}
	if b.detour == nil {
		b.detour = new(detour)
	}
	if b.detour.update(a, b.pathRTT()) {
		b.restartStartup()
	}
}

// update takes a sample and reports whether a longer path was found.
func (d *detour) update(a *Ack, known time.Duration) bool {
	if d.rtt != 0 && a.Now.Sub(d.found) > minRTTFilterLen {
		d.rtt = 0
	}
	if a.RoundStart && d.signs > 0 {
		d.rounds++
		if d.rounds > signRounds {
			d.signs = 0
		}
	}
	if a.RTT == 0 {
		return false
	}
	last, gap := time.Duration(d.last), a.Now.Sub(d.lastAt)
	growth := max(1, float64(a.Sample.TxInFlight)/float64(max(d.lastFlight, 1)))
	d.last, d.lastAt, d.lastFlight = float32(a.RTT), a.Now, int32(a.Sample.TxInFlight)
	jumped := last > 0 && a.RTT > 2*last+coalescing && a.RTT <= shortPath && d.last > 1.25*d.rtt
	overtaken := a.RTT > last+gap+last/2
	flight := a.Sample.TxInFlight
	hidden := !a.Sample.AppLimited &&
		(flight <= bbrMinPipeCwnd*a.MSS || flight <= smallFlight*a.MSS && last < 2*known && a.RTT > scale(last, 2*growth))
	if !jumped || !overtaken && !hidden {
		return false
	}
	if d.signs == 0 || d.last < d.least {
		d.least = d.last
	}
	d.signs, d.rounds = d.signs+1, 0
	if d.signs < detourSigns {
		return false
	}
	d.rtt, d.found, d.signs = d.least, a.Now, 0
	return true
}
