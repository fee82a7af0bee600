package plb

import "time"

const (
	// A spray starts with few labels across the Internet. In a datacenter it starts
	// with more, and takes more again if much is left to send after a round trip.
	farLabels, nearLabels, wideLabels = 8, 32, 96

	// maxLabels find 63 of 64 paths. A label's low byte tells its place in the pool.
	maxLabels = 256

	// growthPerRound is how many labels are added while the window has use for more.
	growthPerRound = 8

	// Once it has enough, a label without a share is replaced every round at first,
	// and in the end every so many.
	longestRenewal = 64

	// mostFailures bounds the doublings of the wait before a place is tried again.
	mostFailures = 12

	// A label that worked is kept through so many trials that fail.
	keptFailures = 3

	// One kept label is probed each round at first, and in the end every so many.
	longestRevival = 64
)

type labelState uint8

const (
	unanswered labelState = iota // probed in vain so far, or found dead
	unprobed
	untried // it has carried no data yet
	suspect // none of its data has arrived, or its last did not
	proven
)

// entry is one label of a spray, and what has come back on it.
type entry struct {
	label    Label
	state    labelState
	failures uint8 // labels in a row in this place that delivered nothing
	late     uint8 // samples in a row that suggest a long path
	cheap    bool  // it last cost no more than the mean

	// lossy falls from 1 after a loss, as data gets through.
	lossy float32

	rtt, leastRTT time.Duration
	detour        time.Duration // by which its path is longer than the shortest
	sentAt        Time          // of its last probe or burst
	heardOf       Time          // when the newest data that has been delivered left

	inFlight, queued Bytes // the latter in tokens
	earned           Bytes // and not yet made a token
}

func (e *entry) usable() bool { return e.state >= untried }

func (e *entry) isLossy() bool { return e.lossy >= 0.25 }

func (e *entry) load() Bytes { return e.inFlight + e.queued }

// kept reports whether a label is silent now but has worked. It stays in the pool
// so that its path, which may flap or only be lossy, is found again.
func (e *entry) kept() bool {
	return e.state == unanswered && e.leastRTT != 0 && e.failures <= keptFailures
}

// dormant reports whether a label has no share.
func (e *entry) dormant() bool { return e.usable() && e.load() == 0 }

// pool is the labels of a spray.
type pool struct {
	entries           []entry
	labels            *labeler
	terms             terms
	mask              uint8 // of the low byte, so that the home label has the first place
	unprobed, untried int
	renewals, renewIn int

	kept               int // as of the last round
	revivals, reviveIn int
	revivalTurn        int // a place
}

func (p *pool) init(labels *labeler, t terms) {
	*p = pool{labels: labels, terms: t, mask: uint8(labels.label), entries: []entry{{label: labels.label}}}
	p.setState(&p.entries[0], untried)
	if t.far {
		p.growTo(farLabels)
	} else {
		p.growTo(nearLabels)
	}
}

func (p *pool) widen() {
	if !p.terms.far {
		p.growTo(wideLabels)
	}
}

func (p *pool) growTo(n int) {
	for len(p.entries) < min(n, maxLabels) {
		p.entries = append(p.entries, entry{})
		p.redraw(len(p.entries) - 1)
	}
}

// find returns nil for a label that is not in the pool.
func (p *pool) find(label Label) *entry {
	if i := int(uint8(label) ^ p.mask); i < len(p.entries) && p.entries[i].label == label {
		return &p.entries[i]
	}
	return nil
}

// next moves a cursor on by one place.
func (p *pool) next(cursor *int) *entry {
	*cursor = (*cursor + 1) % len(p.entries)
	return &p.entries[*cursor]
}

func (p *pool) leastLoaded() (best *entry) {
	for i := range p.entries {
		if e := &p.entries[i]; e.usable() && (best == nil || e.inFlight < best.inFlight) {
			best = e
		}
	}
	return best
}

