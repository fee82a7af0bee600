package tunnel

import (
	"fmt"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/repath-net/repath/internal/experiment/fabric"
	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/units"
)

func withoutICMP(_ int, p *packet.Packet) bool { return p.Kind != packet.Other }

func TestSplitFollowsBandwidth(t *testing.T) {
	signals := map[string]func(*fabric.Config){
		"marks": func(*fabric.Config) {},
		"loss":  func(c *fabric.Config) { c.ECNThreshold, c.Buffer = fabric.Size{}, fabric.Size{Packets: 16} },
		"delay": func(c *fabric.Config) { c.ECNThreshold, c.Buffer = fabric.Size{}, fabric.Size{Packets: 10_000} },
	}
	for name, signal := range signals {
		for _, icmp := range []bool{true, false} {
			t.Run(fmt.Sprintf("%s/icmp=%t", name, icmp), func(t *testing.T) {
				r := newRig(t, Config{}, gbps(6, 3), signal)
				if !icmp {
					r.filter = withoutICMP
				}
				r.run(30*ms, 8)
				got := r.measure(40*ms, 8)
				// At 8 Gbit/s, neither path is overloaded if the first has 5/8 to 6/8.
				r.wantShare(got, 0, 0.62, 0.76)
				if got.lost > r.sent/100 || got.disorder != 0 {
					t.Errorf("of %d packets: %+v", r.sent, got)
				}
			})
		}
	}
}

// Without ICMP every port is a path, and each is due a probe every 50 ms.
func TestProbesDoNotCrowdOutTheWeightsOnSlowLinks(t *testing.T) {
	for _, rates := range [][]Rate{gbps(0.04, 0.02), gbps(0.02, 0.04)} {
		r := newRig(t, Config{}, rates, func(c *fabric.Config) { c.ECNThreshold = fabric.Size{} })
		r.config.Jitter, r.filter = ms, withoutICMP
		r.restart(0, 1)
		r.restart(1, 2)
		r.run(10*time.Second, 0.055)
		before, probes := r.sent, r.ends[0].Stats().Probes
		got := r.measure(10*time.Second, 0.055)
		r.wantShare(got, slices.Index(rates, slices.Max(rates)), 0.62, 0.74)
		if probed := 10 * int(r.ends[0].Stats().Probes-probes); probed > (r.sent-before)/7 {
			t.Errorf("%d of %d packets were probes", probed, r.sent-before)
		}
	}
}

// Without ICMP every port is a path. One on the slow link then has a packet every 5 ms,
// which is about eight rate spans, and a rate every 50 ms, which is several T_explore.
func TestSmallWindowFillsSlowLinksThatManyPortsShare(t *testing.T) {
	for seed := range uint64(8) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			r := newRig(t, Config{}, gbps(0.06, 0.02), func(c *fabric.Config) { c.ECNThreshold = fabric.Size{} })
			r.config.Jitter, r.filter, r.window = 100*us, withoutICMP, 10
			r.restart(0, 2*seed+1)
			r.restart(1, 2*seed+2)
			r.run(2*time.Second, 1)
			before := r.received
			r.run(time.Second, 1)
			if got := units.RateOf(Bytes(r.received-before)*1500, time.Second); got < 72*units.Mbps {
				t.Errorf("%v of 80 Mbit/s: %+v", got, r.ends[0].Paths())
			}
		})
	}
}

func TestSlowPathsAreNotProbedAndKeepSaneWeights(t *testing.T) {
	r := newRig(t, Config{}, slices.Repeat(gbps(0.1), 8))
	r.run(50*ms, 0.9)
	r.run(2*time.Second, 0.3)
	for _, p := range r.ends[0].Paths() {
		if p.Weight == 0 || p.Weight > 200*units.Mbps {
			t.Errorf("%+v", p)
		}
	}
	if probes := r.ends[0].Stats().Probes; probes != 0 {
		t.Errorf("%d probes", probes)
	}
}

