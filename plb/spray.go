package plb

import (
	"time"

	"github.com/repath-net/repath/cc"
)

const (
	// In a round, a label gives up this part of the data that its extra queue holds.
	gain = 0.5

	// The most by which a label's share changes in a round.
	mostGrowth, mostCut = 0.25, 0.5

	// Labels of one path meet the same queue, so their shares would drift apart until
	// a few carried it all, in long bursts. So each also gives up this much in a round
	// for every even share that it has too many, up to a limit.
	levelling, mostLevelled = 0.01, 8

	// leanCut is what the others lose to the leader in a round, while the spray leans.
	leanCut = 0.25

	// One burst in so many tries a label that has no share.
	exploreEvery = 16

	// For its first rounds, a spray grows evenly over its labels.
	youngRounds = 16

	// The shortest path ends TCP's rounds early. If more than these pass before half
	// a flight is delivered, it is the window that has shrunk.
	mostShortRounds = 6
	// An unknown label may take so many mean RTTs before its data counts as lost. Once
	// the paths are known it gets fewer, unless some are that slow.
	firstTrialRTTs, trialRTTs = 8, 3
)

// spray shares one congestion window among many labels. Data that is delivered
// earns its label a token for as much again, so each path is clocked by its own
// acknowledgments. That is the idea of "REPS: Recycled Entropy Packet Spraying"
// by Bonato et al. Here a label earns more or less as its queue is shorter or
// longer than the mean, which also works without marks and on unequal paths.
type spray struct {
	pool    pool
	gauge   gauge
	balance balance
	tokens  tokenQueue
	recent  recentTokens

	flight, mss Bytes // the former is the most of late
	least       Bytes // of a burst, in whole segments
	roundStart  Time
	jitter      time.Duration
	lead        Label // always one that may be used
	lastHeard   Label

	rounds            int
	shortRounds       int   // of TCP's, in this round
	bursts            int   // since the last trial
	turn, trialTurn   int   // places in the pool
	delivered, byLead Bytes // in this round
}

func newSpray(labels *labeler, t terms, mss Bytes, first bool) *spray {
	s := &spray{mss: mss, least: mss, jitter: t.jitter, lead: labels.label}
	s.balance = balance{leanAfter: firstLeanAfter, presumed: first && !t.far}
	s.pool.init(labels, t)
	return s
}

func (s *spray) route(b Burst) Route {
	s.flight, s.mss = max(s.flight, b.InFlight+b.Size), b.MSS
	s.least = leastBurst(s.flight, s.mss, s.gauge.meanRTT(), s.jitter)
	if b.Backlog >= sprayBacklog {
		s.pool.widen()
	}
	e, size := s.choose(&b)
	if b.Repair {
		e = s.surer(e)
	}
	size = min(size, b.Size)
	e.inFlight, e.sentAt = e.inFlight+size, b.Now
	rtt := s.rttOf(e)
	if e.state != proven {
		s.pool.setState(e, suspect)
	}
	if e.leastRTT == 0 {
		rtt = max(rtt, s.trialRTT())
	}
	return Route{Label: e.label, Lane: laneFor(rtt), Segments: int((size + b.MSS - 1) / b.MSS)}
}

func (s *spray) rttOf(e *entry) time.Duration { return max(e.rtt, s.gauge.meanRTT()) }

// surer returns the label last heard of if e has been silent since well before. The
// path of e may have died meanwhile, and all later data waits for a repair.
func (s *spray) surer(e *entry) *entry {
	if last := s.pool.find(s.lastHeard); last != nil && last.state == proven && last.heardOf.Sub(e.heardOf) > 2*s.gauge.meanRTT() {
		return last
	}
	return e
}

// trialRTT is the longest to expect on a label that has carried no data.
func (s *spray) trialRTT() time.Duration {
	g := &s.gauge
	if s.rounds < youngRounds {
		return max(firstTrialRTTs*g.meanRTT(), s.jitter)
	}
	return max(trialRTTs*g.meanRTT(), min(g.shortest+g.peak, firstTrialRTTs*g.meanRTT()), s.jitter)
}

