package pollset

import (
	"errors"
	"io"
	"net"
	"os"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/net/nettest"
	"golang.org/x/sys/unix"
)

// connect returns a socket of g's and its peer.
func connect(t *testing.T, g *Group) (*Socket, *net.TCPConn) {
	t.Helper()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer ln.Close()
	peer, err := net.Dial("tcp", ln.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	c, err := ln.Accept()
	if err != nil {
		t.Fatal(err)
	}
	s := g.Adopt(c).(*Socket)
	t.Cleanup(func() { _, _ = s.Close(), peer.Close() })
	return s, peer.(*net.TCPConn)
}

// oneSet returns a group whose sockets are all in one set.
func oneSet(t *testing.T) *Group {
	t.Helper()
	was := runtime.GOMAXPROCS(2)
	g := new(Group)
	t.Cleanup(func() {
		g.Close()
		runtime.GOMAXPROCS(was)
	})
	return g
}

func TestConnContract(t *testing.T) {
	g := oneSet(t)
	nettest.TestConn(t, func() (c1, c2 net.Conn, stop func(), err error) {
		c1, c2 = connect(t, g)
		return c1, c2, func() { _, _ = c1.Close(), c2.Close() }, nil
	})
}

func TestHowAConnectionEndsReachesTheOtherSide(t *testing.T) {
	type ender interface {
		net.Conn
		CloseWrite() error
		SetLinger(int) error
	}
	for name, c := range map[string]struct {
		end  func(ender) error
		want error
	}{
		"half-close":        {ender.CloseWrite, io.EOF},
		"close":             {ender.Close, io.EOF},
		"reset":             {func(c ender) error { return errors.Join(c.SetLinger(0), c.Close()) }, syscall.ECONNRESET},
		"reset, taken back": {func(c ender) error { return errors.Join(c.SetLinger(0), c.SetLinger(-1), c.Close()) }, io.EOF},
	} {
		for first := range 2 {
			s, peer := connect(t, oneSet(t))
			ends := [2]ender{s, peer}
			if err := c.end(ends[first]); err != nil {
				t.Fatal(err)
			}
			if _, err := ends[1-first].Read(make([]byte, 1)); !errors.Is(err, c.want) {
				t.Errorf("%s by a %T: the other read %v, want %v", name, ends[first], err, c.want)
			}
		}
	}
}

// greedy claims a whole batch at each turn, and leaves its socket readable.
type greedy struct {
	id    int
	order *[]int
}

func (g greedy) Take(uintptr) (int, bool) {
	*g.order = append(*g.order, g.id)
	return batchBytes, true
}

func (greedy) Flush() {}

func (s *Socket) awaitWatched() {
	for watched := uint32(0); watched == 0; time.Sleep(time.Millisecond) {
		s.mu.Lock()
		watched = s.watched
		s.mu.Unlock()
	}
}

// withoutGoroutine returns a group whose set is polled only by the test.
func withoutGoroutine(t *testing.T) (*Group, *set) {
	t.Helper()
	g := oneSet(t)
	s := g.nextSet()
	s.waiter.Interrupt()
	s.done.Wait()
	return g, s
}

func TestBusySocketsTakeTurns(t *testing.T) {
	g, set := withoutGoroutine(t)
	var order []int
	for id := range 3 {
		s, peer := connect(t, g)
		_, _ = peer.Write([]byte{1})
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(s.fd), Events: unix.POLLIN}}, 10_000)
		go func() { _ = s.Feed(greedy{id, &order}) }()
		s.awaitWatched()
	}
	for range 6 {
		set.Poll()
	}
	if want := []int{0, 1, 2, 0, 1, 2}; !slices.Equal(order, want) {
		t.Errorf("the turns went to %v, want %v", order, want)
	}
}

// A level-triggered set would otherwise spin on it.
func TestASocketThatNobodyWaitsForIsNotReported(t *testing.T) {
	g, set := withoutGoroutine(t)
	s, peer := connect(t, g)
	_ = s.SetReadDeadline(time.Now().Add(10 * time.Millisecond))
	if err := s.Feed(greedy{}); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("Feed returned %v", err)
	}
	_, _ = peer.SetLinger(0), peer.Close()
	_, _ = unix.Poll([]unix.PollFd{{Fd: int32(s.fd)}}, 10_000)
	if n, _ := set.Poll(); n != 0 {
		t.Errorf("%d events", n)
	}
}

func TestCloseLeavesNoDescriptor(t *testing.T) {
	count := func() int {
		all, _ := os.ReadDir("/proc/self/fd")
		return len(all)
	}
	g := oneSet(t)
	cycle := func() {
		s, peer := connect(t, g)
		_, _ = s.Close(), peer.Close()
		g.Close()
	}
	cycle() // starts the runtime's poller
	before := count()
	if cycle(); count() != before {
		t.Errorf("%d descriptors are open, and %d were", count(), before)
	}
}
