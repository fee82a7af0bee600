package tunnel

import (
	"math"
	"math/bits"
	"math/rand/v2"
	"time"

	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/units"
)

// feedbackTable is a receiver's view of the paths from one peer (§III-D).
type feedbackTable struct {
	paths []inboundPath
	last  int    // the index that was found last
	owed  uint64 // a bit for each path with feedback
	due   Time   // not after the oldest feedback must go on its own

	// shuffledUntil is set when a path reorders its own packets, as it does
	// through a switch that sprays. A gap then does not mean loss.
	shuffledUntil Time

	lastAt    Time // of an inner packet, on any path
	resumedAt Time // when the peer last ended a pause
}

type inboundPath struct {
	port      uint16
	index     uint8
	count     uint8 // the sender's, as of the last packet
	carried   bool  // it has brought an inner packet
	timedOut  int   // the reorder buffer's count, as of the last packet
	seq       seq   // the highest
	lastAt    Time  // of an inner packet
	seenAt    Time  // of any packet
	markedAt  Time
	owedSince Time
	detour    recentLow // how much longer it is than the quickest

	window    meter
	congested bool // a mark began the window
	lossy     bool // the window has had a loss
	probe     meter
	probeID   uint8

	// What is yet to be fed back.
	rate, probeRate feedback
	timed           seq
	timedAt         Time // Never once it has been echoed
	packets, marked int
}

// meter measures a rate from the arrival of one packet to that of another.
type meter struct {
	from, to Time
	bytes    Bytes // without the first packet, which was over before from
	packets  int
}

func (m *meter) add(a *arrival) {
	m.packets++
	if m.packets == 1 {
		m.from = a.at
	} else {
		m.bytes += a.size
	}
	m.to = a.at
}

func (m *meter) value() uint32 { return rateValue(units.RateOf(m.bytes, max(m.to.Sub(m.from), 1))) }

// find returns the entry of a source port. A new one takes the place of the
// longest idle if the table is full.
func (t *feedbackTable) find(now Time, port uint16) *inboundPath {
	for i := range t.paths {
		at := t.last + i
		if at >= len(t.paths) {
			at -= len(t.paths)
		}
		if in := &t.paths[at]; in.port == port {
			in.seenAt, t.last = now, at
			return in
		}
	}
	at := len(t.paths)
	if at < maxSourcePorts {
		t.paths = append(t.paths, inboundPath{})
	} else {
		at = 0
		for i := range t.paths {
			if t.paths[i].seenAt < t.paths[at].seenAt {
				at = i
			}
		}
	}
	t.paths[at] = inboundPath{port: port, index: uint8(at), seenAt: now, timedAt: Never}
	return &t.paths[at]
}

// restartIfIdle begins a path's window afresh if the peer has paused or has left the
// path out. A long gap alone is neither: a slow path has one after every packet.
func (t *feedbackTable) restartIfIdle(in *inboundPath, a *arrival, span time.Duration) {
	const idleSpans, leftOut = 8, 4 * maxSourcePorts
	if a.at.Sub(t.lastAt) > idleSpans*span {
		t.resumedAt = a.at
	}
	t.lastAt = a.at
	if in.lastAt < t.resumedAt || a.at.Sub(in.lastAt) > idleSpans*span && a.seq.sub(in.seq) > leftOut {
		in.window, in.congested, in.lossy = meter{}, false, false
	}
}

// countLost returns how many packets the path has left out just before this one.
func (t *feedbackTable) countLost(now Time, in *inboundPath, a *arrival) int {
	ahead := a.seq.sub(in.seq)
	known := in.carried && -reorderWindow < ahead && ahead < reorderWindow
	if known && ahead <= 0 && now.Sub(in.lastAt) < longestWait {
		t.shuffledUntil = now.Add(time.Second)
		return 0
	}
	in.carried, in.seq = true, a.seq
	in.count++
	if a.flags&flagProbe != 0 {
		return 0
	}
	lost := int(a.tag - in.count)
	in.count = a.tag
	if !known || lost >= ahead || now < t.shuffledUntil {
		return 0
	}
	return lost
}

