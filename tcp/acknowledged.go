package tcp

import (
	"github.com/repath-net/repath/cc"
	"github.com/repath-net/repath/plb"
)

// processAck is the fifth check of RFC 9293 §3.10.7.4, and all that follows
// from it for loss recovery and congestion control.
func (c *Conn) processAck(now Time, s *segment) {
	sameWindow := c.updateWindow(now, s)
	answered := c.probes != nil && c.takeProbeAnswer(now, s)
	if c.snd.una == c.snd.next && s.blockCount == 0 && !c.loss.tail.outstanding {
		return
	}
	event := ackEvent{now: now, echo: c.timestamps.echo(s)}
	priorInFlight, priorLost := c.inFlight(), c.delivery.lost
	if c.stall.probes > 0 && (s.ack.After(c.snd.una) || !c.loss.knows(s)) {
		c.loss.noteOutage()
	}
	if !answered && s.ack == c.snd.una && s.empty() && (sameWindow || s.blockCount > 0) && c.snd.una != c.snd.next {
		event.duplicate = true
		c.engine.stats.DupAcks++
	}
	c.loss.onAck(&event, s.ack, s.blocks[:s.blockCount], c.senderState(), c)
	if event.acked > 0 {
		c.advance(s.ack)
	}
	marked := c.marksReported(s, event.delivered)
	c.delivery.delivered += event.delivered
	c.delivery.marked += c.marksForController(marked)
	c.counts.marked += marked
	c.engine.stats.MarkedBytes += uint64(marked)
	c.sampleRTT(&event, s)
	c.recover(&event, s)
	if event.delivered > 0 || marked > 0 {
		c.inform(&event, s, marked, cc.Ack{Marked: c.marksForController(marked), Lost: c.delivery.lost - priorLost, PriorInFlight: priorInFlight})
	}
	c.reduceProportionally(event.delivered, event.acked > 0 && c.delivery.lost == priorLost)
	if event.acked > 0 {
		c.onProgress(now)
	}
	if event.delivered > 0 || event.acked > 0 {
		c.loss.tail.backoff = 0
		c.armTailProbe(now)
		c.stall.onDelivery(event.longest)
		c.armStall(now)
	}
	if event.acked > 0 && c.snd.finSent && c.snd.una == c.snd.next {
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

// advance moves SND.UNA to ack.
func (c *Conn) advance(ack seq) {
	data := c.snd.buffer.Discard(ack.Sub(c.snd.una))
	c.counts.acked += Bytes(data)
	c.engine.stats.BytesAcked += uint64(data)
	// A mark that stayed behind would seem ahead again once the numbers wrap.
	c.snd.una, c.snd.smallEnd = ack, c.snd.smallEnd.Max(ack)
	c.signal()
}

func (c *Conn) inFlight() Bytes { return c.loss.inFlight() }

func (c *Conn) senderState() senderState {
	config := &c.engine.config
	return senderState{
		una: c.snd.una, next: c.snd.next, mss: c.snd.mss,
		smoothedRTT: c.rtt.smoothed, minRTT: c.rtt.min, jitter: config.Jitter, minRTO: config.MinRTO,
		phase: c.recovery.phase, recoveryPoint: c.recovery.point, timedOut: c.recovery.timedOut,
	}
}

// sampleRTT follows Karn's rule, unless timestamps lift it (RFC 6298 §3).
func (c *Conn) sampleRTT(event *ackEvent, s *segment) {
	if event.ackedRetransmit {
		event.shortest = 0
		if c.timestamps.on && !event.echo.before(event.newest.at) {
			c.rtt.backoff = 0 // the last copy was answered in time
		}
		if rtt := c.timestamps.echoAge(event.now, s); rtt > 0 && c.rtt.smoothed == 0 {
			c.rtt.update(event.now, rtt, rtt)
		}
	} else if event.shortest > 0 {
		c.rtt.update(event.now, event.shortest, event.longest)
	}
}

// inform completes a and tells the controller and the path policy.
func (c *Conn) inform(event *ackEvent, s *segment, marked Bytes, a cc.Ack) {
	d := &c.delivery
	a.Now, a.MSS, a.Delivered, a.InFlight = event.now, Bytes(c.snd.mss), event.delivered, c.inFlight()
	a.TotalDelivered, a.TotalLost = d.delivered, d.lost
	a.RTT, a.SmoothedRTT, a.MinRTT = event.shortest, c.rtt.smoothed, c.rtt.min
	a.Recovering, a.WindowLimited = c.recovery.phase == fastRecovery, d.limitedThisRound || d.limitedLastRound
	a.HostDelay = c.hostDelay(event.now)
	a.Duplicate = event.duplicate && !c.loss.rack.reordering
	if s.hasDelay && c.handshake.hasDelay {
		a.RemoteDelay, a.Hops = min(s.delay, a.RTT), int(s.hops)
	}
	if event.hasNewest {
		a.Sample, a.RoundStart = d.sample(event.now, &event.newest, c.rtt.min)
	}
	if c.multipath != nil {
		a.Paths = c.multipath.Paths()
		c.pacer.onAck(&a, marked > 0)
	}
	congested := max(c.controller.OnAck(a), marked-a.Marked)
	c.flushOutcomes(2*congested >= a.Delivered && congested > 0)
	c.path.OnAck(plb.Ack{Now: event.now, Delivered: a.Delivered, Congested: congested, RoundStart: a.RoundStart})
	if c.guarantee != nil {
		c.guarantee.adapt(event.now, a.Delivered, guaranteePeriod*c.rtt.min)
	}
}
