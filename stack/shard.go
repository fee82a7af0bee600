package stack

import (
	"cmp"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/repath-net/repath/internal/alarm"
	"github.com/repath-net/repath/internal/datapath"
	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/units"
	"github.com/repath-net/repath/tcp"
)

// shard drives one datapath on one queue of the link. Whichever goroutine has
// changed something carries the work through to the link itself, so a packet is
// never handed from one goroutine to another. No system call that moves packets
// is made under the lock.
type shard struct {
	stack   *Stack
	index   int
	link    packet.Device
	poller  packet.Poller // link, if it is one
	backlog backlogger    // link, if it is one
	alarm   *alarm.Alarm

	// readMu is held from reading packets until the datapath has them, which keeps
	// them in order. It comes before mu.
	readMu sync.Mutex
	in     [readBatch]*packet.Packet
	behind atomic.Bool // the last poll may have left packets in the link

	readerPolicy pollPolicy // the reader goroutine's own

	// streamMu makes large writes take turns. It comes before mu.
	streamMu sync.Mutex

	mu        sync.Mutex
	loop      loop
	policy    pollPolicy
	runnable  runnable
	partner   packet.Source // the other side of the latest relay
	relays    relayList
	caller    *sleepers // the last to poll or wait
	flushed   sync.Cond
	readerOn  sync.Cond
	path      *datapath.Path
	datagrams datagramHost
	foreign   packet.List                // for the slow path
	looped    packet.List                // to the stack's own addresses
	out       [writeBatch]*packet.Packet // owned by the goroutine that is flushing
	released  bool
}

const (
	readBatch  = 64
	writeBatch = 16
)

func newShard(s *Stack, link packet.Device) (sh *shard, err error) {
	sh = &shard{stack: s, index: len(s.shards), link: link, loop: newLoop()}
	sh.poller, _ = link.(packet.Poller)
	sh.backlog, _ = link.(backlogger)
	sh.flushed.L, sh.readerOn.L = &sh.mu, &sh.mu
	sh.policy.budget = sh.pollBudget()
	sh.readerPolicy = sh.policy
	sh.datagrams.init(sh)
	config := datapath.Config{
		TCP: s.config.TCP, GRO: s.config.GRO,
		Other: sh.datagrams.input, Datagrams: sh.datagrams.next,
	}
	if !s.config.AnyAddr {
		config.Accept = func(p *packet.Packet) bool { return s.isOwn(p.IP().Dst()) }
	}
	config.TCP.Owns = nil
	if s.owners > 1 {
		config.TCP.Seed[0] += byte(len(s.shards))
		config.TCP.MemoryLimit = cmp.Or(config.TCP.MemoryLimit, tcp.DefaultMemoryLimit) / tcp.Bytes(s.owners)
		config.TCP.Owns = func(local, remote netip.AddrPort) bool {
			incoming := packet.NewFlow(remote, local)
			return s.shardOf(&incoming) == sh
		}
	}
	if sh.path, err = datapath.New(config); err != nil {
		return nil, err
	}
	sh.alarm, err = s.clock.NewAlarm()
	return sh, err
}

// lock takes the lock and returns the time, which under it never goes back.
func (sh *shard) lock() units.Time {
	sh.mu.Lock()
	return sh.stack.now()
}

func (sh *shard) timerLoop() {
	for sh.alarm.Wait() == nil {
		now := sh.lock()
		if sh.loop.onAlarm(now) {
			sh.setAlarm()
		}
		sh.resumeReader()
		sh.mu.Unlock()
		// If this goroutine is late, what the timers wait for may have come.
		sh.poll()
		sh.serve()
	}
}

// serve fires timers and sends until there is nothing left to do.
func (sh *shard) serve() {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	for sh.advance(); sh.flushAndRelay(); sh.advance() {
		sh.mu.Unlock()
		sh.poll()
		sh.mu.Lock()
	}
	sh.rearm()
}

func (sh *shard) advance() {
	if now := sh.stack.now(); sh.path.Deadline() <= now && sh.loop.startTimers(sh.behind.Load()) {
		sh.path.Advance(now)
	}
}

// rearm makes sure that the alarm goes off in time.
func (sh *shard) rearm() {
	if sh.loop.schedule(sh.path.Deadline()) {
		sh.setAlarm()
	}
}

func (sh *shard) setAlarm() { sh.alarm.Set(sh.loop.alarmAt.Sub(sh.stack.now())) }

// fail stops the stack because of its link.
func (sh *shard) fail(err error) {
	if s := sh.stack; s.stop(linkDown(err)) {
		s.config.Logger.Error("the link failed, and the stack has stopped", "error", err)
	}
}

// stop ends every connection, which wakes whoever waits for one.
func (sh *shard) stop() {
	now := sh.lock()
	defer sh.mu.Unlock()
	sh.path.TCP.Close(now)
	sh.datagrams.Close()
	sh.path.Notify(now)
	sh.readerOn.Signal() // even if a caller is polling: no alarm will end its lease
	sh.alarm.Close()
}

// sendResets sends the resets that stop has left.
func (sh *shard) sendResets() {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	for more := true; more; more = sh.flush() {
		for sh.loop.isFlushing() {
			sh.flushed.Wait()
		}
	}
}

func (sh *shard) release() {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	sh.released = true
	sh.path.Close()
	sh.foreign.Release()
	sh.looped.Release()
}
