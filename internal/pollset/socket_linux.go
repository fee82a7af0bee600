package pollset

import (
	"cmp"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/repath-net/repath/internal/packet"
)

const maxIovecs = 1024 // UIO_MAXIOV

// Socket is a TCP connection of the kernel's, for one reader and one writer at a
// time. It is a packet.EagerReader and a packet.EagerWriter.
type Socket struct {
	set           *set
	local, remote net.Addr

	mu               sync.Mutex // held over system calls, none of which blocks
	fd               int        // -1 once closed
	watched          uint32
	reading, writing direction
	sink             packet.Sink
	iovecs           []unix.Iovec
}

func (set *set) adopt(c *net.TCPConn) (*Socket, error) {
	s := &Socket{set: set, local: c.LocalAddr(), remote: c.RemoteAddr()}
	s.reading.event, s.reading.wake.L = unix.EPOLLIN, &s.mu
	s.writing.event, s.writing.wake.L = unix.EPOLLOUT, &s.mu
	raw, err := c.SyscallConn()
	if err != nil {
		return nil, err
	}
	closed := raw.Control(func(fd uintptr) { s.fd, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err = cmp.Or(closed, err); err != nil {
		return nil, err
	}
	_ = c.Close() // the copy keeps the connection open
	set.add(s)
	return s, nil
}

func (s *Socket) Source() packet.Source { return s.set }

func (s *Socket) Feed(sink packet.Sink) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sink = sink
	err := s.await(&s.reading)
	s.sink = nil
	return s.opError("read", err)
}

func (s *Socket) Read(b []byte) (n int, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for err = s.obstacle(&s.reading); err == nil && len(b) > 0; err = s.await(&s.reading) {
		switch n, err = unix.Read(s.fd, b); {
		case n > 0:
			return n, nil
		case err == nil:
			return 0, io.EOF
		case !errors.Is(err, unix.EAGAIN):
			return 0, s.opError("read", os.NewSyscallError("read", err))
		}
	}
	return 0, s.opError("read", err)
}

func (s *Socket) Write(b []byte) (int, error) {
	n, err := s.WriteBuffers(&net.Buffers{b})
	return int(n), err
}

func (s *Socket) WriteBuffers(buffers *net.Buffers) (total int64, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for err = s.obstacle(&s.writing); err == nil && len(*buffers) > 0; {
		switch n, errno := s.send(*buffers); errno {
		case 0:
			total += int64(n)
			consume(buffers, n)
		case unix.EAGAIN:
			err = s.await(&s.writing)
		default:
			err = os.NewSyscallError("write", errno)
		}
	}
	return total, s.opError("write", err)
}

func consume(buffers *net.Buffers, n int) {
	list := *buffers
	for ; len(list) > 0 && n >= len(list[0]); list = list[1:] {
		n -= len(list[0])
	}
	if len(list) > 0 {
		list[0] = list[0][n:]
	}
	*buffers = list
}

func (s *Socket) WriteNow(buffers [][]byte) (n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.obstacle(&s.writing) == nil {
		n, _ = s.send(buffers)
	}
	return n
}

// send does not tell Go's scheduler, which would wake its monitor thread.
func (s *Socket) send(buffers [][]byte) (int, syscall.Errno) {
	s.iovecs = s.iovecs[:0]
	for _, b := range buffers[:min(len(buffers), maxIovecs)] {
		v := unix.Iovec{Base: unsafe.SliceData(b)}
		v.SetLen(len(b))
		s.iovecs = append(s.iovecs, v)
	}
	defer clear(s.iovecs)
	n, _, errno := unix.RawSyscall(unix.SYS_WRITEV, uintptr(s.fd), uintptr(unsafe.Pointer(unsafe.SliceData(s.iovecs))), uintptr(len(s.iovecs)))
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

// Control calls f with the descriptor, unless the socket is closed.
func (s *Socket) Control(f func(fd uintptr)) error {
	return s.control("raw-control", func() error {
		f(uintptr(s.fd))
		return nil
	})
}

func (s *Socket) control(op string, f func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fd < 0 {
		return s.opError(op, net.ErrClosed)
	}
	return s.opError(op, f())
}

func (s *Socket) CloseWrite() error {
	return s.control("close", func() error { return os.NewSyscallError("shutdown", unix.Shutdown(s.fd, unix.SHUT_WR)) })
}

// SetLinger has Close reset the connection if seconds is 0. Close never waits.
func (s *Socket) SetLinger(seconds int) error {
	var linger unix.Linger
	if seconds == 0 {
		linger.Onoff = 1
	}
	return s.control("set", func() error {
		return os.NewSyscallError("setsockopt", unix.SetsockoptLinger(s.fd, unix.SOL_SOCKET, unix.SO_LINGER, &linger))
	})
}

func (s *Socket) Close() error {
	return s.control("close", func() error {
		for _, d := range [...]*direction{&s.reading, &s.writing} {
			d.setDeadline(time.Time{})
			s.endWait(d)
		}
		s.set.remove(s)
		fd := s.fd
		s.fd = -1
		return os.NewSyscallError("close", unix.Close(fd))
	})
}

func (s *Socket) SetDeadline(t time.Time) error {
	return cmp.Or(s.SetReadDeadline(t), s.SetWriteDeadline(t))
}

func (s *Socket) SetReadDeadline(t time.Time) error  { return s.setDeadline(&s.reading, t) }
func (s *Socket) SetWriteDeadline(t time.Time) error { return s.setDeadline(&s.writing, t) }

func (s *Socket) setDeadline(d *direction, t time.Time) error {
	return s.control("set", func() error {
		d.setDeadline(t)
		return nil
	})
}

func (s *Socket) LocalAddr() net.Addr  { return s.local }
func (s *Socket) RemoteAddr() net.Addr { return s.remote }

func (s *Socket) opError(op string, err error) error {
	if err == nil {
		return nil
	}
	return &net.OpError{Op: op, Net: "tcp", Source: s.local, Addr: s.remote, Err: err}
}
