package tunnel

import "time"

// All packets to a peer share one order, so one long queue slows the sender on every
// path. Each path then delivers just what it is given, and rates correct the weights
// slowly. Round-trip times show such a queue sooner.

// mostBackoff leaves a path enough packets to be timed again.
const mostBackoff = 0.95

// backOff withholds part of the weight of each path whose queue is above the mean:
// half of it if the excess is one round trip.
func (e *eman) backOff(now Time) {
	e.backOffAt = now.Add(max(e.rtt(), e.config.Jitter) / 2)
	var shares, delay float64
	for _, path := range e.usable {
		shares += path.share()
		delay += float64(path.share() * float64(e.latestQueue(now, path)))
	}
	e.meanQueue = time.Duration(delay / shares)
	for _, path := range e.usable {
		excess := max(e.latestQueue(now, path)-e.meanQueue, 0)
		path.backoff = min(float64(excess)/float64(excess+e.meanQueue+e.rateSpan()), mostBackoff)
	}
}

// latestQueue is what the last timed packet met, or by how much the next is overdue.
func (e *eman) latestQueue(now Time, path *path) time.Duration {
	queue := path.rtt.queues[0]
	if sent := min(path.timedAt, path.overdueSince); sent != Never {
		queue = max(queue, now.Sub(sent)-path.rtt.loaded()-3*e.feedbackDelay()/2)
	}
	return queue
}
