package proxy

import (
	"io"
	"net"
	"syscall"
	"time"

	"github.com/repath-net/repath/tcp"
)

// onSocket calls f with c's descriptor, if c is an open socket of the kernel's.
func onSocket(c io.Closer, f func(fd int)) {
	socket, _ := c.(interface{ Control(func(fd uintptr)) error })
	if plain, ok := c.(syscall.Conn); ok {
		socket, _ = plain.SyscallConn() // nil if it fails
	}
	if socket != nil {
		_ = socket.Control(func(fd uintptr) { f(int(fd)) })
	}
}

// resetOnCrash chooses how the kernel ends its connections if this process dies.
// A clean end would pass for a complete transfer.
func resetOnCrash(on bool, conns ...net.Conn) {
	linger := -1
	if on {
		linger = 0
	}
	for _, c := range conns {
		if _, ours := c.(stackConn); !ours {
			setLinger(c, linger)
		}
	}
}

func setLinger(c net.Conn, seconds int) {
	if conn, ok := c.(interface{ SetLinger(int) error }); ok {
		_ = conn.SetLinger(seconds)
	}
}

// stackConn is a connection of the stack's.
type stackConn interface{ Info() tcp.Info }

// hasNoPeer reports whether c's connection is over.
func hasNoPeer(c net.Conn) (over bool) {
	if c, ok := c.(stackConn); ok {
		return c.Info().State == tcp.Closed
	}
	onSocket(c, func(fd int) { over = !isConnected(fd) })
	return over
}

// awaitFailure watches a connection that nothing is reading or writing. It
// returns true if it fails, and false once done is closed.
func awaitFailure(c net.Conn, done <-chan struct{}) bool {
	const longestPause = 5 * time.Second
	for pause := 50 * time.Millisecond; !hasNoPeer(c); pause = min(2*pause, longestPause) {
		select {
		case <-done:
			return false
		case <-time.After(pause):
		}
	}
	return true
}

// undelivered reports whether c is alive and holds unacknowledged data.
func undelivered(c net.Conn) bool {
	queued := 0
	if c, ok := c.(stackConn); ok {
		queued = int(c.Info().Queued)
	}
	onSocket(c, func(fd int) { queued = sendQueue(fd) })
	return queued > 0 && !hasNoPeer(c)
}
