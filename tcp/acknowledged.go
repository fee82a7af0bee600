package tcp

import (
	"slices"
	"time"

	"github.com/repath-net/repath/cc"
	"github.com/repath-net/repath/plb"
)

// news is what one acknowledgment tells the sender.
type news struct {
	now     Time
	segment *segment

	acked     int   // cumulatively
	delivered Bytes // cumulatively or selectively, for the first time
	dsack     block // empty if there is none
	duplicate bool  // RFC 5681 §2

	priorHighest    seq
	newest          sent // the last sent of what was delivered
	hasNewest       bool
	shortest        time.Duration // of the unambiguous RTT samples
	longest         time.Duration
	ackedRetransmit bool
}

type outcome = plb.Outcome

// processAck is the fifth check of RFC 9293 §3.10.7.4, and all that follows
// from it for loss recovery and congestion control.
func (c *Conn) processAck(now Time, s *segment) {
	sameWindow := c.updateWindow(now, s)
	if c.snd.una == c.snd.next && s.blockCount == 0 && !c.tail.outstanding {
		return
	}
	n := news{now: now, segment: s, priorHighest: c.rack.highest}
	priorInFlight, priorLost := c.inFlight(), c.delivery.lost
	if s.ack.After(c.snd.una) {
		c.acknowledge(&n)
	} else if s.ack == c.snd.una && s.empty() && (sameWindow || s.blockCount > 0) && c.snd.una != c.snd.next {
		n.duplicate = true
		c.engine.stats.DupAcks++
	}
	if c.sack {
		c.readBlocks(&n)
	} else {
		c.countDuplicates(&n)
	}
	marked := c.marksReported(s, n.delivered)
	c.delivery.delivered += n.delivered
	c.delivery.marked += marked
	c.engine.stats.MarkedBytes += uint64(marked)
	c.sampleRTT(&n)
	c.recover(&n)
	if n.delivered > 0 || marked > 0 {
		c.inform(&n, cc.Ack{Marked: marked, Lost: c.delivery.lost - priorLost, PriorInFlight: priorInFlight})
	}
	c.reduceProportionally(n.delivered, n.acked > 0 && c.delivery.lost == priorLost)
	if n.acked > 0 {
		c.onProgress(now)
	}
	if n.delivered > 0 || n.acked > 0 {
		c.tail.backoff = 0
		c.armTailProbe(now)
	}
	if n.acked > 0 && c.snd.finSent && c.snd.una == c.snd.next {
		c.onFINAcked(now)
	}
}

// updateWindow reports whether the window stayed as it was.
func (c *Conn) updateWindow(now Time, s *segment) (same bool) {
	snd := &c.snd
	window := int(s.window) << snd.scale
	if s.ack.Before(snd.una) {
		return true
	}
	same = window == snd.window
	// A retransmission has an old sequence number and yet a current window.
	if s.ack.After(snd.una) || s.seq.After(snd.windowSeq) || window > snd.window || s.seq == snd.windowSeq && window == 0 {
		snd.setWindow(s, window)
	}
	if (snd.window == 0 || snd.una == snd.next) && c.liveness.userTimeout == 0 && !c.orphan {
		c.liveness.stalled = now // RFC 9293 §3.8.6.1: a peer that answers probes may stay shut for ever
	}
	return same
}

func (c *Conn) acknowledge(n *news) {
	b, pool, ack := &c.board, &c.engine.sentPool, n.segment.ack
	for e := b.first; e != nil && e.start.Before(ack); e = b.first {
		if e.end.After(ack) {
			b.split(e, ack, pool)
		}
		if e.val.fate != sacked {
			n.ackedRetransmit = n.ackedRetransmit || e.val.retransmitted
			c.deliver(n, e, true)
		}
		b.drop(e, pool)
	}
	n.acked = ack.Sub(c.snd.una)
	data := c.snd.buffer.Discard(n.acked)
	c.counts.acked += Bytes(data)
	c.engine.stats.BytesAcked += uint64(data)
	// Marks that stayed behind would seem ahead again once the numbers wrap.
	c.snd.una, c.snd.smallEnd = ack, c.snd.smallEnd.Max(ack)
	c.signal()
}

func (c *Conn) readBlocks(n *news) {
	s := n.segment
	blocks := s.blocks[:s.blockCount]
	if len(blocks) == 0 {
		return
	}
	// RFC 2883 §4
	if first := blocks[0]; !first.end.After(s.ack) ||
		len(blocks) > 1 && !first.start.Before(blocks[1].start) && !first.end.After(blocks[1].end) {
		if first.start.Before(first.end) && !first.end.After(c.snd.next) {
			n.dsack = first
		}
		blocks = blocks[1:]
	}
	known := c.board.known
	clear(c.board.known[copy(c.board.known[:], blocks):])
	for _, b := range blocks {
		if slices.Contains(known[:], b) {
			continue
		}
		if end := b.end.Sub(c.snd.una); end > 0 && end <= c.snd.next.Sub(c.snd.una) && b.start.Before(b.end) {
			c.acknowledgeBlock(n, block{b.start.Max(c.snd.una), b.end})
		}
	}
}