// redraw puts a new label in the place of one that is unanswered or proven.
func (p *pool) redraw(place int) {
	e := &p.entries[place]
	for old := e.label; e.label == old || e.label == 0; {
		e.label = p.labels.draw()&^0xff | Label(uint8(place)^p.mask)
	}
	*e = entry{label: e.label, failures: min(e.failures+1, mostFailures)}
	p.admit(e)
}

func (p *pool) admit(e *entry) {
	if p.terms.checks {
		p.setState(e, unprobed)
	} else {
		p.setState(e, untried)
	}
}

func (p *pool) setState(e *entry, state labelState) {
	p.count(e.state, -1)
	p.count(state, 1)
	e.state = state
}

func (p *pool) count(state labelState, n int) {
	switch state {
	case unprobed:
		p.unprobed += n
	case untried:
		p.untried += n
	default:
	}
}

// missesPaths reports whether more labels are silent than chance losses explain.
func (p *pool) missesPaths() bool {
	var silent int
	for i := range p.entries {
		if state := p.entries[i].state; state != proven && state != untried {
			silent++
		}
	}
	return silent > len(p.entries)/4
}

// retire takes a dead label out of use. It is tried again, or replaced, at the end
// of a later round.
func (p *pool) retire(e *entry) {
	if e.leastRTT != 0 {
		e.failures, p.revivals, p.reviveIn = e.failures+1, 0, 0
	}
	p.setState(e, unanswered)
	p.labels.repaths.Timeout++
}

func (p *pool) nextProbe(now Time) Label {
	for i := 0; p.unprobed > 0; i++ {
		if e := &p.entries[i]; e.state == unprobed {
			p.setState(e, unanswered)
			e.sentAt = now
			return e.label
		}
	}
	return 0
}

// onProbe reports whether the label is the pool's.
func (p *pool) onProbe(label Label, rtt time.Duration) bool {
	e := p.find(label)
	if e != nil && e.state == unanswered {
		revived := e.kept()
		p.setState(e, untried)
		e.rtt = rtt
		if revived {
			p.revive(2) // others on its path are back too
		}
	}
	return e != nil
}

// retryUnanswered replaces labels that have had no answer, and waits twice as long for each.
func (p *pool) retryUnanswered(now Time, timeout time.Duration) {
	p.kept = 0
	for i := range p.entries {
		switch e := &p.entries[i]; {
		case e.kept() && p.kept < len(p.entries)/2:
			p.kept++
		case e.state == unanswered && now.Sub(e.sentAt) > timeout<<e.failures/2:
			p.redraw(i)
		}
	}
	p.reviveIn--
	if p.reviveIn <= 0 && p.kept > 0 {
		p.revivals++
		p.reviveIn = min(p.revivals/32, longestRevival)
		p.revive(1)
	}
}

// revive has up to n kept labels tried again.
func (p *pool) revive(n int) {
	for i := 0; i < len(p.entries) && n > 0; i++ {
		if e := p.next(&p.revivalTurn); e.kept() {
			p.admit(e)
			n--
		}
	}
}

// renew looks for paths that no label is on: with more labels while there are
// fewer than wanted, and then with a new one for the longest dormant. One that a
// loss has left dormant stays, or the pool would in time forget every lossy path.
func (p *pool) renew(wanted int, lead Label) {
	wanted += p.kept
	if len(p.entries) < min(wanted, maxLabels) {
		p.growTo(min(wanted, len(p.entries)+growthPerRound))
		return
	}
	p.renewIn--
	if p.renewIn > 0 {
		return
	}
	p.renewals++
	p.renewIn = min(p.renewals/4, longestRenewal)
	oldest := -1
	for i := range p.entries {
		e := &p.entries[i]
		if e.state == proven && e.dormant() && !e.isLossy() && e.label != lead && (oldest < 0 || e.sentAt < p.entries[oldest].sentAt) {
			oldest = i
		}
	}
	if oldest >= 0 {
		p.redraw(oldest)
		p.labels.repaths.Scheduled++
	}
}
