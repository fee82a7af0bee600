package sim

import (
	"time"

	"github.com/repath-net/repath/internal/datapath"
	"github.com/repath-net/repath/internal/experiment/prefetch"
	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/units"
	"github.com/repath-net/repath/tcp"
)

// host drives one datapath as an interrupt-driven NIC does. A packet that finds
// the NIC quiet interrupts at once, and those that follow within the coalescing
// time wait for its end and make one batch.
type host struct {
	interrupt units.Time // the earliest that the next may be
	due       units.Time // of the host's timer
	tap       *tap

	world    *world
	path     *datapath.Path
	index    int
	coalesce time.Duration
	cpu      processor

	// These are kept for prefetch, which must not wait to follow a pointer.
	engine *tcp.Engine
	recent [2]*tcp.Conn // the last that were ready, by side
}

func (h *host) init(w *world, index int, seed uint64) error {
	config, err := w.variant.Datapath(index, seed)
	if err != nil {
		return err
	}
	// Simulated payload takes no memory, so the engine need not ration it.
	config.TCP.MemoryLimit = 1 << 60
	// A run is too short for TIME-WAIT to end, so it would hold on to every flow.
	config.TCP.MaxTimeWaits = 64
	if config.Tunnel != nil {
		config.Tunnel.Trusted, config.Tunnel.Jitter = true, time.Microsecond
	}
	*h = host{due: units.Never, world: w, index: index, coalesce: w.variant.HostAt(index).Coalesce}
	h.cpu.segmentCost = w.variant.HostAt(index).SegmentCost
	if h.path, err = datapath.New(config); err != nil {
		return err
	}
	h.engine = h.path.TCP
	return nil
}

// prefetch starts to load what wake is likely to need.
func (h *host) prefetch() {
	prefetch.Whole(h.path)
	prefetch.Whole(h.engine)
	for _, conn := range h.recent {
		prefetch.Whole(conn)
	}
	h.world.fabric.Prefetch(h.index)
}

// awaitInterrupt makes sure that the host wakes for a packet that arrives at a time.
func (h *host) awaitInterrupt(arrival units.Time) { h.wakeBy(max(arrival, h.interrupt)) }

// wakeBy makes sure that wake is called no later than at.
func (h *host) wakeBy(at units.Time) {
	if at < h.due {
		h.due = at
		h.world.fabric.SetTimer(firstHostTimer+h.index, at)
	}
}

// wake does all that the host can do now. Meanwhile due is still now, so the
// program's own writes do not set the timer.
func (h *host) wake(now units.Time) {
	if h.nextArrival() <= now && now >= h.interrupt {
		for budget := h.cpu.budget(); budget > 0 && h.nextArrival() <= now; budget-- {
			h.path.Input(now, h.receive())
		}
		h.path.EndBatch(now)
		if h.nextArrival() > now {
			h.interrupt = now.Add(h.coalesce)
		}
	}
	if h.path.Deadline() <= now {
		h.path.Advance(now)
	}
	if h.cpu.segmentCost > 0 {
		h.interrupt = max(h.interrupt, h.cpu.charge(now, h.path.TCP.Stats().SegmentsReceived))
	}
	next := min(h.transmit(now), h.path.Deadline())
	h.due = units.Never
	h.wakeBy(next)
	h.awaitInterrupt(h.nextArrival())
}

// nextArrival returns when the first packet in the NIC's ring came, which may be
// in the future, or units.Never.
func (h *host) nextArrival() units.Time {
	if h.tap != nil && len(h.tap.held) > 0 {
		return h.tap.held[0].Arrived
	}
	return h.world.fabric.NextArrival(h.index)
}

// receive takes that packet.
func (h *host) receive() *packet.Packet {
	if h.tap != nil {
		return h.tap.receive(h.nextArrival())
	}
	return h.world.fabric.Receive(h.index)
}

// transmit pulls packets until there are none, or else returns when the NIC will
// have room for more.
func (h *host) transmit(now units.Time) units.Time {
	f := h.world.fabric
	for {
		h.path.Notify(now)
		if at := f.WritableAt(h.index); at > now {
			return at
		}
		p := h.path.Output(now)
		if p == nil {
			return units.Never
		}
		if h.tap != nil {
			h.tap.catchUp(now)
			h.tap.record(now, p)
		}
		f.Send(now, h.index, p)
	}
}
