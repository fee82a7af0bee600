package sim

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/repath-net/repath/internal/experiment/fabric"
	"github.com/repath-net/repath/internal/experiment/measure"
	"github.com/repath-net/repath/internal/experiment/scenario"
	"github.com/repath-net/repath/internal/experiment/workload"
	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/units"
)

// world is all the state of one run. Its only queue of events is the fabric's.
type world struct {
	variant  *scenario.Variant
	fabric   *fabric.Fabric
	hosts    []host
	workload *workload.Workload
	meter    *measure.Meter

	dialled map[packet.Flow]*connection // that the server has yet to accept
	err     error
}

// The timers. Of those at one time, the meter sees the fabric before new traffic does.
// It is also the one that may look at the switches.
const (
	meterTimer = iota
	workloadTimer
	firstHostTimer
)

const (
	// manyHosts outgrow the processor's cache, and hugePageHosts repay the cost of huge pages.
	manyHosts, hugePageHosts = 1000, 4000

	// bytesPerHost is about the least that a busy host takes, with its part of the fabric.
	bytesPerHost = 64 << 10
)

func newWorld(v *scenario.Variant, seed uint64) (w *world, err error) {
	if hosts := v.Fabric.Hosts(); hosts >= hugePageHosts {
		preferHugePages(hosts * bytesPerHost)
	}
	w = &world{variant: v.WithTargetDelays(), hosts: make([]host, v.Fabric.Hosts()), dialled: map[packet.Flow]*connection{}}
	config := v.Fabric
	config.Seed, config.Timers, config.Timer = seed, firstHostTimer+len(w.hosts), w.fire
	config.Arrived = func(at units.Time, host int) { w.hosts[host].awaitInterrupt(at) }
	if w.fabric, err = fabric.New(config); err != nil {
		return nil, err
	}
	for i := range w.hosts {
		if err := w.hosts[i].init(w, i, seed); err != nil {
			return nil, err
		}
	}
	for traffic := range v.Traffic {
		for _, host := range v.Traffic[traffic].To {
			if err := w.listen(&w.hosts[host], traffic); err != nil {
				return nil, err
			}
		}
	}
	w.workload, w.meter = workload.New(v, seed, w), measure.NewMeter(v)
	w.fabric.SetTimer(meterTimer, w.meter.Deadline())
	w.fabric.SetTimer(workloadTimer, w.workload.Deadline())
	return w, nil
}

func (w *world) fire(now units.Time, timer int) {
	switch timer {
	case meterTimer:
		if w.workload.Finished() {
			return
		}
		w.meter.Advance(now, w.fabric, w.counts)
		w.fabric.SetTimer(meterTimer, w.meter.Deadline())
	case workloadTimer:
		w.workload.Advance(now)
		if w.workload.Err() != nil {
			return
		}
	default:
		w.prefetchNextHost()
		w.hosts[timer-firstHostTimer].wake(now)
	}
	w.fabric.SetTimer(workloadTimer, w.workload.Deadline())
}

// prefetchNextHost has the state of the next host loaded while this one runs.
func (w *world) prefetchNextHost() {
	if len(w.hosts) < manyHosts {
		return
	}
	if next := w.fabric.NextTimer() - firstHostTimer; next >= 0 {
		w.hosts[next].prefetch()
	}
}

func (w *world) counts() (c measure.Counts) {
	for i := range w.hosts {
		path := w.hosts[i].path
		c.AddTCP(path.TCP.Stats())
		c.AddGRO(path.GRO.Stats())
		if path.Tunnel != nil {
			c.AddTunnel(path.Tunnel.Stats())
		}
	}
	return c
}

// run goes to the end in strides that are short enough to answer ctx soon.
func (w *world) run(ctx context.Context, progress func(step float64)) error {
	const stride, progressStep = 10 * time.Microsecond, 0.005
	end := units.Time(w.variant.Duration + w.variant.Drain)
	var reported float64
	for now := units.Time(0); !w.workload.Done(now) && w.err == nil; {
		if err := ctx.Err(); err != nil {
			return err
		}
		now = min(w.fabric.Deadline(), end-units.Time(stride)).Add(stride)
		w.fabric.Advance(now)
		w.err = cmp.Or(w.err, w.fabric.Err(), w.checkInFlight())
		if done := w.workload.Progress(now); done-reported >= progressStep {
			progress(done - reported)
			reported = done
		}
	}
	progress(1 - reported)
	w.meter.Finish(w.workload.End(), w.fabric, w.counts)
	if w.err != nil {
		return w.err
	}
	return w.workload.Err()
}

// maxInFlight keeps deep buffers and wide windows from taking all of memory.
var maxInFlight = 20_000_000

func (w *world) checkInFlight() error {
	if w.fabric.Counters().InFlight > uint64(maxInFlight) {
		return fmt.Errorf("more than the limit of %d packets are in flight; use smaller buffers, delays or rates", maxInFlight)
	}
	return nil
}

// close returns every packet to its pool.
func (w *world) close() {
	for i := range w.hosts {
		w.hosts[i].path.Close()
	}
	w.fabric.Close()
}
