//go:build unix

package stack

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"

	"github.com/repath-net/repath/internal/packet"
)

// readAhead is how many buffers one read of a stream fills. Each read costs the
// kernel an acknowledgment and a wake-up.
const readAhead = 4

// socketReader takes its buffers only once the socket has data.
type socketReader struct {
	from net.Conn
	raw  syscall.RawConn
	try  func(fd uintptr) bool // tryRead, bound once so that a read does not allocate

	burst, room int
	streams     bool // the last read was large
	list        [readAhead]packet.Slice
	filled      int
	err         error
}

func newSocketReader(from socket, fallback source) source {
	raw, err := from.SyscallConn()
	if err != nil {
		return fallback
	}
	r := &socketReader{from: from, raw: raw}
	r.try = r.tryRead
	return r.read
}

func (r *socketReader) read(burst, room int) ([]packet.Slice, error) {
	r.burst, r.room, r.filled = burst, room, 0
	return r.result(errors.Unwrap(r.raw.Read(r.try)))
}

// result returns what tryRead found, unless the wait for it failed with err.
func (r *socketReader) result(err error) ([]packet.Slice, error) {
	switch {
	case err != nil:
	case r.err != nil:
		err = os.NewSyscallError("read", r.err)
	case r.filled == 0:
		return nil, io.EOF
	default:
		return r.list[:r.filled], nil
	}
	local := r.from.LocalAddr()
	return nil, &net.OpError{Op: "read", Net: local.Network(), Source: local, Addr: r.from.RemoteAddr(), Err: err}
}

func (r *socketReader) tryRead(fd uintptr) (done bool) {
	list := append(r.list[:0], packet.Alloc(r.burst))
	for room := r.room - r.burst; r.streams && room >= streaming && len(list) < readAhead; room -= packet.MaxLen {
		list = append(list, packet.Alloc(min(room, packet.MaxLen)))
	}
	n, err := readNow(fd, list)
	for errors.Is(err, syscall.EINTR) {
		n, err = readNow(fd, list)
	}
	if n > 0 {
		r.streams = n >= streaming
	}
	for i, s := range list {
		if n > 0 {
			list[i].B, r.filled = s.B[:min(n, len(s.B))], i+1
		} else {
			s.Release()
			list[i] = packet.Slice{}
		}
		n -= len(s.B)
	}
	r.err = err
	return !errors.Is(err, syscall.EAGAIN)
}
