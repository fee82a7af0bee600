package plb

import (
	"time"

	"github.com/repath-net/repath/internal/units"
)

// This file allows for a real host, which pays for each burst and keeps time
// loosely. All of it scales with the host's jitter, and so vanishes on virtual time.

const (
	// Spraying starts once data has waited for the network for so many jitters.
	// Until then the processor may be the limit, and a spray would only add to its work.
	heldJitters = 8

	// One gap between bursts counts as at most so many, since the host may have paused.
	gapJitters = 2

	// A spray sends about so many bursts in one jitter, but keeps enough in flight
	// to share out, and gains nothing from one larger than offload takes.
	burstsPerJitter, fewestBursts = 4, 8
	offloadBurst                  = 64 << 10

	// A round of a spray lasts at least so many jitters, or its queues would be noise.
	roundJitters = 4
)

// backlogTimer measures for how long a connection has had more to send than it could.
type backlogTimer struct {
	lastBurst Time
	held      time.Duration
}

// onBurst returns the time since the last one.
func (t *backlogTimer) onBurst(b *Burst, jitter time.Duration) (gap time.Duration) {
	gap, t.lastBurst = b.Now.Sub(t.lastBurst), b.Now
	if b.Backlog < b.Size+b.MSS {
		t.held = 0
	} else {
		t.held += min(gap, gapJitters*jitter)
	}
	return gap
}

// leastBurst is the smallest, in whole segments, that the host can afford when it
// sends flight in each rtt.
func leastBurst(flight, mss Bytes, rtt, jitter time.Duration) Bytes {
	size := units.RateOf(flight, max(rtt, jitter, 1)).Bytes(jitter / burstsPerJitter)
	return max(min(size, flight/fewestBursts, offloadBurst)/mss, 1) * mss
}