// record measures the rate of the path (§III-C). Windows follow one another,
// and the first mark starts one afresh. A loss does not: it ends a time of
// saturation, where a mark begins one.
func (in *inboundPath) record(a *arrival, lost bool, packets int, span time.Duration) {
	marked := a.ecn == packet.CE
	in.packets++
	if marked {
		in.marked++
		in.markedAt = a.at
	}
	if a.flags&flagTimed != 0 {
		in.timed, in.timedAt = a.seq, a.at
	}
	in.lastAt, in.lossy = a.at, in.lossy || lost

	switch {
	case marked || lost:
		in.probe = meter{}
		if marked && !in.congested {
			in.window, in.congested = meter{}, true
		}
	case a.flags&flagProbe != 0:
		in.meterProbe(a, packets)
	case in.probe.packets > 0:
		in.endProbe()
	}
	w := &in.window
	w.add(a)
	if w.packets <= packets || w.to.Sub(w.from) < span {
		return
	}
	switch {
	case in.congested:
		in.rate = feedback{flags: flagCongested, path: in.port, value: w.value()}
	case in.lossy:
		in.rate = feedback{flagCongested, in.port, w.value(), tagLoss}
	case in.rate.flags == 0:
		in.rate = feedback{path: in.port, value: w.value()}
	}
	*w, in.congested, in.lossy = meter{from: a.at, packets: 1}, false, false
}

func (in *inboundPath) meterProbe(a *arrival, packets int) {
	if a.tag != in.probeID {
		in.probe, in.probeID = meter{}, a.tag
	}
	in.probe.add(a)
	if in.probe.packets >= packets {
		in.endProbe()
	}
}

func (in *inboundPath) endProbe() {
	if in.probe.packets > 1 {
		in.probeRate = feedback{flagProbeRate, in.port, in.probe.value(), in.probeID}
	}
	in.probe = meter{}
}

// piggyback returns feedback for a packet that is leaving anyway. The path is
// drawn at random where the paper takes turns: turns fall into step with the
// round robin, and one path's feedback would always take the same, maybe dead, way.
func (t *feedbackTable) piggyback(now Time, random *rand.Rand) feedback {
	if t.owed == 0 {
		return feedback{}
	}
	return t.take(now, random.IntN(len(t.paths)))
}

// take returns the most pressing feedback of the first path, from an index on, that has any.
func (t *feedbackTable) take(now Time, from int) (f feedback) {
	i := (from + bits.TrailingZeros64(bits.RotateLeft64(t.owed, -from))) % 64
	in := &t.paths[i]
	switch {
	case in.rate.path != 0:
		f, in.rate = in.rate, feedback{}
	case in.probeRate.path != 0:
		f, in.probeRate = in.probeRate, feedback{}
	default:
		f = feedback{flags: flagStatus, path: in.port, value: noEcho}
		if in.timedAt != Never {
			f.value = statusValue(in.timed, now.Sub(in.timedAt))
		}
		if in.marked > 0 {
			f.tag = uint8(max(math.MaxUint8*in.marked/in.packets, 1))
		}
		in.timedAt, in.packets, in.marked = Never, 0, 0
		t.owed &^= 1 << i
	}
	return f
}

// oldest returns since when feedback has been waiting, or Never.
func (t *feedbackTable) oldest() Time {
	since := Never
	for owed := t.owed; owed != 0; owed &= owed - 1 {
		since = min(since, t.paths[bits.TrailingZeros64(owed)].owedSince)
	}
	return since
}

// allPassed reports whether each path in use since some time has brought a packet after s.
func (t *feedbackTable) allPassed(s seq, since Time) bool {
	for i := range t.paths {
		if in := &t.paths[i]; in.carried && in.lastAt >= since && in.seq.sub(s) <= 0 {
			return false
		}
	}
	return true
}
