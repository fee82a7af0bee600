package tcp

import (
	"math"
	"time"

	"github.com/repath-net/repath/cc"
	"github.com/repath-net/repath/internal/units"
)

const (
	// burstTime is how much of the sending rate one burst may hold.
	burstTime = time.Millisecond

	// crowd is how many connections wait to send when the host cannot keep up.
	crowd = 8

	// maxPacingGap keeps a controller's absurd rate from stalling the connection.
	maxPacingGap = 2 * time.Second
)

type pacer struct {
	slot     Time // when the last burst was due
	lastSent Time
	size     int32 // of that burst
	sprayed  bool  // over paths that fall idle if bursts wait for one another
	marked   uint8 // counts rounds down from the last mark, under the default policy
}

// onAck hears what calls for short bursts. One long burst can pass a shallow
// marking threshold by itself, and have the window cut on an idle path.
func (p *pacer) onAck(a *cc.Ack, marked bool) {
	p.sprayed = a.Paths.Uneven
	if marked {
		p.marked = math.MaxUint8
	} else if a.RoundStart && p.marked > 0 {
		p.marked--
	}
}

func (c *Conn) maxBurst() int {
	return max(int(c.engine.config.MaxBurst)/c.snd.mss, 1) * c.snd.mss
}

// burstLimit keeps bursts short on slow paths, where they would fill queues, and
// to half the window, so that one is in flight while another is acknowledged.
func (c *Conn) burstLimit(window Bytes) int {
	if e := c.engine; e.config.Jitter > 0 && e.senders.len() >= crowd && c.rtt.min < burstTime {
		// The processor is the bottleneck, and its cost is by the burst. The others'
		// turns space this connection's bursts out, and keep the path busy.
		return c.maxBurst()
	}
	rate := c.controller.PacingRate()
	if rate == 0 {
		if c.rtt.smoothed == 0 {
			return c.maxBurst()
		}
		rate = units.RateOf(2*window, c.rtt.smoothed)
	}
	share := window / 2
	if c.traits.ShortBursts {
		share = window / 8
	}
	if c.pacer.sprayed || c.pacer.marked > 0 {
		share = min(share, max(window/16, rate.Bytes(c.engine.config.Jitter)))
	}
	segments := max(int(min(rate.Bytes(burstTime), share))/c.snd.mss, 2)
	return min(segments*c.snd.mss, c.maxBurst())
}

// permit returns how much of size congestion control lets out now.
func (c *Conn) permit(now Time, size int) int {
	window, inFlight, mss := c.congestionWindow(), c.inFlight(), c.snd.mss
	if size > mss {
		size = min(size, c.burstLimit(window))
	}
	if room := int(window - inFlight); room < size {
		c.delivery.limitedThisRound = true
		switch {
		case inFlight == 0:
			size = min(size, max(room-room%mss, mss))
		case room < mss:
			return 0
		case c.recovery.phase == open && Bytes(room) < window/4:
			return 0 // the next acknowledgments make room for a larger burst
		default:
			size = room - room%mss
		}
	}
	if !c.paceAllows(now) {
		return 0
	}
	return size
}

// paceDue is when the last burst will have drained at the rate of this moment.
func (c *Conn) paceDue() Time {
	return c.pacer.slot.Add(min(c.controller.PacingRate().Time(Bytes(c.pacer.size)), maxPacingGap))
}

// paceAllows lets a burst go early by less than a timer could be set for.
func (c *Conn) paceAllows(now Time) bool {
	due := c.paceDue()
	if due <= now.Add(c.engine.config.Jitter) {
		return true
	}
	c.arm(timerPace, due)
	return false
}

// pace charges a burst to the schedule, once the initial window is out.
func (c *Conn) pace(now Time, size Bytes) {
	p := &c.pacer
	p.lastSent = now
	c.watchLateness(now)
	if c.loss.transmitted >= c.initialWindow() {
		// Time lost to a late timer is made up for, but not time spent idle.
		jitter := c.engine.config.Jitter
		credit := jitter
		if c.delivery.appLimitedUntil == 0 {
			credit += c.hostDelay(now)
		}
		p.slot, p.size = min(max(c.paceDue(), now.Add(-credit)), now.Add(jitter)), int32(size)
	}
}
