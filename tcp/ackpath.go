package tcp

import (
	"time"

	"github.com/repath-net/repath/plb"
)

// The acknowledgments of sprayed data all take one path. If that is slow, long or
// lossy, the sender takes it for the state of every path. So the receiver now and
// then races a probe on a new label against one on its own, and keeps the winner.

// A race follows so many segments, twice as many each time that it
// changes nothing.
const firstRaceAfter, lastRaceAfter = 16, 1 << 14

type ackRace struct {
	rival    plb.Label     // 0 between races
	rivalRTT time.Duration // 0 until it is answered
	own      plb.Label
	startAt  Time

	segments, after int32
}

// countInOrder keeps the races going once the label has moved. On equal paths a
// spray arrives in order, and the acknowledgments may have moved to a worse one.
func (c *Conn) countInOrder(now Time) {
	if c.handshake.peerMultipath && c.counts.paths != nil {
		c.countSprayed(now)
	}
}

// countSprayed hears of a segment of a sprayed stream.
func (c *Conn) countSprayed(now Time) {
	if c.multipath == nil || c.stall.pinned {
		return
	}
	r := &c.labelProbes().race
	if r.own != c.path.Label() {
		r.after = 0 // it may have moved to a worse path
	}
	r.segments++
	if r.segments < max(r.after, firstRaceAfter) || now.Sub(r.startAt) < 4*max(c.rtt.smoothed, r.rivalRTT)+4*c.engine.config.Jitter {
		return
	}
	if r.rival != 0 && r.rivalRTT != 0 { // our own probe is still unanswered
		c.endRace(true)
	}
	*r = ackRace{rival: c.multipath.NewLabel(), own: c.path.Label(), startAt: now, after: min(2*max(r.after, firstRaceAfter/2), lastRaceAfter)}
	c.probeLabel(now, r.own, exploring)
	c.probeLabel(now, r.rival, exploring)
}

// onRaceAnswer reports whether an answered probe was part of a race.
func (c *Conn) onRaceAnswer(probe *labelProbe, rtt time.Duration) bool {
	switch r := &c.probes.race; probe.label {
	case r.rival:
		r.rivalRTT = rtt
	case r.own:
		if probe.at == r.startAt {
			c.endRace(r.rivalRTT != 0 && rtt > r.rivalRTT+r.rivalRTT/8+c.engine.config.Jitter)
		}
	default:
		return false
	}
	return true
}

func (c *Conn) endRace(rivalWon bool) {
	r := &c.probes.race
	if rivalWon && r.rival != 0 {
		c.multipath.MoveTo(r.rival)
		r.after = 0 // a probe does not show whether the new path can carry the load
	}
	r.rival = 0
}
