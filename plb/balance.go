package plb

import "time"

const (
	// The paths count as uneven for so many rounds after the last sign of it, and one
	// more for each round that had a sign, up to a limit. One chance sign is then soon
	// forgotten, and a long record outlasts a short outage of all paths but one.
	unevenRounds, mostSigns = 16, 112

	// After so many rounds with no sign, the spray leans towards one label. Each
	// time that a queue pushes back, it waits four times as long.
	firstLeanAfter, lastLeanAfter = 16, 1024

	// Spraying is pointless once the leader has had nearly all for a few rounds.
	nearlyAll, settledRounds = 15.0 / 16, 4

	// The fabric is full when this share of the data meets a queue.
	fullShare = 0.75

	// No more than this share of the data may be lost without the window being cut.
	mostPathFaults = 0.04
)

// balance judges the paths of a spray together: whether they differ, whether any
// has room, and whether one would do.
type balance struct {
	// The newest data that has been delivered.
	newestSent, newestHeard Time
	newestQueue             time.Duration

	congested, lost float64 // recent shares of the data

	evenRounds, leanAfter, settled, signs int

	helped   bool // the paths have been uneven
	presumed bool // they count as uneven until the spray first leans
}

// onDelivered looks for proof that labels have queues of their own: data that
// later data has passed, and which waited longer. One path never shows that.
func (b *balance) onDelivered(o *Outcome, queue, noise time.Duration) {
	switch sent := o.Now.Add(-o.RTT); {
	case sent >= b.newestSent:
		b.newestSent, b.newestHeard, b.newestQueue = sent, o.Now, queue
	case o.Now > b.newestHeard && queue > b.newestQueue+noise:
		if b.leaning() {
			b.leanAfter = min(4*b.leanAfter, lastLeanAfter)
		}
		if b.evenRounds > 0 {
			b.signs = min(b.signs+1, mostSigns)
		}
		b.evenRounds, b.settled, b.helped = 0, 0, true
	}
}

// endRound takes the leader's share of the round. While some paths are dead, there
// is no telling whether one is enough, and paths that differed still do.
func (b *balance) endRound(share float64, somePathsDead bool) {
	b.evenRounds++
	if b.helped && somePathsDead {
		b.evenRounds, b.settled = 0, 0
	}
	if b.leaning() && share >= nearlyAll && !somePathsDead {
		b.settled++
	}
}

// provenUneven is uneven without the presumption.
func (b *balance) provenUneven() bool { return b.helped && b.evenRounds < unevenRounds+b.signs }

func (b *balance) uneven() bool {
	return b.provenUneven() || b.presumed && b.evenRounds < firstLeanAfter
}

func (b *balance) leaning() bool { return b.evenRounds >= max(b.leanAfter, b.signs) }

func (b *balance) pointless() bool { return b.settled >= settledRounds }

func (b *balance) hasRoom() bool { return b.uneven() && b.congested < fullShare }

func (b *balance) lossIsPathFault() bool { return b.hasRoom() && b.lost < mostPathFaults }