func (c *Conn) acknowledgeBlock(n *news, sack block) {
	b, pool := &c.board, &c.engine.sentPool
	// Blocks that cut segments into crumbs must not grow the scoreboard for ever.
	maySplit := b.n < 1024+4*c.snd.next.Sub(c.snd.una)/c.snd.mss
	for e := b.floor(sack.start); e != nil && e.start.Before(sack.end); e = e.next {
		if e.val.fate == sacked || !maySplit && (e.start.Before(sack.start) || e.end.After(sack.end)) {
			continue
		}
		if e.start.Before(sack.start) {
			e = b.split(e, sack.start, pool)
		}
		if e.end.After(sack.end) {
			b.split(e, sack.end, pool)
		}
		c.deliver(n, e, false)
		b.detach(e)
		b.attach(e, sacked)
		e = b.joinSacked(e, pool)
	}
}

// deliver hears that e has arrived.
func (c *Conn) deliver(n *news, e *entry, cumulative bool) {
	v := &e.val
	n.delivered += Bytes(e.len())
	rtt := max(n.now.Sub(v.at), 1)
	if !n.hasNewest || v.order > n.newest.order {
		n.newest, n.hasNewest = *v, true
	}
	if !v.retransmitted {
		c.ecn.ectDelivered = true
		n.longest = max(n.longest, rtt)
		if n.shortest == 0 || rtt < n.shortest {
			n.shortest = rtt
		}
	}
	// RFC 8985 §6.2 step 2: the original may be what has arrived.
	ambiguous := v.retransmitted && (rtt < c.rtt.min || cumulative && c.timestamps.echoesBefore(n.segment, v.at))
	c.rackDelivered(n, e, rtt, ambiguous)
	if v.mtuProbe {
		c.onMTUProbeDelivered(n.now, e.len())
	}
	if ambiguous || v.inOutage {
		rtt = 0
	}
	c.reportOutcome(n.now, e, outcome{RTT: rtt})
}

// reportOutcome queues word of e for a policy that spreads data over lanes.
func (c *Conn) reportOutcome(now Time, e *entry, o outcome) (excused bool) {
	if c.spreader == nil || !e.val.routed {
		return false
	}
	e.val.routed = false
	o.Now, o.Label, o.Lane, o.Bytes = now, e.val.label, e.val.lane, Bytes(e.len())
	if o.RTT == 0 {
		return c.spreader.OnOutcome(o)
	}
	c.engine.outcomes = append(c.engine.outcomes, o)
	return false
}

// flushOutcomes reports the deliveries, once it is known if they met congestion.
func (c *Conn) flushOutcomes(marked bool) {
	for _, o := range c.engine.outcomes {
		o.Marked = marked
		c.spreader.OnOutcome(o)
	}
	c.engine.outcomes = c.engine.outcomes[:0]
}

// sampleRTT follows Karn's rule, unless timestamps lift it (RFC 6298 §3).
func (c *Conn) sampleRTT(n *news) {
	if n.ackedRetransmit {
		n.shortest = 0
		if c.timestamps.on && !c.timestamps.echoesBefore(n.segment, n.newest.at) {
			c.rtt.backoff = 0 // the last copy was answered in time
		}
		if rtt := c.timestamps.echoAge(n.now, n.segment); rtt > 0 && c.rtt.smoothed == 0 {
			c.rtt.update(n.now, rtt, rtt)
		}
	} else if n.shortest > 0 {
		c.rtt.update(n.now, n.shortest, n.longest)
	}
}

// inform completes a and tells the controller and the path policy.
func (c *Conn) inform(n *news, a cc.Ack) {
	d := &c.delivery
	a.Now, a.MSS, a.Delivered, a.InFlight = n.now, Bytes(c.snd.mss), n.delivered, c.inFlight()
	a.TotalDelivered, a.TotalLost = d.delivered, d.lost
	a.RTT, a.SmoothedRTT, a.MinRTT = n.shortest, c.rtt.smoothed, c.rtt.min
	a.Recovering, a.WindowLimited = c.recovery.phase == fastRecovery, d.limitedThisRound || d.limitedLastRound
	if s := n.segment; s.hasDelay && c.handshake.hasDelay {
		a.RemoteDelay, a.Hops = min(s.delay, a.RTT), int(s.hops)
	}
	if n.hasNewest {
		a.Sample, a.RoundStart = d.sample(n.now, &n.newest, c.rtt.min)
	}
	congested := c.controller.OnAck(a)
	c.flushOutcomes(2*congested >= a.Delivered && congested > 0)
	c.path.OnAck(plb.Ack{Now: n.now, Delivered: a.Delivered, Congested: congested, RoundStart: a.RoundStart})
	if c.guarantee != nil {
		c.guarantee.adapt(n.now, a.Delivered, guaranteePeriod*c.rtt.min)
	}
}
