package stack

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/repath-net/repath/internal/pollset"
)

// polledSockets returns a function that opens connections of the kernel's, with one end in a set.
func polledSockets(t *testing.T) func() (near net.Conn, far *net.TCPConn) {
	t.Helper()
	group := new(pollset.Group)
	t.Cleanup(group.Close)
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = ln.Close() })
	return func() (net.Conn, *net.TCPConn) {
		far, err := net.Dial("tcp", ln.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		near, err := ln.Accept()
		if err != nil {
			t.Fatal(err)
		}
		near = group.Adopt(near)
		t.Cleanup(func() { _, _ = near.Close(), far.Close() })
		return near, far.(*net.TCPConn)
	}
}

func TestRelaysWithSocketsSurviveASlowReader(t *testing.T) {
	_, connect := polled(t)
	socket := polledSockets(t)
	var all sync.WaitGroup
	for range 2 {
		in, source := socket()
		out, sink := connect()
		checkRelay(t, &all, source, in, out, sink)

		in, peer := connect()
		out, client := socket()
		checkRelay(t, &all, peer, in, out, client)
	}
	all.Wait()
}

func TestRequestsThroughASocketAreAnswered(t *testing.T) {
	_, connect := polled(t)
	socket := polledSockets(t)
	checkRequests(t, func() (near, far net.Conn) { return socket() }, connect)
}

func TestReadFromASocketReportsWhatEndedIt(t *testing.T) {
	for name, c := range map[string]struct {
		end  func(source *net.TCPConn, in, out net.Conn)
		op   string
		want error
	}{
		"a reset":        {func(source *net.TCPConn, _, _ net.Conn) { _, _ = source.SetLinger(0), source.Close() }, "read", syscall.ECONNRESET},
		"a deadline":     {func(_ *net.TCPConn, in, _ net.Conn) { _ = in.SetReadDeadline(time.Now()) }, "read", os.ErrDeadlineExceeded},
		"the read end":   {func(_ *net.TCPConn, in, _ net.Conn) { _ = in.Close() }, "read", net.ErrClosed},
		"the writer end": {func(source *net.TCPConn, _, out net.Conn) { _ = out.Close(); _, _ = source.Write([]byte{1}) }, "write", net.ErrClosed},
	} {
		_, connect := polled(t)
		in, source := polledSockets(t)()
		out, sink := connect()
		sent := []byte("first")
		go func() {
			_, _ = source.Write(sent)
			_, _ = io.ReadFull(sink, make([]byte, len(sent)))
			c.end(source, in, out)
		}()
		n, err := io.Copy(out, in)
		var op *net.OpError
		if int(n) != len(sent) || !errors.Is(err, c.want) || !errors.As(err, &op) || op.Op != c.op {
			t.Errorf("%s: %d bytes, error %v", name, n, err)
		}
	}
}
