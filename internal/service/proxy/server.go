// Package proxy holds the front ends that let unmodified programs use the
// stack: SOCKS5, HTTP, fixed ports in either direction, and captured traffic.
//
// All of them keep one promise. A client's connection succeeds only once the
// target has accepted, and a refusal, a half-close and a reset each reach the
// other side as what they are.
package proxy

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/repath-net/repath/internal/pollset"
	"github.com/repath-net/repath/stack"
)

// Dialer opens "tcp" and "udp" connections, as net.Dialer does.
type Dialer interface {
	DialContext(ctx context.Context, network, address string) (net.Conn, error)
}

// Resolver finds the addresses of a name, as net.Resolver does.
type Resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// Config is what a Server needs. Every field down to Logger must be set.
type Config struct {
	Stack    Dialer // carries traffic to other hosts
	Host     Dialer // the kernel, which alone can reach this host's loopback
	Resolver Resolver
	Logger   *slog.Logger

	// Route, if set, fails for an address that there is no route to. That is
	// faster and surer than the ICMP error, which routers ration.
	Route func(netip.Addr) error
	// BeforeNAT, if set, returns the address that a client of an exposed port asked
	// for, given the stack's that it reached.
	BeforeNAT func(client, reached netip.AddrPort) netip.AddrPort

	Access Access
	Limits Limits

	// Datagrams, if set, carries UDP and ping to other hosts. BehindNAT says that
	// this host masquerades for it.
	Datagrams *stack.Stack
	BehindNAT bool
}

// Limits bounds what clients can hold. A zero field takes its default.
type Limits struct {
	Connections int           // open at once, over all front ends
	UDPSessions int           // past it, the session that has been idle longest ends
	Handshake   time.Duration // for a client to say what it wants
	Connect     time.Duration // for a name to resolve and the target to accept
	UDPIdle     time.Duration
}

// DefaultLimits returns the limits that apply unless others are set.
func DefaultLimits() Limits {
	return Limits{
		Connections: 65536,
		UDPSessions: 4096,
		Handshake:   10 * time.Second,
		Connect:     30 * time.Second,
		UDPIdle:     2 * time.Minute, // RFC 4787 REQ-5
	}
}

func (l Limits) withDefaults() Limits {
	d := DefaultLimits()
	return Limits{
		Connections: cmp.Or(l.Connections, d.Connections),
		UDPSessions: cmp.Or(l.UDPSessions, d.UDPSessions),
		Handshake:   cmp.Or(l.Handshake, d.Handshake),
		Connect:     cmp.Or(l.Connect, d.Connect),
		UDPIdle:     cmp.Or(l.UDPIdle, d.UDPIdle),
	}
}

// Counters is a Server's activity. Clients and UDPSessions are the present
// numbers; the rest only grow.
type Counters struct {
	Clients         int64  `json:"clients"`
	UDPSessions     int64  `json:"udp_sessions"`
	Accepted        uint64 `json:"accepted"`
	Denied          uint64 `json:"denied"`
	OverLimit       uint64 `json:"over_limit"`
	ConnectFailures uint64 `json:"connect_failures"`
	UDPDropped      uint64 `json:"udp_dropped"`
}

// Server runs any number of front ends under one set of limits. A method that
// starts one returns at once, and takes its listener.
type Server struct {
	config Config
	*shared
}

// shared is what a Server keeps across Reconfigure.
type shared struct {
	latest atomic.Pointer[Server]

	draining, stopped context.Context
	drain, stop       context.CancelFunc
	frontEnds         sync.WaitGroup
	handlers          sync.WaitGroup
	sessions          sessionTable
	sockets           pollset.Group
	warnings          *rate.Limiter // clients must not be able to flood the log

	load loadWatch

	clients                                      atomic.Int64
	lastArrival                                  atomic.Int64 // see LastArrival
	accepted, denied, overLimit, connectFailures atomic.Uint64
}

// New returns a Server with no front ends. Call Shutdown or Close to end it.
func New(c Config) *Server {
	c.Limits = c.Limits.withDefaults()
	s := &Server{config: c, shared: &shared{warnings: rate.NewLimiter(1, 10)}}
	s.latest.Store(s)
	s.sessions.limit = c.Limits.UDPSessions
	s.draining, s.drain = context.WithCancel(context.Background())
	s.stopped, s.stop = context.WithCancel(context.Background())
	return s
}

// Reconfigure returns the same server with other rules, which the front ends that
// are started on the result follow. So do exposed and served ports and captures
// from now on. The limit on UDP sessions stays.
func (s *Server) Reconfigure(access Access, limits Limits) *Server {
	next := &Server{config: s.config, shared: s.shared}
	next.config.Access, next.config.Limits = access, limits.withDefaults()
	s.latest.Store(next)
	s.load.check()
	return next
}

