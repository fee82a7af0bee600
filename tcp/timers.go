package tcp

type timer uint8

// When several are due, they fire in this order.
const (
	timerReorder    timer = iota // RACK's reordering window has passed
	timerRetransmit              // also the handshake's, and the zero-window probe's
	timerProbe                   // tail loss probe
	timerStall                   // nothing is acknowledged, so another label is probed
	timerAck
	timerPace
	timerIdle // keep-alive, or the end of an orphan's FIN-WAIT-2
	timerCount
)

// timers is a connection's deadlines. Its place in the engine's heap may be too
// early but never too late, so that putting a deadline off costs nothing.
type timers struct {
	at     [timerCount]Time
	queued Time
	index  int32
}

func (t *timers) init() {
	for i := range t.at {
		t.at[i] = Never
	}
	t.queued = Never
}

func (c *Conn) armed(t timer) bool { return c.timers.at[t] != Never }

func (c *Conn) stop(t timer) { c.timers.at[t] = Never }

func (c *Conn) arm(t timer, at Time) {
	c.timers.at[t] = at
	if at < c.timers.queued {
		c.requeue(at)
	}
}

func (c *Conn) requeue(at Time) {
	was := c.timers.queued
	c.timers.queued = at
	switch h := &c.engine.timers; {
	case was == at:
	case was == Never:
		h.push(queuedTimer{at, c})
	case at == Never:
		h.remove(int(c.timers.index))
	default:
		h.settle(int(c.timers.index), queuedTimer{at, c})
	}
}

func (c *Conn) stopTimers() {
	c.requeue(Never)
	c.timers.init()
}

func (c *Conn) fireTimers(now Time) {
	for t := range timerCount {
		if c.timers.at[t] <= now {
			c.stop(t)
			c.fire(now, t)
			c.schedule()
		}
	}
	next := Never
	for _, at := range c.timers.at {
		next = min(next, at)
	}
	c.requeue(next)
}

func (c *Conn) fire(now Time, t timer) {
	switch t {
	case timerReorder:
		c.onReorderTimer(now)
	case timerRetransmit:
		if c.timers.at[timerProbe] < now && c.loss.tail.backoff == 0 && now < c.giveUpAt() {
			c.armRetransmit(now) // a late driver finds both due, and the probe was first
			break
		}
		c.onRetransmitTimer(now)
	case timerProbe:
		c.loss.tail.due = true
	case timerStall:
		c.onStallTimer(now)
	case timerAck:
		c.onAckTimer(now)
	case timerIdle:
		c.onIdleTimer(now)
	case timerPace:
		c.watchLateness(now)
	case timerCount:
	}
}

// Deadline returns when Advance is next needed, or Never.
func (e *Engine) Deadline() Time { return min(e.timers.next(), e.timeWaits.deadline()) }

// Advance fires the timers that are due.
func (e *Engine) Advance(now Time) {
	e.noteLateness(now)
	for len(e.timers) > 0 && e.timers.next() <= now {
		e.timers[0].conn.fireTimers(now)
	}
	e.timeWaits.expire(now)
}
