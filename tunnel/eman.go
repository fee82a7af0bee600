package tunnel

import (
	"cmp"
	"time"

	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/units"
)

// eman splits packets in proportion to each path's available bandwidth (§III-C).
type eman struct {
	*peer
	measured  bool // the weights are rates, since some path has been congested
	exploreAt Time
	probeDebt int // packets to be sent before probes are within their share again

	backOffAt Time
	meanQueue time.Duration // of the paths in use, by their shares

	// The latest congestion, on any path.
	congestedAt Time
	byMarks     bool

	// The path whose turn it is, and the bytes that it has had and may have.
	turn      *path
	run, most int

	// What has been sent lately.
	periodStart Time
	periodBytes Bytes
	sending     Rate // in the period before
}

// probing is a path's part in bandwidth exploration.
type probing struct {
	exploreFrom Time // when it was last congested or probed
	probeID     uint8
	probeLeft   int  // packets that it is yet to be forced
	probeOpen   bool // the answer is awaited
	needed      bool // another path was congested while it waited for this probe
	roomy       bool // a rate has come since it was last congested, or raised by a guess
	raises      int  // by probes, since it was last congested
}

const (
	// longestRun holds the longest burst, once each of its packets has headers.
	longestRun = 72_000
	// slowLinkRun is taken off each run, so that senders on slow links, where a
	// run could fill a queue and system calls are cheap, have only short ones.
	slowLinkRun = 32_000

	// One packet in so many may be a probe's. The paper probes by the clock alone,
	// which on slow links makes every packet a probe's, and the weights void.
	probeShare = 8
)

func newEMAN(p *peer) scheduler { return &eman{peer: p} }

func (e *eman) passesMark(Time) bool { return true }

func (e *eman) pathsChanged(Time) {
	e.turn, e.run = nil, 0
	// A new path starts out as the narrowest, since it may share that one's link.
	var narrowest Rate
	for _, path := range e.paths {
		narrowest = min(cmp.Or(narrowest, path.weight), cmp.Or(path.weight, narrowest))
	}
	e.measured = narrowest != 0
	for _, path := range e.paths {
		path.weight, path.credit, path.probeLeft = cmp.Or(path.weight, narrowest), 0, 0
	}
}

// pick is smooth weighted round robin, in which a turn is one packet unless the
// sender is so fast that a longer one is lost in the driver's jitter.
func (e *eman) pick(now Time, _ *packet.Packet, size, left int) *path {
	const shortestPeriod = 16 // in units of Config.Jitter
	if age := now.Sub(e.periodStart); age >= shortestPeriod*e.config.Jitter {
		e.sending = units.RateOf(e.periodBytes, age)
		e.most = int(min(e.sending.Bytes(e.config.Jitter/2)-slowLinkRun, longestRun))
		e.periodStart, e.periodBytes = now, 0
	}
	e.periodBytes += Bytes(size)
	if now >= e.backOffAt {
		e.backOff(now)
	}
	e.probeDebt = max(e.probeDebt-1, 0)
	if left > e.most { // the burst cannot stay whole
		left = size
	}
	if t := e.turn; t == nil || t.state != pathUp || t.probeLeft == 0 && e.run+left > max(e.most, e.shortRun(t)) {
		if t != nil {
			t.probeLeft = 0
			charge(e.usable, t, e.run)
		}
		e.turn, e.run = e.explore(now, size), 0
		if e.turn == nil {
			e.turn = mostOwed(e.usable)
		}
	}
	e.run += size
	return e.turn
}

// shortRun is what a path is known to carry in half the jitter. Sending that as one
// train adds no queue that matters, and halves the processor time at a few hundred Mbit/s.
func (e *eman) shortRun(path *path) int {
	return int(min(min(path.weight, e.sending).Bytes(e.config.Jitter/2), slowLinkRun))
}

// explore starts a probe on a path that has not been congested for T_explore,
// and returns the path if the next packets are to be that probe.
func (e *eman) explore(now Time, size int) *path {
	if !e.measured || now < e.exploreAt || size < largePacket { // the rate of bare acknowledgments says nothing
		return nil
	}
	cost := probeShare * e.config.RatePackets
	if e.probeDebt > cost*(len(e.paths)-1) {
		return nil
	}
	path := e.longestUnprobed(now)
	if path == nil {
		e.exploreAt = now.Add(e.rtt())
		return nil
	}
	path.exploreFrom, path.needed = now, e.congestedAt > path.exploreFrom
	// On a slow path a probe would hold up the packets of all the others.
	if path.state == pathUp && path.weight.Time(Bytes(e.config.RatePackets*size)) > max(e.rtt(), e.config.Jitter) {
		if e.mayGuess(path) {
			path.roomy = false
			e.raise(path, e.guessProbe(path))
		}
		return nil
	}
	e.stats.Probes++
	e.probeDebt += cost
	path.probeID++
	path.probeOpen = true
	if path.state == pathUp {
		path.probeLeft = e.config.RatePackets
		return path
	}
	// Data on a trimmed path would hold up the rest, so it gets padding.
	for range e.config.RatePackets {
		e.sendControl(now, padding(min(size, e.innerMTU(now))), header{flags: flagProbe, tag: path.probeID}, e.envelope(&path.way))
	}
	return nil
}

// mayGuess reports whether a path seems to have room. A slow path's rates come further
// apart than T_explore, so guesses by the clock alone would outrun their correction.
func (e *eman) mayGuess(path *path) bool {
	return !e.queued(path) && (path.roomy || path.weight < e.leastTelling())
}

// leastTelling is the weight below which a path gets too few packets to be judged by.
func (e *eman) leastTelling() Rate {
	weight, _ := e.totals()
	return Rate(weight) / Rate(8*len(e.usable))
}

// guessProbe stands in for the rate of a probe that is not sent. Only load puts a guess
// to the test, so under a light one it is no more than the mean weight.
func (e *eman) guessProbe(path *path) Rate {
	guess := 2 * path.weight
	if path.needed { // the paths are near their limits
		guess = path.weight + path.weight/4
	}
	if weight, _ := e.totals(); float64(e.sending) < weight/2 {
		guess = min(guess, weightOf(weight/float64(len(e.usable))))
	}
	return guess
}

// longestUnprobed returns the path that has waited longest of those due a probe, or nil.
func (e *eman) longestUnprobed(now Time) (longest *path) {
	least := e.leastTelling() // a suspect needs packets to clear its name
	for _, path := range e.paths {
		// A queue elsewhere slows the sender's pace, and so the feedback of congestion.
		wait := max(e.exploreAfter(), 4*path.rtt.smooth)
		due := (path.state == pathUp || path.state == pathNarrow) && (!path.suspect() || path.weight < least) && now.Sub(path.exploreFrom) >= wait
		if due && (longest == nil || path.exploreFrom < longest.exploreFrom) {
			longest = path
		}
	}
	return longest
}
