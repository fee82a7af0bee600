package proxy

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// flushTime is how long data that came before a reset may take to get ahead of
// it. A server often explains itself and then resets.
const flushTime = time.Second

// relay joins two connections.
type relay struct {
	client, target end
	failed         atomic.Bool
}

// end is one of a relay's connections.
type end struct {
	net.Conn
	halfClosed atomic.Bool   // by us
	written    chan struct{} // closed when nothing more will be written to it
}

// relay copies both ways until both have ended, and closes both connections.
// If either fails, or the server stops, both are reset.
func (s *Server) relay(client, target net.Conn) {
	client, target = s.besideStack(client, target), s.besideStack(target, client)
	r := &relay{client: end{Conn: client, written: make(chan struct{})}, target: end{Conn: target, written: make(chan struct{})}}
	_ = client.SetDeadline(time.Time{})
	defer context.AfterFunc(s.stopped, r.interrupt)()
	resetOnCrash(true, client, target)

	var upload sync.WaitGroup
	upload.Go(func() { r.pump(&r.target, &r.client) })
	r.pump(&r.client, &r.target)
	upload.Wait()

	if r.failed.Load() {
		awaitDelivery(s.stopped, client, target)
		reset(client)
		reset(target)
		return
	}
	resetOnCrash(false, client, target)
	_ = client.Close()
	_ = target.Close()
}

// besideStack returns c in the form that the stack relays fastest, if other is the stack's.
func (s *Server) besideStack(c, other net.Conn) net.Conn {
	if _, ours := other.(stackConn); !ours {
		return c
	}
	if addrPort(c.RemoteAddr()).Addr().IsLoopback() {
		onSocket(c, stopPacing)
	}
	return s.sockets.Adopt(c)
}

// pump copies one direction and passes on the way in which it ended.
func (r *relay) pump(to, from *end) {
	err := copyAll(to.Conn, from.Conn)
	switch {
	case err == nil && !from.wasReset():
		to.halfClosed.Store(true)
		if closeWrite(to.Conn) != nil {
			r.failed.Store(true)
		}
		close(to.written)
		// Nothing reads from it any more, so nothing else would notice a reset.
		if awaitFailure(from.Conn, from.written) && !from.halfClosed.Load() {
			r.interrupt()
		}
		return
	case isWriteError(err):
		// The other direction reads from the broken connection. It delivers what
		// had arrived, and then finds the fault for itself.
		r.failed.Store(true)
		_ = from.SetWriteDeadline(time.Now().Add(flushTime))
	default:
		r.interrupt()
	}
	close(to.written)
}

func (r *relay) interrupt() {
	r.failed.Store(true)
	past := time.Unix(1, 0)
	_ = r.client.SetDeadline(past)
	_ = r.target.SetDeadline(past)
}

// wasReset tells whether an end of file was really a reset. The kernel reports
// a socket's error once: if a write took it, reads see a clean end. Only the
// socket's state gives it away, as it has no peer although we never closed it.
func (e *end) wasReset() bool { return hasNoPeer(e.Conn) && !e.halfClosed.Load() }

// copyAll is io.Copy, except that it always lets the stack's side do the work.
// The stack copies straight between its own buffers and the socket, and holds
// none while it waits.
func copyAll(to, from net.Conn) error {
	if _, kernel := to.(*net.TCPConn); !kernel {
		if stack, ok := to.(io.ReaderFrom); ok {
			_, err := stack.ReadFrom(from)
			return err
		}
	}
	_, err := io.Copy(to, from)
	return err
}

// isWriteError reports whether a copy failed at its destination.
func isWriteError(err error) bool {
	write := errors.Is(err, syscall.EPIPE)
	for ; err != nil && !write; err = errors.Unwrap(err) {
		op, ok := err.(*net.OpError) //nolint:errorlint // each link of the chain is looked at
		write = ok && op.Op == "write"
	}
	return write
}

// awaitDelivery waits, for flushTime at most, until the peers have
// acknowledged all that was written.
func awaitDelivery(ctx context.Context, conns ...net.Conn) {
	deadline := time.Now().Add(flushTime)
	for _, c := range conns {
		for pause := time.Millisecond; undelivered(c) && ctx.Err() == nil && time.Now().Before(deadline); pause += pause / 2 {
			time.Sleep(pause)
		}
	}
}

func closeWrite(c net.Conn) error {
	if conn, ok := c.(interface{ CloseWrite() error }); ok {
		return conn.CloseWrite()
	}
	return c.Close()
}

// reset closes c so that its peer sees an error.
func reset(c net.Conn) {
	setLinger(c, 0)
	_ = c.Close()
}

// sayLast sends a final message. It then reads what the client has sent ahead,
// because closing on unread data sends a reset that can overtake the message.
func sayLast(client net.Conn, message []byte) {
	_ = client.SetDeadline(time.Now().Add(flushTime))
	if _, err := client.Write(message); err == nil && closeWrite(client) == nil {
		_, _ = io.Copy(io.Discard, client)
	}
}
