package sim

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net/netip"

	"github.com/repath-net/repath/internal/experiment/fabric"
	"github.com/repath-net/repath/internal/experiment/scenario"
	"github.com/repath-net/repath/internal/experiment/workload"
	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/units"
	"github.com/repath-net/repath/tcp"
)

// connection is the two ends of one of the workload's connections, by side.
type connection [2]end

// end is the program at one end of a connection. It writes what the workload
// asks for, and reads everything at once.
type end struct {
	host   *host
	conn   *tcp.Conn // nil until dialled or accepted
	of     *workload.Connection
	side   scenario.Side
	opened bool // the workload has been told
	unsent units.Bytes
}

func endsOf(c *workload.Connection) *connection { return c.Handle.(*connection) }

// Open implements scenario.Network.
func (w *world) Open(now units.Time, c *workload.Connection) {
	ends := &connection{
		{host: &w.hosts[c.From], of: c, side: scenario.Client},
		{host: &w.hosts[c.To], of: c, side: scenario.Server},
	}
	c.Handle = ends
	client := &ends[scenario.Client]
	local := netip.AddrPortFrom(fabric.HostAddr(c.From), 0)
	remote := netip.AddrPortFrom(fabric.HostAddr(c.To), scenario.Port(c.Traffic))
	options, err := w.variant.Options(c.From, c.Traffic, scenario.Client)
	if err == nil {
		client.conn, err = client.host.path.TCP.Dial(now, local, remote, options)
	}
	if err != nil {
		w.err = fmt.Errorf("host %d cannot open another connection to host %d, as flows arrive faster than their ports come free; lower the load or set connections: %w", c.From, c.To, err)
		return
	}
	w.dialled[client.flow()] = ends
	client.conn.Watch(client)
	client.host.wakeBy(now)
}

func (e *end) flow() packet.Flow { return packet.NewFlow(e.conn.LocalAddr(), e.conn.RemoteAddr()) }

// Send implements scenario.Network.
func (w *world) Send(now units.Time, c *workload.Connection, from scenario.Side, n units.Bytes) {
	e := &endsOf(c)[from]
	e.unsent += n
	if e.conn != nil {
		e.write(now)
		e.host.wakeBy(now)
	}
}

// Close implements scenario.Network. The server follows when it reads the end.
func (w *world) Close(now units.Time, c *workload.Connection) {
	client := &endsOf(c)[scenario.Client]
	client.conn.Close(now)
	client.host.wakeBy(now)
}

// Abort implements scenario.Network.
func (w *world) Abort(now units.Time, c *workload.Connection) {
	ends := endsOf(c)
	for i := range ends {
		if e := &ends[i]; e.conn != nil {
			delete(w.dialled, e.flow())
			e.conn.Abort(now)
			e.host.wakeBy(now)
		}
	}
}

// Ready implements tcp.Watcher.
func (e *end) Ready(now units.Time) {
	workload := e.host.world.workload
	e.host.recent[e.side] = e.conn
	if e.side == scenario.Client && !e.opened && e.conn.Opened() {
		e.opened = true
		workload.Opened(now, e.of)
	}
	e.write(now)
	for {
		switch n, err := e.conn.Discard(now, math.MaxInt); {
		case n > 0:
			workload.Received(now, e.of, e.side, units.Bytes(n))
			continue
		case errors.Is(err, io.EOF):
			e.conn.Close(now)
		case err != nil:
			workload.Failed(now, e.of)
		}
		return
	}
}

func (e *end) write(now units.Time) {
	room, _ := e.conn.Writable() // Ready sees any failure
	for room = int(min(units.Bytes(room), e.unsent)); room > 0; {
		zeros := packet.Zeros(room)
		room, e.unsent = room-len(zeros.B), e.unsent-units.Bytes(len(zeros.B))
		_ = e.conn.WriteSlice(now, zeros)
	}
}

// server accepts the connections of one traffic on one host.
type server struct {
	world    *world
	listener *tcp.Listener
}

func (w *world) listen(h *host, traffic int) error {
	const backlog = 1 << 20 // so that no SYN is turned away
	options, err := w.variant.Options(h.index, traffic, scenario.Server)
	if err != nil {
		return err
	}
	addr := netip.AddrPortFrom(fabric.HostAddr(h.index), scenario.Port(traffic))
	l, err := h.path.TCP.Listen(addr, tcp.ListenOptions{Options: options, Backlog: backlog})
	if err == nil {
		l.Watch(server{w, l})
	}
	return err
}

// Ready implements tcp.Watcher.
func (s server) Ready(now units.Time) {
	for conn := s.listener.Accept(); conn != nil; conn = s.listener.Accept() {
		flow := packet.NewFlow(conn.RemoteAddr(), conn.LocalAddr())
		ends := s.world.dialled[flow]
		if ends == nil { // the client has given up
			conn.Abort(now)
			continue
		}
		delete(s.world.dialled, flow)
		e := &ends[scenario.Server]
		e.conn = conn
		conn.Watch(e)
		e.Ready(now)
	}
}