// LastArrival returns when a client last came to a port that only this process
// serves: any but a captured or served one.
func (s *Server) LastArrival() time.Time { return time.Unix(0, s.lastArrival.Load()) }

func (s *Server) noteArrival() { s.lastArrival.Store(time.Now().UnixNano()) }

// Counters returns the activity so far.
func (s *Server) Counters() Counters {
	return Counters{
		Clients:         s.clients.Load(),
		UDPSessions:     int64(s.sessions.len()),
		Accepted:        s.accepted.Load(),
		Denied:          s.denied.Load(),
		OverLimit:       s.overLimit.Load(),
		ConnectFailures: s.connectFailures.Load(),
		UDPDropped:      s.droppedDatagrams(),
	}
}

// StopAccepting closes every listener, and every idle HTTP connection.
func (s *Server) StopAccepting() {
	s.drain()
	s.frontEnds.Wait()
}

// Shutdown stops accepting and waits for open connections to finish. It resets
// those that are left when ctx ends.
func (s *Server) Shutdown(ctx context.Context) {
	s.StopAccepting()
	defer context.AfterFunc(ctx, s.stop)()
	s.handlers.Wait()
	s.stop()
	s.sessions.close()
	s.sockets.Close()
}

// Close is Shutdown with no wait.
func (s *Server) Close() {
	s.stop()
	s.Shutdown(s.stopped)
}

// ServeClients speaks SOCKS5 and HTTP on ln, told apart by the first byte.
func (s *Server) ServeClients(ln net.Listener) { s.accept(ln, s.serveClient) }

func (s *Server) serveClient(client net.Conn) {
	_ = client.SetDeadline(time.Now().Add(s.config.Limits.Handshake))
	first, err := readBytes(client, 1)
	switch {
	case err != nil:
	case first[0] == socksVersion:
		s.serveSOCKS(client)
	case first[0] == socks4Version:
		s.refuseSOCKS4(client)
	default:
		s.serveHTTP(client, first)
	}
}

// accept runs serve for each connection on ln that the allow-list and the limit
// admit, and closes the connection afterwards.
func (s *Server) accept(ln net.Listener, serve func(net.Conn)) {
	s.frontEnd(ln, func() {
		for {
			client, err := ln.Accept()
			switch {
			case errors.Is(err, net.ErrClosed):
				return
			case err != nil:
				// Descriptors or memory have run out; that passes as clients leave.
				s.warn("cannot accept", "listen", ln.Addr(), "error", err)
				time.Sleep(50 * time.Millisecond)
			case !s.config.Access.admits(addrPort(client.RemoteAddr()).Addr()):
				s.deny(client, "its address is not in --allow")
				reset(client)
			default:
				s.noteArrival()
				keepAlive(client)
				if !s.handle(func() { s.own(client, serve) }) {
					reset(client)
				}
			}
		}
	})
}

// frontEnd runs loop, which must end when port is closed.
func (s *Server) frontEnd(port io.Closer, loop func()) {
	stop := context.AfterFunc(s.draining, func() { _ = port.Close() })
	s.frontEnds.Go(func() {
		defer stop()
		loop()
	})
}

func (s *Server) own(client net.Conn, serve func(net.Conn)) {
	defer context.AfterFunc(s.stopped, func() { reset(client) })()
	serve(client)
	if s.stopped.Err() != nil {
		reset(client)
	}
	_ = client.Close()
}

// handle runs serve on a goroutine of its own, unless the limit is reached.
func (s *Server) handle(serve func()) bool { return s.handleWithin(s.config.Limits.Connections, serve) }

func (s *Server) handleWithin(limit int, serve func()) bool {
	if s.clients.Add(1) > int64(limit) {
		s.clients.Add(-1)
		s.overLimit.Add(1)
		s.warn("refusing a connection; raise --max-connections to take more", "limit", s.config.Limits.Connections)
		return false
	}
	s.accepted.Add(1)
	s.load.observe(s.clients.Load())
	s.handlers.Go(func() {
		defer func() { s.load.observe(s.clients.Add(-1)) }()
		serve()
	})
	return true
}

func (s *Server) deny(client net.Conn, reason string) {
	s.denied.Add(1)
	s.warn("denied a client", "client", client.RemoteAddr(), "reason", reason)
}

func (s *Server) warn(message string, attrs ...any) {
	if s.warnings.Allow() {
		s.config.Logger.Warn(message, attrs...)
	}
}

// addrPort returns a's address without a zone and with IPv4 unmapped, or the
// zero value if it has none.
func addrPort(a net.Addr) netip.AddrPort {
	ip, ok := a.(interface{ AddrPort() netip.AddrPort })
	if !ok {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(ip.AddrPort().Addr().Unmap().WithZone(""), ip.AddrPort().Port())
}
