package fabric

import (
	"time"

	"github.com/repath-net/repath/internal/units"
)

// region is a part of the network whose events run in order of time. Its timers
// are, in order: the next arrival over each port, and each port's next arbitration.
type region struct {
	timers   timerTree
	ports    []*port // by timer
	arrivals int     // how many of the timers are for arrivals
	index    int     // among the switches' regions
}

// regions orders the events of a fabric.
//
// One order for the whole of a large network would touch another switch at every
// event, and so wait for memory. But nothing that a switch does can reach another
// in less than the shortest link's delay, which is the lookahead of conservative
// parallel simulation. So each switch in turn runs through a window of that
// length, while its ports are in the cache. The results are those of one order.
type regions struct {
	// main has two more kinds of timer after those of its ports: the next change,
	// and the driver's. It holds every switch that must keep the common order.
	main region

	separate  []region  // one for each of the other switches
	earliest  timerTree // of each of those
	running   *region
	lookahead time.Duration
}

// timer is one of a region's timers.
type timer struct {
	region *region
	id     int
}

// partition gives each switch a region, and each port its timers.
func (f *Fabric) partition() {
	c := &f.config
	f.lookahead = c.LinkDelay
	for i := range c.Changes {
		change := &c.Changes[i]
		if change.Delay != nil {
			f.lookahead = min(f.lookahead, *change.Delay)
		}
		if change.Loss != nil && *change.Loss > 0 { // all losses draw from one stream
			up := f.upward(c.Edge(change))
			up.owner().region, up.reverse.owner().region = &f.main, &f.main
		}
	}
	// A path monitor hears of packets at the next switch.
	together := c.Arrived == nil || f.lookahead == 0 || f.switches[LeafTier][0].monitor != nil
	f.separate = make([]region, 0, c.Count(LeafTier)+c.Count(SpineTier)+c.Count(CoreTier))
	for n := range f.everySwitch {
		if together || n.region != nil {
			n.region = &f.main
			continue
		}
		f.separate = append(f.separate, region{index: len(f.separate)})
		n.region = &f.separate[len(f.separate)-1]
	}
	for i := range f.ports {
		p := &f.ports[i]
		p.arrival = p.owner().region.add(p)
		p.arrival.region.arrivals++
	}
	for i := range f.ports {
		if p := &f.ports[i]; p.from != nil {
			p.arbitration = p.from.region.add(p)
		}
	}
	for i := range f.separate {
		f.separate[i].timers = newTimerTree(len(f.separate[i].ports))
	}
	f.main.timers = newTimerTree(f.changeTimer() + 1 + c.Timers)
	f.earliest, f.running = newTimerTree(len(f.separate)), &f.main
}

// owner returns the switch that handles arrivals over p.
func (p *port) owner() *node {
	if p.to == nil {
		return p.from
	}
	return p.to
}

func (r *region) add(p *port) timer {
	r.ports = append(r.ports, p)
	return timer{r, len(r.ports) - 1}
}

func (f *Fabric) changeTimer() int { return len(f.main.ports) }

func (f *Fabric) set(t timer, at units.Time) {
	t.region.timers.set(t.id, at)
	if t.region != f.running && t.region != &f.main {
		f.reschedule(t.region)
	}
}

func (f *Fabric) reschedule(r *region) {
	if _, at := r.timers.next(); at != f.earliest.due[r.index] {
		f.earliest.set(r.index, at)
	}
}

// SetTimer makes one of the driver's timers fire once, at the given time instead
// of any earlier setting. units.Never cancels it.
func (f *Fabric) SetTimer(id int, at units.Time) {
	id += f.changeTimer() + 1
	at = max(at, f.now)
	if at != f.main.timers.due[id] {
		f.main.timers.set(id, at)
	}
}

// NextTimer guesses which of the driver's timers fires next. It is negative if
// another event comes first.
func (f *Fabric) NextTimer() int {
	id, _ := f.main.timers.next()
	return id - f.changeTimer() - 1
}

// Deadline returns the time of the next event, or units.Never.
func (f *Fabric) Deadline() units.Time {
	_, inMain := f.main.timers.next()
	_, elsewhere := f.earliest.next()
	return min(inMain, elsewhere)
}

// Advance runs the events up to and including now, each at its own time. Of
// those at one time, packets come first, and then timers by number.
func (f *Fabric) Advance(now units.Time) {
	now = min(now, units.Never-1)
	for start := f.Deadline(); start <= now; start = f.Deadline() {
		end := now
		if len(f.separate) > 0 {
			// A change, and the driver's first timer, find all switches at one time.
			due := f.main.timers.due[f.changeTimer():]
			end = min(end, start.Add(f.lookahead-1), due[0], due[1])
		}
		for i, at := f.earliest.next(); at <= end; i, at = f.earliest.next() {
			f.run(&f.separate[i], end)
			f.reschedule(&f.separate[i])
		}
		f.run(&f.main, end)
	}
}

// run runs a region's events up to and including end, or up to a change.
func (f *Fabric) run(r *region, end units.Time) {
	f.running = r
	for id, at := r.timers.next(); at <= end; id, at = r.timers.next() {
		f.now = at
		switch {
		case id < r.arrivals:
			f.arrive(r.ports[id])
		case id < len(r.ports):
			f.arbitrate(r.ports[id])
		case id == len(r.ports):
			f.makeDueChanges()
			return
		default:
			r.timers.set(id, units.Never)
			f.config.Timer(at, id-len(r.ports)-1)
		}
	}
}