func TestTurnsAreShortTrainsAtModerateRates(t *testing.T) {
	r := newRig(t, Config{}, gbps(0.2, 0.1))
	r.config.Jitter = ms
	r.restart(0, 1)
	r.restart(1, 2)
	r.run(time.Second, 0.32)
	r.run(500*ms, 0.28)
	var last packet.Flow
	turns, before := 0, r.sent
	r.leaving = func(host int, p *packet.Packet) *packet.Packet {
		if host == 0 && p.Len() >= payload && p.Flow() != last {
			last, turns = p.Flow(), turns+1
		}
		return p
	}
	got := r.measure(time.Second, 0.28)
	r.wantClean(got)
	r.wantShare(got, 0, 0.62, 0.72)
	if each := (r.sent - before) / turns; each < 4 || each > 16 {
		t.Errorf("%d packets in a turn", each)
	}
}

func TestExplorationFindsFreedBandwidth(t *testing.T) {
	r := newRig(t, Config{}, gbps(6, 1))
	r.run(20*ms, 6.8)
	r.wantShare(r.measure(5*ms, 6.8), 1, 0.1, 0.2)
	r.change(fabric.Change{Spine: 1, Rate: new(6 * units.Gbps)})
	r.run(30*ms, 4) // too slow to congest anything: only probes can tell
	r.wantShare(r.measure(5*ms, 4), 1, 0.4, 0.6)
}

func TestTraceKeepsOnePortForEachPath(t *testing.T) {
	for _, spines := range []int{2, 4, 12} {
		t.Run(fmt.Sprint(spines), func(t *testing.T) {
			rates := make([]float64, spines)
			for i := range rates {
				rates[i] = 10
			}
			r := newRig(t, Config{}, gbps(rates...))
			r.run(3*ms, 5)
			if n := len(r.ends[0].Paths()); n != spines {
				t.Fatalf("%d ports are in use", n)
			}
			got := r.measure(5*ms, 5)
			r.wantClean(got)
			for spine := range spines {
				r.wantShare(got, spine, 0.95/float64(spines), 1.05/float64(spines))
			}
		})
	}
}

func TestTraceFollowsRoutes(t *testing.T) {
	for name, c := range map[string]struct {
		wait time.Duration
		rate float64
	}{"idle": {traceEvery, 0}, "busy": {90 * ms, 5}} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Config{}, gbps(10, 10, 10))
			r.change(fabric.Change{Spine: 2, Down: new(true)})
			r.run(3*ms, 5)
			r.run(5*ms, 0)
			r.change(fabric.Change{Spine: 2, Down: new(false)})
			r.run(c.wait, c.rate)
			r.run(3*ms, 5)
			got := r.measure(2*ms, 5)
			for spine := range 3 {
				r.wantShare(got, spine, 0.3, 0.37)
			}
		})
	}
}

func TestDeadPathIsLeftAndRejoined(t *testing.T) {
	for _, scheduler := range Schedulers() {
		for _, icmp := range []bool{true, false} {
			t.Run(fmt.Sprintf("%s/icmp=%t", scheduler, icmp), func(t *testing.T) {
				r := newRig(t, Config{Scheduler: scheduler}, gbps(10, 10))
				r.flows = 16
				if !icmp {
					r.filter = withoutICMP
				}
				r.run(5*ms, 5)
				r.change(fabric.Change{Spine: 1, Blackhole: new(true)})
				r.run(8*rigRTT, 5)
				if scheduler != "eman" { // they find out about a port once they use it
					r.run(10*ms, 5)
				}
				if got := r.measure(20*ms, 5); got.lost != 0 {
					t.Errorf("%d packets took the dead path; states: %v", got.lost, r.states())
				}
				r.change(fabric.Change{Spine: 1, Blackhole: new(false)})
				r.run(10*ms, 5)
				r.flows = 64
				r.wantShare(r.measure(10*ms, 5), 1, 0.1, 0.9)
			})
		}
	}
}