// choose returns the label for a burst, and how much it may carry.
func (s *spray) choose(b *Burst) (*entry, Bytes) {
	for s.tokens.stock > 0 && s.tokens.stock+b.InFlight > s.flight+s.flight/2 {
		s.spend(s.tokens.stock) // the window has shrunk
	}
	s.bursts++
	growing := s.tokens.stock == 0
	if !b.Repair && (s.bursts >= exploreEvery || s.pool.untried > 0 && (growing || s.bursts > 1)) {
		s.bursts = 0
		if e := s.nextTrial(b.Now); e != nil && e.state == untried && growing {
			return e, s.evenShare(b.Window)
		} else if e != nil && e.state == proven {
			return e, s.least
		} else if e != nil {
			return e, b.MSS
		}
	}
	for s.tokens.stock > 0 {
		if e, size := s.spend(s.whole(b.Size + b.MSS - 1)); e != nil && e.state == proven {
			return e, size
		}
	}
	return s.chooseForGrowth(b)
}

// chooseForGrowth is for a burst that no token covers.
func (s *spray) chooseForGrowth(b *Burst) (*entry, Bytes) {
	if lead := s.pool.find(s.lead); s.balance.leaning() && lead.state == proven {
		return lead, s.whole(s.flight / 4)
	}
	for n := 0; s.rounds < youngRounds && n < len(s.pool.entries); n++ {
		e := s.pool.next(&s.turn)
		if e.state == proven && (e.cheap || b.Now.Sub(e.sentAt) > 2*s.gauge.meanRTT()) {
			return e, s.evenShare(s.flight)
		}
	}
	for range s.recent.len() {
		t := s.recent.draw()
		if e := s.pool.find(t.label); e != nil && e.state == proven {
			return e, s.whole(Bytes(t.size))
		}
	}
	return s.pool.leastLoaded(), s.evenShare(b.Window)
}

// whole rounds down to whole segments, but not below the least burst.
func (s *spray) whole(size Bytes) Bytes { return max(size-size%s.mss, s.least) }

func (s *spray) evenShare(window Bytes) Bytes { return s.whole(window / Bytes(2*len(s.pool.entries))) }

// spend takes up to most from the oldest token. Its label may have been replaced.
func (s *spray) spend(most Bytes) (*entry, Bytes) {
	label, size := s.tokens.take(most)
	e := s.pool.find(label)
	if e != nil {
		e.queued -= size
	}
	return e, size
}

// nextTrial returns a label without a share, or nil. Those never tried come first.
func (s *spray) nextTrial(now Time) *entry {
	for range s.pool.entries {
		e := s.pool.next(&s.trialTurn)
		if e.state == untried || s.pool.untried == 0 && e.dormant() && now.Sub(e.sentAt) > s.trialWait(e) {
			return e
		}
	}
	return nil
}

// trialWait is longer after a loss, and after an unusual queue. Otherwise the trials
// of a slow path's many labels would keep it full by themselves.
func (s *spray) trialWait(e *entry) time.Duration {
	return time.Duration(float64(s.rttOf(e)) * (2 + 8*float64(e.lossy) + 4*s.gauge.excess(e)))
}

func (s *spray) onOutcome(o *Outcome) (pathFault bool) {
	e := s.pool.find(o.Label)
	if e == nil {
		return o.Lost && s.balance.lost < mostPathFaults
	}
	e.inFlight = max(e.inFlight-o.Bytes, 0)
	switch {
	case o.Lost:
		return s.onLost(e, o)
	case o.RTT > 0 && o.Bytes >= s.mss: // a short segment crosses a slow link sooner
		s.onDelivered(e, o)
	default:
		s.earn(e, o.Bytes)
	}
	return false
}

// weight is the part of a window that an outcome stands for.
func (s *spray) weight(o *Outcome) float64 {
	return float64(o.Bytes) / float64(max(s.flight, 16*s.mss))
}

func (s *spray) onLost(e *entry, o *Outcome) (pathFault bool) {
	// Data counts as lost about two round trips after it left.
	silent := o.Now.Sub(e.heardOf) > 2*s.rttOf(e)
	s.gauge.onLost(e, silent)
	if e.state == suspect && e.inFlight == 0 && e.label != s.lead {
		s.pool.retire(e)
		return true
	}
	if silent && e.state == proven {
		e.earned = 0
		s.pool.setState(e, suspect)
	}
	follow(&s.balance.lost, 1, s.weight(o)/8)
	return s.balance.lossIsPathFault()
}

