package plb

import "time"

// This file is how an adaptive connection comes to trust a label. A load
// balancer or an anycast route that hashes labels may send a new one to a host
// that knows nothing of the connection, and whose reset would end it. So the end
// that dialled has each label answered first, as RFC 9000 §8.2 does for a path.

// nearRTT is the longest round trip that is taken to lie within a datacenter.
const nearRTT = 5 * time.Millisecond

// terms are what is known of the way to the peer.
type terms struct {
	jitter time.Duration // of the host's timing
	far    bool
	checks bool // a label is probed before it carries anything else
	pinned bool // other labels may reach other hosts
}

// move is a change of the home label that waits for a probe.
type move struct {
	cause    *uint64 // nil if no change is wanted
	spare    Label   // the last label that was answered and is not the spray's
	probeDue bool
	answers  uint8 // since the last delivery
}

// Open hears which label completed the handshake, and whether others must be checked.
func (a *adaptive) Open(label Label, checks bool, rtt, jitter time.Duration) {
	a.label, a.terms = label, terms{jitter: jitter, far: rtt > nearRTT, checks: checks}
}

// HoldStill hears that some labels reach another host. The connection then moves
// only when its own label has died.
func (a *adaptive) HoldStill() {
	a.terms.pinned, a.move.cause = true, nil
	a.stopSpraying()
}

// NewLabel draws a label to probe.
func (a *adaptive) NewLabel() Label { return a.draw() }

// MoveTo makes a label the home label, which the caller has reason to trust.
func (a *adaptive) MoveTo(label Label) {
	a.move.spare = label
	a.adoptSpare(&a.repaths.Forced)
}

// NextProbe returns a label that is to be probed now, or 0.
func (a *adaptive) NextProbe(now Time) Label {
	switch {
	case a.move.probeDue:
		a.move.probeDue = false
		return a.draw()
	case a.spray != nil:
		return a.spray.pool.nextProbe(now)
	}
	return 0
}

// OnProbe hears that the peer has answered on a label.
func (a *adaptive) OnProbe(label Label, rtt time.Duration) {
	if a.spray != nil && a.spray.pool.onProbe(label, rtt) {
		return
	}
	m := &a.move
	m.spare, m.answers = label, min(m.answers+1, 2)
	if a.spraying && m.answers == 2 && !a.spray.balance.provenUneven() {
		// Twice now a new label has got through, and none of the spray's has. Where
		// the paths differ, its data may only be waiting on a slow one.
		a.stopSpraying()
		m.cause = &a.repaths.Timeout
	}
	if m.cause != nil && m.cause != &a.repaths.Idle { // that one waits for a pause
		a.adoptSpare(m.cause)
	}
}

func (a *adaptive) OnStall(now Time, s Stall) {
	a.restart(now, s)
	a.moveFor(a.repaths.counterOf(s))
	a.move.probeDue = a.terms.checks
}

// moveFor takes a new home label, once one has been answered if that is needed.
func (a *adaptive) moveFor(cause *uint64) {
	switch {
	case a.terms.pinned:
	case a.terms.checks:
		a.move.cause, a.move.spare, a.move.probeDue = cause, 0, true
	default:
		a.repath(cause)
	}
}

func (a *adaptive) adoptSpare(cause *uint64) {
	a.label, a.move.spare, a.move.cause = a.move.spare, 0, nil
	*cause++
}
