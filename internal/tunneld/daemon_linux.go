package tunneld

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/repath-net/repath/gro"
	"github.com/repath-net/repath/internal/alarm"
	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/units"
	"github.com/repath-net/repath/tun"
	"github.com/repath-net/repath/tunnel"
)

// Daemon is one end of a tunnel. Each source of work has a goroutine, which
// carries a batch all the way to the other side.
type Daemon struct {
	device    *tun.Device
	listener  *listener
	icmp      *icmpReader
	alarm     *alarm.Alarm
	endpoints map[netip.AddrPort]bool
	began     time.Time
	mtu       int
	cleanup   []func()
	steps     atomic.Uint64

	mu      sync.Mutex
	tunnel  *tunnel.Tunnel
	merger  *gro.Coalescer // makes bursts for the device
	sender  *sender
	inbound []*packet.Packet // for the device
	armed   units.Time
}

// Open sets up the device and the sockets, in the network namespace of the
// calling thread. Run must follow.
func Open(c Config) (*Daemon, error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	c.Logger = cmp.Or(c.Logger, slog.Default())
	d := &Daemon{began: time.Now(), armed: units.Never, endpoints: map[netip.AddrPort]bool{}}
	for _, e := range c.endpoints() {
		d.endpoints[e] = true
	}
	d.merger = gro.New(gro.Config{Mode: gro.Plain}, func(_ units.Time, p *gro.Packet) {
		d.inbound = append(d.inbound, packet.Unseal(p))
	})
	for _, step := range []func(*Config) error{d.openSockets, d.openTunnel, d.openDevice} {
		if err := step(&c); err != nil {
			d.close()
			return nil, err
		}
	}
	return d, nil
}

func (d *Daemon) openSockets(c *Config) (err error) {
	if d.listener, err = listen(netip.AddrPortFrom(c.bindAddr(), c.port()), !c.NoOffload); err != nil {
		return err
	}
	d.cleanup = append(d.cleanup, func() { _ = d.listener.file.Close() }, d.listener.release)
	if d.sender, err = openSender(c.bindAddr(), c.mark(), !c.NoOffload, c.Logger); err != nil {
		return err
	}
	d.cleanup = append(d.cleanup, d.sender.close)
	if d.icmp, err = watchErrors(d.sender.sockets); err == nil {
		d.cleanup = append(d.cleanup, func() { _ = d.icmp.file.Close() })
	}
	return err
}

func (d *Daemon) openTunnel(c *Config) (err error) {
	d.tunnel, err = tunnel.New(tunnel.Config{
		Peers: c.Peers, Port: c.port(), SourcePorts: d.sender.ports,
		Addrs:          []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()},
		ReorderTimeout: c.ReorderTimeout, Seed: rand.Uint64(),
	}, d.merger.Input)
	if err != nil {
		return err
	}
	d.cleanup = append(d.cleanup, d.tunnel.Close, d.merger.Close)
	if d.alarm, err = alarm.New(); err == nil {
		d.cleanup = append(d.cleanup, d.alarm.Close)
	}
	return err
}

func (d *Daemon) openDevice(c *Config) error {
	h, err := openHost()
	if err != nil {
		return err
	}
	d.cleanup = append(d.cleanup, h.close)
	mtu := c.MTU
	if mtu == 0 {
		outer := h.outerMTU(c)
		if mtu = outer - d.tunnel.Overhead(); mtu < c.leastMTU() {
			return fmt.Errorf("the route to a peer has an MTU of %d, and the tunnel needs %d; raise it, or carry only IPv4",
				outer, c.leastMTU()+d.tunnel.Overhead())
		}
	}
	if d.device, err = tun.Open(tun.Config{Name: c.Device, MTU: mtu, NoOffload: c.NoOffload, Logger: c.Logger}); err != nil {
		return err
	}
	d.cleanup = append(d.cleanup, func() { _ = d.device.Close() })
	d.mtu = cmp.Or(c.MTU, d.device.MTU())
	return h.configure(d.device.Name(), mtu, c)
}

func (d *Daemon) close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, f := range slices.Backward(d.cleanup) {
		f()
	}
}

// Device returns the name and the MTU of the TUN device.
func (d *Daemon) Device() (name string, mtu int) { return d.device.Name(), d.mtu }