func (s *spray) onDelivered(e *entry, o *Outcome) {
	g, weight := &s.gauge, s.weight(o)
	s.pool.setState(e, proven)
	e.rtt, e.heardOf, e.failures = o.RTT, max(e.heardOf, o.Now.Add(-o.RTT)), 0
	s.lastHeard = e.label
	e.lossy *= max(1-float32(o.Bytes)/float32(lossMemory*s.mss), 0)
	queue, cost := g.onDelivered(e, o, weight)

	var congested float64
	if o.Marked || queue > g.shortest/4+s.jitter {
		congested = 1
	}
	follow(&s.balance.congested, congested, 2*weight)
	follow(&s.balance.lost, 0, weight/8)
	s.balance.onDelivered(o, queue, g.shortest/16+s.jitter+time.Duration(g.queue/4))

	s.delivered += o.Bytes
	if e.label == s.lead {
		s.byLead += o.Bytes
	}
	e.cheap = cost <= g.cost
	if e.cheap {
		s.recent.add(e.label, o.Bytes)
	}
	s.earn(e, Bytes(float64(o.Bytes)*(1+s.growth(e, o, cost))))
}

// growth is by how much a label's share changes in a round, at this cost.
func (s *spray) growth(e *entry, o *Outcome, cost float64) float64 {
	// A queue of some share of the RTT holds that share of the label's data. An idle
	// path grows as fast as the others would, however long it is.
	g, rtt := &s.gauge, float64(o.RTT)
	if cost < g.cost/4 {
		rtt = min(rtt, g.rtt)
	}
	growth := min(max(gain*(g.cost-cost)/rtt, -mostCut), mostGrowth)
	switch {
	case !s.balance.leaning():
		even := max(s.flight/Bytes(len(s.pool.entries)), s.least)
		return growth - levelling*min(float64(e.load()+o.Bytes)/float64(even)-1, mostLevelled)
	case e.label != s.lead:
		return growth - leanCut
	}
	return growth
}

// earn adds to a label's credit, and makes a token of it once that is about half
// of what the label carries. With two bursts in flight, its path does not fall idle.
func (s *spray) earn(e *entry, size Bytes) {
	e.earned += size
	if e.earned < s.least || e.earned < (e.load()+e.earned)/2-s.mss {
		return
	}
	size = s.whole(e.earned)
	s.tokens.push(e.label, size)
	e.earned, e.queued = e.earned-size, e.queued+size
}

func (s *spray) endRound(now Time) {
	if now.Sub(s.roundStart) < roundJitters*s.jitter {
		return
	}
	if s.delivered == 0 || s.delivered < s.flight/2 {
		s.shortRounds++
		if s.shortRounds > mostShortRounds {
			s.flight -= s.flight / 4
		}
		return
	}
	s.rounds, s.shortRounds, s.roundStart = s.rounds+1, 0, now
	s.balance.endRound(float64(s.byLead)/float64(s.delivered), s.pool.missesPaths())
	s.gauge.endRound()
	s.delivered, s.byLead, s.flight = 0, 0, s.flight-s.flight/8
	s.pool.retryUnanswered(now, 4*s.gauge.meanRTT()+s.jitter)
	if !s.balance.leaning() || !s.isFit(s.lead) {
		s.chooseLead()
	}
	if s.balance.uneven() && !s.balance.leaning() {
		s.pool.renew(int(s.flight/s.least), s.lead)
	}
}

// isFit reports whether a label is one to trust with acknowledgments and short messages.
func (s *spray) isFit(label Label) bool {
	e := s.pool.find(label)
	return e != nil && e.state == proven && !e.isLossy() && e.detour <= s.gauge.shortest/2+s.jitter
}

// chooseLead takes the fit label that carries most, if there is one.
func (s *spray) chooseLead() {
	most := Bytes(-1)
	if s.isFit(s.lead) {
		most = s.pool.find(s.lead).load()
	}
	for i := range s.pool.entries {
		if e := &s.pool.entries[i]; e.load() > most && s.isFit(e.label) {
			s.lead, most = e.label, e.load()
		}
	}
}

func (s *spray) paths() cc.Paths {
	p := s.gauge.paths()
	p.Uneven = s.balance.uneven() && p.Shortest != 0
	return p
}
