package stack

import (
	"io"
	"net"
	"syscall"

	"github.com/repath-net/repath/internal/packet"
)

// ReadFrom reads r straight into the send buffer until r ends. From another Conn
// nothing is copied at all. While it waits for a *net.TCPConn, a *net.UnixConn
// or a Conn, it holds no buffer.
func (c *Conn) ReadFrom(r io.Reader) (total int64, err error) {
	next := newPlainSource(r)
	switch from := r.(type) {
	case *Conn:
		return from.WriteTo(c)
	case *net.Buffers:
		return c.WriteBuffers(from)
	case packet.EagerReader:
		next = newInlet(c, from, &total)
	case *net.TCPConn:
		next = newSocketReader(from, next)
	case *net.UnixConn:
		next = newSocketReader(from, next)
	}
	for err == nil {
		c.shard.mu.Lock()
		size, writeErr := c.awaitRoom()
		room, _ := c.tcp.Writable()
		writeErr = c.writeError(writeErr)
		c.shard.mu.Unlock()
		if writeErr != nil {
			return total, writeErr
		}
		var slices []packet.Slice
		slices, err = next(size, room)
		n, writeErr := c.give(slices...)
		clear(slices)
		total += n
		if writeErr != nil {
			return total, writeErr
		}
	}
	if err == io.EOF { //nolint:errorlint // io.Reader's contract
		err = nil
	}
	return total, err
}

// source reads a burst's size, or up to room if it has reason to expect more. The
// caller takes the slices, but the list is the source's.
type source func(burst, room int) ([]packet.Slice, error)

func newPlainSource(r io.Reader) source {
	list := make([]packet.Slice, 1)
	return func(burst, _ int) ([]packet.Slice, error) {
		s := packet.Alloc(burst)
		n, err := r.Read(s.B)
		s.B = s.B[:n]
		list[0] = s
		return list, err
	}
}

type socket interface {
	net.Conn
	syscall.Conn
}

// give takes slices and writes them as one piece.
func (c *Conn) give(slices ...packet.Slice) (total int64, err error) {
	c.beginWrite()
	defer c.endWrite()
	for _, s := range slices {
		if err == nil && len(s.B) > 0 {
			err = c.await(&c.writers, writable)
		}
		if err != nil || len(s.B) == 0 {
			s.Release()
		} else if err = c.queueSlice(s); err == nil {
			total += int64(len(s.B))
		}
	}
	c.push(total >= streaming, false)
	return total, c.writeError(err)
}

// writeAll is buffers.WriteTo, which would go on after a short write.
func writeAll(w io.Writer, buffers *net.Buffers) (total int64, err error) {
	switch w := w.(type) {
	case packet.EagerWriter:
		return w.WriteBuffers(buffers)
	case *net.TCPConn, *net.UnixConn:
		return buffers.WriteTo(w) // in one system call
	}
	for _, b := range *buffers {
		n, err := w.Write(b)
		total += int64(n)
		if err == nil && n < len(b) {
			err = io.ErrShortWrite
		}
		if err != nil {
			return total, err
		}
	}
	return total, nil
}