func TestBadPathsAreTrimmed(t *testing.T) {
	for state, bad := range map[string]fabric.Change{
		"distant": {Spine: 1, Delay: new(8 * ms)},
		"narrow":  {Spine: 1, Rate: new(20 * units.Mbps)},
	} {
		t.Run(state, func(t *testing.T) {
			r := newRig(t, Config{}, gbps(10, 10), func(c *fabric.Config) { c.Changes = append(c.Changes, bad) })
			r.run(300*ms, 2)
			// A probe's queue makes a narrow path distant for a while.
			for end := r.now.Add(100 * ms); r.states()[state] == 0 && r.now < end; {
				r.run(ms, 2)
			}
			if r.states()[state] == 0 {
				t.Errorf("paths: %+v", r.ends[0].Paths())
			}
			got := r.measure(20*ms, 2)
			r.wantClean(got)
			r.wantShare(got, 1, 0, 0.02)
			r.change(fabric.Change{Spine: 1, Delay: new(rigRTT / 8), Rate: new(10 * units.Gbps)})
			r.run(100*ms, 2)
			r.wantShare(r.measure(10*ms, 2), 1, 0.2, 0.8)
		})
	}
}

func TestUnequalDelaysAreHidden(t *testing.T) {
	r := newRig(t, Config{}, gbps(1.5, 1.5))                 // the load needs both
	r.change(fabric.Change{Spine: 1, Delay: new(2200 * us)}) // more than the first T_reorder
	r.run(30*ms, 2)
	got := r.measure(20*ms, 2)
	r.wantClean(got)
	r.wantShare(got, 1, 0.3, 0.7)
}

func TestLongPathIsUsedOnlyWhenNeeded(t *testing.T) {
	r := newRig(t, Config{}, gbps(2, 2))
	r.change(fabric.Change{Spine: 1, Delay: new(500 * us)})
	r.run(50*ms, 1)
	r.wantShare(r.measure(50*ms, 1), 1, 0, 0.01)
	r.run(30*ms, 3.5)
	r.wantShare(r.measure(10*ms, 3.5), 1, 0.4, 0.6)
}

func TestLongerPathsJoinTierByTier(t *testing.T) {
	r := newRig(t, Config{}, gbps(2, 2, 2))
	r.change(fabric.Change{Spine: 1, Delay: new(rigRTT / 2)})
	r.change(fabric.Change{Spine: 2, Delay: new(5 * rigRTT)})
	r.run(10*ms, 1)
	r.wantShare(r.measure(10*ms, 1), 0, 0.98, 1)
	r.run(100*ms, 3)
	got := r.measure(10*ms, 3)
	r.wantShare(got, 1, 0.35, 0.65)
	r.wantShare(got, 2, 0, 0.02)
}

// The slow path's first rate takes eleven packets, or 13 ms, and nothing marks.
func TestQueueCutsAPathsShareBeforeItsRateIsKnown(t *testing.T) {
	r := newRig(t, Config{}, gbps(10, 10), func(c *fabric.Config) { c.ECNThreshold = fabric.Size{} })
	r.run(20*ms, 0.2)
	r.change(fabric.Change{Spine: 1, Rate: new(10 * units.Mbps)})
	r.run(2*ms, 0.2)
	before := r.ends[0].Paths()
	r.run(4*ms, 0.2)
	after := r.ends[0].Paths()
	a, b := after[0].Sent-before[0].Sent, after[1].Sent-before[1].Sent
	if min(a, b) > max(a, b)/3 {
		t.Errorf("the paths were given %d and %d bytes: %+v", a, b, after)
	}
}

func TestKnownLossIsNotWaitedFor(t *testing.T) {
	r := newRig(t, Config{}, gbps(4, 4)) // the load needs both
	r.run(5*ms, 5)
	r.change(fabric.Change{Spine: 1, Delay: new(100 * us)})
	r.run(5*ms, 5)
	r.change(fabric.Change{Spine: 0, Loss: new(0.01)})
	r.change(fabric.Change{Spine: 1, Loss: new(0.01)})
	got := r.measure(20*ms, 5)
	if s := r.ends[1].Stats(); got.lost < 50 || got.disorder != 0 || s.TimedOut > s.Lost/10 {
		t.Errorf("%+v; receiver: %+v", got, s)
	}
}

