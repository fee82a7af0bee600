package plb

import (
	"time"

	"github.com/repath-net/repath/cc"
)

const (
	// Spraying starts with this much to send. A short message is better off on one
	// path than waiting for the worst of many.
	sprayBacklog Bytes = 96 << 10
	// On a far path it also needs a window of this many segments. A smaller one
	// there means a slow access link, which every label crosses.
	farSpraySegments = 8

	// When spraying has shown no gain, it is tried again in so many rounds, twice
	// as many each time. A congested round counts as several.
	firstRest, longestRest = 256, 1 << 16
	congestedRoundWeight   = 16

	// A loss moves a connection that is not spraying, at most once in so many rounds.
	lossMoveRounds = 8
)

// adaptive keeps short messages on one label, the home label, which it moves as
// protective does and also after a loss. It sprays a long transfer over many.
//
// Beyond Spreader it has the methods that package tcp looks for in a policy that
// tries labels before it trusts them. Where a wrapper hides those, it trusts them
// at once.
type adaptive struct {
	protective
	terms terms
	spray *spray // nil unless there has been a long transfer since the last rest
	move  move

	backlog backlogTimer

	rest, lastRest int32 // rounds
	mss            uint16

	informed bool // outcomes are reported
	spraying bool // the data in flight is sprayed

	// The home label.
	queued     bool  // its last data met congestion, while resting
	blamesPath bool  // for the losses of the flight that it left behind
	sinceLoss  uint8 // rounds
	leastRTT   time.Duration
}

func newAdaptive(p *Params, l labeler) Policy {
	return &adaptive{protective: protective{labeler: l, params: p}, sinceLoss: lossMoveRounds}
}

func (a *adaptive) Route(b Burst) Route {
	gap := a.backlog.onBurst(&b, a.terms.jitter)
	a.spraying = a.spraying && (b.InFlight > 0 || b.Backlog >= sprayBacklog || gap < heldJitters*a.terms.jitter)
	if !a.spraying && a.rest == 0 && !a.terms.pinned && a.isLong(&b) && a.networkIsLimit() {
		if a.spray == nil {
			a.spray = newSpray(&a.labeler, a.terms, b.MSS, a.lastRest == 0)
			a.spray.gauge.start(a.leastRTT) // the paths may never be seen empty again
		}
		a.spraying = a.informed
	}
	if a.spraying {
		return a.spray.route(b)
	}
	if cause := a.repathDue(b); cause != nil {
		a.moveFor(cause)
	}
	if a.move.cause != nil && a.move.spare != 0 && b.InFlight == 0 {
		a.adoptSpare(a.move.cause)
	}
	return Route{Label: a.label}
}

func (a *adaptive) isLong(b *Burst) bool {
	return b.Backlog+b.InFlight >= sprayBacklog && (!a.terms.far || b.Window >= farSpraySegments*b.MSS)
}

func (a *adaptive) networkIsLimit() bool {
	return a.backlog.held >= heldJitters*a.terms.jitter || a.spray != nil && a.spray.balance.provenUneven()
}

func (a *adaptive) OnOutcome(o Outcome) (pathFault bool) {
	a.informed = true
	switch {
	case o.Lane != 0:
		return a.spray != nil && a.spray.onOutcome(&o)
	case o.Lost:
		return a.onHomeLoss(&o)
	case o.RTT == 0:
	case a.spray != nil && o.Bytes >= a.spray.mss:
		a.spray.gauge.start(o.RTT)
	case a.rest > 0 && o.Bytes >= Bytes(a.mss):
		a.leastRTT = min(a.leastRTT, o.RTT)
		a.queued = o.Marked || o.RTT > 2*a.leastRTT+a.terms.jitter
	}
	return false
}

// onHomeLoss blames the path for the flight of a label that fell silent while another
// was answered. If that keeps happening, it is congestion after all.
func (a *adaptive) onHomeLoss(o *Outcome) (pathFault bool) {
	isolated := a.sinceLoss >= lossMoveRounds
	switch {
	case o.Label != a.label:
	case o.Silent && a.move.spare != 0:
		a.adoptSpare(&a.repaths.Timeout)
		a.sinceLoss, a.blamesPath = 0, isolated
	case a.rest > 0:
		a.queued, a.blamesPath = true, false
	default:
		a.blamesPath = false
		if isolated {
			a.moveFor(&a.repaths.Idle)
			a.sinceLoss = 0
		}
	}
	return o.Silent && a.blamesPath
}

func (a *adaptive) OnAck(ack Ack) {
	a.protective.OnAck(ack)
	a.move.answers = 0
	if !ack.RoundStart {
		return
	}
	a.sinceLoss, a.blamesPath = min(a.sinceLoss+1, lossMoveRounds), false
	switch {
	case a.spraying:
		a.congestedRounds = 0
		a.endSprayRound(ack.Now)
	case a.queued:
		a.rest = max(a.rest-congestedRoundWeight, 0)
	default:
		a.rest = max(a.rest-1, 0)
	}
}

func (a *adaptive) endSprayRound(now Time) {
	s := a.spray
	s.endRound(now)
	if s.balance.pointless() || !s.isFit(a.label) && s.isFit(s.lead) {
		a.label = s.lead // acknowledgments and short messages go where things go best
	}
	if !s.balance.pointless() {
		return
	}
	a.rest = min(2*a.lastRest, longestRest)
	if s.balance.helped || a.rest == 0 {
		a.rest = firstRest
	}
	a.lastRest, a.leastRTT, a.queued = a.rest, s.gauge.shortest, false
	a.mss = uint16(s.mss)
	a.stopSpraying()
}

func (a *adaptive) stopSpraying() { a.spray, a.spraying = nil, false }

// LaneRTT returns the longest round trip to expect on a lane that many labels
// share, or 0 for the lane of the home label.
func (*adaptive) LaneRTT(lane uint8) time.Duration { return laneRTTs[lane%MaxLanes] }

// Paths describes the paths to the congestion controller.
func (a *adaptive) Paths() cc.Paths {
	if a.spraying || a.spray != nil && a.spray.flight == 0 { // or about to
		return a.spray.paths()
	}
	return cc.Paths{}
}

// HasRoom reports whether congestion can be answered by moving traffic.
func (a *adaptive) HasRoom() bool { return a.spraying && a.spray.balance.hasRoom() }
