package tcp

import (
	"time"

	"github.com/repath-net/repath/cc"
	"github.com/repath-net/repath/internal/packet"
)

// tailProbe draws out an acknowledgment when the end of a flight is lost, long
// before the retransmission timer would (RFC 8985 §7). Unlike the RFC we also
// probe during fast recovery, with backoff, where a policer would otherwise
// cause one timeout after another.
type tailProbe struct {
	end           seq // TLP.end_seq
	backoff       uint8
	due           bool
	outstanding   bool
	retransmitted bool // TLP.is_retrans
}

// explains reports whether a D-SACK is for the last probe, and so no sign of
// reordering.
func (t *tailProbe) explains(dsack block) bool { return t.retransmitted && dsack.end == t.end }

// armTailProbe is §7.2.
func (c *Conn) armTailProbe(now Time) {
	config := &c.engine.config
	if c.snd.una == c.snd.next || !c.sack || config.Recovery != RACK || c.rtt.smoothed == 0 ||
		c.recovery.phase == timeoutRecovery || c.tail.outstanding && c.snd.una.Before(c.tail.end) {
		c.stop(timerProbe)
		return
	}
	slack, backoff := config.MinRTO/4, c.tail.backoff
	if len(c.board.lanes) > 1 {
		slack, backoff = slack/2, backoff/4 // each probe is a new draw among paths, of which some are dead
	}
	wait := 2*c.rtt.smoothed + min(2*time.Millisecond, slack)
	if c.recovery.phase == open && c.inFlight() <= Bytes(c.snd.mss) && c.board.bytes[sacked] == 0 {
		wait += config.MinRTO / 2 // the peer may be delaying its acknowledgment
	}
	c.arm(timerProbe, now.Add(wait<<backoff))
}

// probeTail is §7.3.
func (c *Conn) probeTail(now Time) (p *packet.Packet) {
	t, s, b := &c.tail, &c.snd, &c.board
	defer func() { t.due = false }()
	size := min(s.unsent, s.mss)
	last := b.last
	if last != nil && last.val.fate == sacked {
		last = last.prev
	}
	if last == nil {
		t.due = false
		return c.nextData(now)
	}
	t.backoff = min(t.backoff+1, 16)
	c.engine.stats.TailProbes++
	if len(b.lanes) > 1 && b.first.val.fate == flying && b.bytes[flying] > Bytes(2*dupThresh*s.mss) {
		return c.probeReturnPath(now)
	}
	t.outstanding = c.recovery.phase == open
	t.retransmitted = b.lost.oldest != nil || size == 0 || size > s.room(s.next)
	switch {
	case b.lost.oldest != nil:
		p = c.retransmit(now, b.lost.oldest, s.mss)
	case t.retransmitted:
		c.abandonMTUProbe(now, last)
		if tail := (last.len()-1)%s.mss + 1; tail < last.len() {
			last = b.split(last, last.end.Add(-tail), &c.engine.sentPool)
		}
		p = c.retransmit(now, last, last.len())
	default:
		p = c.sendNew(now, size)
	}
	t.end = s.next
	if t.outstanding {
		c.armRetransmit(now)
		c.ecn.onLoss()
	}
	return p
}

// probeReturnPath is for a flight that has gone silent on many paths at once. It
// is then most likely the acknowledgments that are lost, and the oldest segment
// tells the receiver so.
func (c *Conn) probeReturnPath(now Time) *packet.Packet {
	e, timeout := c.board.first, c.timers.at[timerRetransmit]
	c.board.noteOutage()
	p := c.retransmit(now, e, c.snd.mss)
	c.tail.end, c.tail.retransmitted = e.end, true
	c.arm(timerRetransmit, timeout)
	c.armTailProbe(now)
	return p
}

// settleTailProbe is §7.4.2.
func (c *Conn) settleTailProbe(n *news) {
	t, s := &c.tail, n.segment
	if !t.outstanding || s.ack.Before(t.end) {
		return
	}
	switch {
	case !t.retransmitted || t.explains(n.dsack):
	case s.ack.After(t.end): // the probe repaired a loss
		c.recovery.undoable = false
		c.tellRecovery(n.now, cc.FastRecovery, true)
		c.tellRecovery(n.now, cc.Recovered, false)
	case n.acked > 0 || s.blockCount > 0 || !s.empty():
		return // a D-SACK may yet come
	}
	t.outstanding = false
}