func TestPathsThatReorderAreNotTakenForLossy(t *testing.T) {
	r := newRig(t, Config{}, gbps(10, 10), func(c *fabric.Config) { c.Balance = "rps" })
	r.change(fabric.Change{Spine: 1, Delay: new(100 * us)})
	r.run(5*ms, 5)
	r.wantClean(r.measure(20*ms, 5))
}

func TestSequenceWrapLosesNothing(t *testing.T) {
	r := newRig(t, Config{}, gbps(4, 4)) // the load needs both
	r.change(fabric.Change{Spine: 1, Delay: new(100 * us)})
	r.run(5*ms, 5)
	r.run(5*ms, 0)
	sender := r.ends[0].peers.all[0]
	sender.next, r.ends[1].peers.all[0].order.next = seqMask-1000, seqMask-1000
	r.wantClean(r.measure(5*ms, 5))
	if sender.next > 10_000 {
		t.Errorf("the numbers did not wrap: %d", sender.next)
	}
}

func TestRestartLosesNothing(t *testing.T) {
	for name, c := range map[string]struct{ host, seed int }{
		"sender": {0, 7}, "sender, counting again from the same number": {0, 1}, "receiver": {1, 7},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Config{}, gbps(10, 10))
			r.change(fabric.Change{Spine: 1, Delay: new(100 * us)})
			r.run(40*ms, 5)
			r.run(5*ms, 0)
			r.restart(c.host, uint64(c.seed))
			if got := r.measure(5*ms, 5); got.lost != 0 {
				t.Errorf("%d packets were lost", got.lost)
			}
			r.wantClean(r.measure(5*ms, 5))
		})
	}
}

func TestNATDoesNotHideFeedback(t *testing.T) {
	r := newRig(t, Config{}, gbps(6, 3))
	r.filter = func(host int, p *packet.Packet) bool {
		if host == 1 && p.Kind == packet.IsUDP {
			p.Head()[packet.IPv6Len] ^= 0x80
		}
		return true
	}
	r.run(30*ms, 8)
	r.wantShare(r.measure(20*ms, 8), 0, 0.62, 0.76)
}

func TestIdleTunnelHasNoDeadline(t *testing.T) {
	r := newRig(t, Config{}, gbps(6, 3))
	r.change(fabric.Change{Spine: 1, Blackhole: new(true)})
	r.run(10*ms, 8)
	r.run(50*ms, 0) // the dead path gets its last pings
	if a, b, c := r.ends[0].Deadline(), r.ends[1].Deadline(), r.net.Deadline(); min(a, b, c) != Never {
		t.Errorf("deadlines: %d, %d, and %d in the network", a, b, c)
	}
}

func TestSlowFlowCostsFewControlPackets(t *testing.T) {
	r := newRig(t, Config{}, gbps(10, 10), func(c *fabric.Config) { c.Buffer = fabric.Size{Packets: 3} })
	const packets = 20
	for i := range packets {
		r.ends[0].route(r.now, segment(fabric.HostAddr(0), fabric.HostAddr(1), 1000, i, payload))
		r.run(2000*ms, 0)
	}
	if control := r.ends[0].Stats().Control + r.ends[1].Stats().Control; r.received != packets || control > 6*packets {
		t.Errorf("%d packets arrived, with %d control packets", r.received, control)
	}
}

func TestRunsRepeat(t *testing.T) {
	for _, scheduler := range Schedulers() {
		var runs []any
		for range 2 {
			t.Run(scheduler, func(t *testing.T) {
				r := newRig(t, Config{Scheduler: scheduler}, gbps(6, 3, 1))
				r.flows = 20
				runs = append(runs, []any{r.measure(10*ms, 9), r.ends[0].Paths(), r.ends[1].Stats()})
			})
		}
		if !reflect.DeepEqual(runs[0], runs[1]) {
			t.Errorf("%s:\n%v\n%v", scheduler, runs[0], runs[1])
		}
	}
}

