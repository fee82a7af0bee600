package tcp

import "time"

// latenessPeriod is half the time for which a late timer is remembered.
const latenessPeriod = time.Second

// lateness is the most by which the driver has lately missed a deadline. On a busy
// host that is the time for which the process is kept off its processor.
type lateness struct {
	current, previous time.Duration
	periodEnds        Time
}

func (l *lateness) note(now, deadline Time) {
	if now >= l.periodEnds {
		l.previous, l.current, l.periodEnds = l.at(now), 0, now.Add(latenessPeriod)
	}
	l.current = max(l.current, now.Sub(deadline))
}

func (l *lateness) at(now Time) time.Duration {
	switch {
	case now < l.periodEnds:
		return max(l.current, l.previous)
	case now < l.periodEnds.Add(latenessPeriod):
		return l.current
	}
	return 0
}

func (e *Engine) noteLateness(now Time) {
	if due := e.timers.next(); due < now {
		e.lateness.note(now, due)
	}
}

// hostDelay is how much of this host's lateness the connection allows for. More
// than two round trips of it cannot be made up for without flooding the path.
func (c *Conn) hostDelay(now Time) time.Duration {
	return min(c.engine.lateness.at(now), 2*c.rtt.min)
}

// watchesPerRTT finds a stop of the host to within that part of a round trip.
const watchesPerRTT = 4

// watchLateness keeps a timer running while answers are due, if the controller
// goes by delay. Only a timer tells a late host from a late acknowledgment.
func (c *Conn) watchLateness(now Time) {
	jitter := c.engine.config.Jitter
	if c.traits.RemoteDelay && jitter > 0 && c.rtt.min > 10*jitter && !c.armed(timerPace) && now.Sub(c.pacer.lastSent) < 2*c.rtt.smoothed {
		c.arm(timerPace, now.Add(c.rtt.min/watchesPerRTT))
	}
}