// Status returns the tunnel's counters and paths.
func (d *Daemon) Status() (tunnel.Stats, []tunnel.PathInfo) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.tunnel.Stats(), d.tunnel.Paths()
}

// Run carries packets until ctx ends, which is no error, or the device fails.
// It then undoes all that Open did.
func (d *Daemon) Run(ctx context.Context) error {
	group, running := errgroup.WithContext(ctx)
	for _, loop := range []func() error{d.readDevice, d.readPeers, d.readICMP, d.keepTime} {
		group.Go(loop)
	}
	<-running.Done()
	_ = d.device.Close()
	_ = d.listener.file.Close()
	_ = d.icmp.file.Close()
	d.alarm.Close()
	err := group.Wait()
	d.close()
	if ctx.Err() != nil {
		return nil
	}
	return err
}

// step runs work on the tunnel, and then writes all that came of it.
func (d *Daemon) step(work func(now units.Time)) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := units.Time(time.Since(d.began))
	work(now)
	d.tunnel.EndBatch(now)
	d.tunnel.Advance(now)
	d.merger.EndBatch(now)
	d.drain(now)
	d.sender.flush()
	if due := d.tunnel.Deadline(); due < d.armed {
		d.armed = due
		d.alarm.Set(due.Sub(now))
	}
	if len(d.inbound) == 0 {
		return nil
	}
	err := packet.QueueOf(d.device).WritePackets(d.inbound)
	d.inbound = d.inbound[:0]
	return err
}

func (d *Daemon) drain(now units.Time) {
	for p := d.tunnel.Output(now); p != nil; p = d.tunnel.Output(now) {
		d.sender.add(packet.Unseal(p))
	}
}

func (d *Daemon) readDevice() error {
	var batch [32]*packet.Packet
	var n int
	return d.repeat(func() (err error) {
		n, err = packet.QueueOf(d.device).ReadPackets(batch[:])
		return err
	}, func(now units.Time) {
		for _, p := range batch[:n] {
			d.send(now, p)
		}
	})
}

func (d *Daemon) send(now units.Time, p *packet.Packet) {
	flow := p.Flow()
	switch {
	case p.Kind == packet.IsUDP && d.endpoints[flow.Dst()]:
		// One of ours: the route to a peer has come to lead into the tunnel.
	case d.tunnel.Send(now, packet.Seal(p)):
		d.drain(now)
		return
	case p.Kind != packet.Other && flow.Dst().Addr().IsGlobalUnicast():
		back := flow.Reverse()
		d.inbound = append(d.inbound, packet.NewICMPError(&back, p, packet.HostUnreachable, 0))
	}
	p.Release()
}

func (d *Daemon) input(now units.Time, p *packet.Packet) {
	if !d.tunnel.Input(now, packet.Seal(p)) {
		p.Release()
	}
}

func (d *Daemon) readPeers() error {
	return d.repeat(d.listener.wait, func(now units.Time) {
		d.listener.each(now, time.Now(), func(p *packet.Packet) { d.input(now, p) })
	})
}

func (d *Daemon) readICMP() error {
	var errs packet.List
	defer errs.Release()
	return d.repeat(func() error { return d.icmp.read(&errs) }, func(now units.Time) {
		for errs.Len() > 0 {
			d.input(now, errs.Pop())
		}
	})
}

func (d *Daemon) keepTime() error {
	return d.repeat(d.alarm.Wait, func(units.Time) { d.armed = units.Never })
}

// repeat serves one source. On a single thread, Go looks at the others only
// every 10 ms while one never runs dry, so such a one pauses now and then.
func (d *Daemon) repeat(wait func() error, work func(now units.Time)) error {
	const longestTurn, rest = time.Millisecond, 20 * time.Microsecond
	pause, err := alarm.New()
	if err != nil {
		return err
	}
	defer pause.Close()
	var turn time.Duration
	for last := uint64(0); ; {
		if err := wait(); err != nil {
			return err
		}
		began := time.Now()
		if err := d.step(work); err != nil {
			return err
		}
		if last++; d.steps.Add(1) != last { // another source has had a turn
			last, turn = d.steps.Load(), 0
		}
		if turn += time.Since(began); turn > longestTurn {
			turn = 0
			pause.Set(rest)
			_ = pause.Wait() // only Close makes it fail
		}
	}
}