func TestOneRouterWithTwoAddressesIsNotTwoRoutes(t *testing.T) {
	for answers, want := range map[int]bool{6: false, 12: true} {
		p := newPair("").a.peers.all[0]
		p.trace.hops, p.trace.routers = 1, make([]uint32, maxSourcePorts)
		for port := range answers {
			p.trace.routers[port] = uint32(1 + port%2)
		}
		if p.branches(0) != want {
			t.Errorf("%d answers from two addresses: want branches %t", answers, want)
		}
	}
}

func TestLossyPathIsLeftAndRejoined(t *testing.T) {
	for _, loss := range []float64{0.05, 0.01} {
		for _, icmp := range []bool{true, false} {
			t.Run(fmt.Sprintf("%v/icmp=%t", loss, icmp), func(t *testing.T) {
				r := newRig(t, Config{}, gbps(10, 10, 10, 10))
				if !icmp {
					r.filter = withoutICMP
				}
				r.change(fabric.Change{Spine: 1, Loss: &loss})
				r.run(100*ms, 3)
				r.wantShare(r.measure(100*ms, 3), 1, 0, 0.03)
				if left := r.peer(0).Left; left["lossy"] == 0 {
					t.Errorf("left %v", left)
				}
				r.change(fabric.Change{Spine: 1, Loss: new(0.0)})
				r.run(3*time.Second, 0.01)
				r.run(100*ms, 3)
				r.wantShare(r.measure(10*ms, 3), 1, 0.05, 0.5)
			})
		}
	}
}

func TestLossThatAllPathsShareBlamesNone(t *testing.T) {
	r := newRig(t, Config{}, gbps(10, 10, 10, 10))
	for spine := range 4 {
		r.change(fabric.Change{Spine: spine, Loss: new(0.01)})
	}
	r.run(200*ms, 3)
	if left := r.peer(0).Left; left["lossy"] != 0 {
		t.Errorf("left %v", left)
	}
}

func TestFlappingPathIsHeldDown(t *testing.T) {
	r := newRig(t, Config{}, gbps(10, 10))
	flap := func() (lost int) {
		before := r.sent - r.received
		for _, dead := range []bool{true, false} {
			r.change(fabric.Change{Spine: 1, Blackhole: &dead})
			r.run(20*ms, 1)
		}
		r.run(ms, 0)
		return r.sent - r.received - before
	}
	r.run(5*ms, 1)
	first, _ := flap(), flap()
	if later := flap() + flap() + flap(); first == 0 || later != 0 {
		t.Errorf("the first failure cost %d packets, and three later ones %d", first, later)
	}
	p := r.peer(0)
	if d := p.Departures[0]; d.Reason != "silent" || d.Waited < rigRTT || d.Waited > 10*rigRTT || p.Waited > 4*d.Waited || r.peer(1).Reordering == 0 {
		t.Errorf("%+v", p)
	}
	r.run(100*ms, 1)
	r.wantShare(r.measure(10*ms, 1), 1, 0.4, 0.6)
}

func TestStalledPeerIsNoDeadPath(t *testing.T) {
	r := newRig(t, Config{}, gbps(10, 10))
	r.run(5*ms, 1)
	for range 3 {
		var unread packet.List
		r.filter = func(host int, p *packet.Packet) bool {
			if host == 0 {
				unread.Push(p.Clone())
			}
			return host != 0
		}
		r.run(longestPingGap+100*ms, 0.01)
		for r.filter = nil; unread.Len() > 0; r.run(us, 0) {
			r.arrive(r.now, 0, unread.Pop())
		}
		r.run(5*ms, 1)
	}
	if s, left := r.ends[0].Stats(), r.peer(0).Left; s.Failures == 0 || left["silent"]+left["lossy"] != 0 {
		t.Errorf("left %v: %+v", left, s)
	}
}
