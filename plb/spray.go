package plb

import (
	"math"
	"time"
)

const (
	// Each round, a share moves by this power of its lane's cost over the mean.
	gain = 0.5

	// A lane whose share falls below this part of an equal one gets a new label.
	starved = 0.25

	// The poorest lane also gets one this often, to find paths that no lane is on.
	exploreRounds = 8

	// A trial on a dead path holds the receiver up for several rounds. So each one
	// has living labels kept four times as long, up to this many rounds, and each
	// trial that comes back takes an eighth off again.
	longestFreeze = 512

	// While the leading lane costs no more than the rest, its share grows by lean
	// each round. If nothing pushes back until it has nearly all, then the labels
	// share their bottleneck, or one path is enough.
	alike, lean, nearlyAll = 1.03, 1.03, 0.9

	// After a loss that looks like congestion, none is excused for so many rounds.
	waryRounds = 4
)

type lane struct {
	label    Label
	dead     Label // the last that fell silent
	share    float64
	inFlight Bytes
	onTrial  bool // nothing has come back on this label

	// In this round.
	delivered, marked, lost Bytes
	rtt                     time.Duration // the shortest
}

// cost is the lane's RTT, made up to half as long again by marks and loss.
func (l *lane) cost() float64 {
	signs := float64(l.marked+4*l.lost) / float64(l.delivered+l.lost)
	return float64(l.rtt) * (1 + min(signs, 1)/2)
}

// spray is the lanes of an adaptive connection.
type spray struct {
	labels *labeler
	lanes  [sprayLanes]lane
	turn   int
	rounds int
	wary   int

	// No living label is replaced before the round thaw.
	thaw, freeze int
}

func (s *spray) start(labels *labeler) {
	s.labels = labels
	for i := range s.lanes {
		s.lanes[i] = lane{label: labels.draw(), share: 1.0 / sprayLanes, inFlight: s.lanes[i].inFlight}
	}
	s.lanes[0].label = labels.label
}

func (s *spray) route(b Burst) Route {
	best, lowest := s.turn, math.Inf(1)
	for n := 0; n < sprayLanes && !b.Probe; n++ { // probes take turns, since any lane may be dead
		i := (s.turn + n) % sprayLanes
		l := &s.lanes[i]
		if load := float64(l.inFlight) / l.share; load < lowest && (!l.onTrial || l.inFlight == 0) {
			best, lowest = i, load
		}
	}
	s.turn = (best + 1) % sprayLanes
	l := &s.lanes[best]
	segments := max(int(l.share*float64(b.Window/b.MSS)/2), 2)
	if l.onTrial {
		segments = 1
	}
	l.inFlight += min(b.Size, Bytes(segments)*b.MSS)
	return Route{Label: l.label, Lane: uint8(best + 1), Segments: segments}
}

func (s *spray) onOutcome(o Outcome) (excused bool) {
	l := &s.lanes[o.Lane-1]
	l.inFlight = max(l.inFlight-o.Bytes, 0)
	switch {
	case o.Silent || o.Lost && o.Label == l.dead:
		if o.Label == l.label {
			s.bury(l)
		}
		return s.wary == 0
	case o.Lost:
		s.wary = waryRounds
		if o.Label == l.label {
			l.lost += o.Bytes
		}
	case o.RTT > 0 && o.Label == l.label:
		if l.onTrial {
			s.freeze -= s.freeze / 8
		}
		if l.onTrial = false; l.delivered == 0 || o.RTT < l.rtt {
			l.rtt = o.RTT
		}
		if l.delivered += o.Bytes; o.Marked {
			l.marked += o.Bytes
		}
	}
	return false
}

// bury replaces a label that has fallen silent.
func (s *spray) bury(l *lane) {
	if l.onTrial {
		s.freeze = min(4*max(s.freeze, exploreRounds), longestFreeze)
	}
	s.thaw, l.dead = s.rounds+s.freeze, l.label
	s.relabel(l, &s.labels.repaths.Timeout)
}

func (s *spray) relabel(l *lane, cause *uint64) {
	*l = lane{label: s.labels.draw(), dead: l.dead, share: l.share, inFlight: l.inFlight, onTrial: true}
	*cause++
}

// endRound moves shares from costly lanes to cheap ones. It returns the label of
// the leading lane, or 0 if the round told nothing, and whether that is enough.
func (s *spray) endRound() (lead Label, enough bool) {
	var costs [sprayLanes]float64
	var mean, weight float64
	leader, heard := -1, 0
	for i := range s.lanes {
		if l := &s.lanes[i]; l.delivered > 0 {
			costs[i] = l.cost()
			mean, weight, heard = mean+l.share*costs[i], weight+l.share, heard+1
			if leader < 0 || l.share > s.lanes[leader].share {
				leader = i
			}
		}
	}
	if heard < 2 {
		return 0, false
	}
	first := &s.lanes[leader]
	if others := (mean - first.share*costs[leader]) / (weight - first.share); costs[leader] <= alike*others {
		first.share *= lean
	}
	mean /= weight
	for i := range s.lanes {
		if l := &s.lanes[i]; l.delivered > 0 {
			l.share *= min(max(math.Pow(mean/costs[i], gain), 0.5), 1.5)
			l.delivered, l.marked, l.lost = 0, 0, 0
		}
	}
	s.rounds++
	s.wary = max(s.wary-1, 0)
	s.replacePoorest(first)
	return first.label, first.share > nearlyAll
}

// replacePoorest also makes the shares add up to 1 again.
func (s *spray) replacePoorest(leader *lane) {
	total, poorest := 0.0, &s.lanes[0]
	for i := range s.lanes {
		total += s.lanes[i].share
	}
	for i := range s.lanes {
		l := &s.lanes[i]
		if l.share /= total; l.share < poorest.share {
			poorest = l
		}
	}
	equal := (1 - leader.share) / (sprayLanes - 1)
	switch {
	case poorest == leader || s.rounds < s.thaw:
	case poorest.share < starved*equal:
		s.relabel(poorest, &s.labels.repaths.Forced)
		poorest.share = equal / 2
	case s.rounds%exploreRounds == 0:
		s.relabel(poorest, &s.labels.repaths.Scheduled)
	}
}
