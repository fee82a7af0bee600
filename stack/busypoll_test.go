package stack

import (
	"errors"
	"net"
	"net/netip"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/nettest"

	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/units"
)

// pollable is a pipe that callers can poll, as they can a TUN device.
type pollable struct{ *pipeEnd }

func (p pollable) Poll(ps []*packet.Packet) (n int, err error) {
	p.in.mu.Lock()
	defer p.in.mu.Unlock()
	for ; n < len(ps) && p.in.packets.Len() > 0; n++ {
		ps[n] = p.in.pop()
	}
	return n, nil
}

func (p pollable) Wait() error {
	p.in.mu.Lock()
	defer p.in.mu.Unlock()
	return p.in.await()
}

// polled returns a function that opens connections from a stack that polls.
func polled(t *testing.T) (*Stack, func() (near, far net.Conn)) {
	t.Helper()
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	a, b := Pipe()
	client, err := New(pollable{a.(*pipeEnd)}, Config{Addrs: []netip.Addr{netip.MustParseAddr("fd00::1")}, BusyPoll: 200 * time.Microsecond})
	check(err)
	server, err := New(b, Config{Addrs: []netip.Addr{netip.MustParseAddr("fd00::2")}})
	check(err)
	t.Cleanup(func() { _, _ = client.Close(), server.Close() })
	l, err := server.Listen("tcp", ":80")
	check(err)
	return client, func() (near, far net.Conn) {
		near, err := client.DialContext(t.Context(), "tcp", "[fd00::2]:80")
		check(err)
		far, err = l.Accept()
		check(err)
		return near, far
	}
}

func TestConnContractWhilePolling(t *testing.T) {
	_, connect := polled(t)
	nettest.TestConn(t, func() (c1, c2 net.Conn, stop func(), err error) {
		c1, c2 = connect()
		return c1, c2, func() { _, _ = c1.Close(), c2.Close() }, nil
	})
}

// A caller polls, takes a lease and never comes back. The reader stays off, and
// is on again when the lease ends.
func TestReaderTakesOverWhenTheLeaseRunsOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, connect := polled(t)
		near, far := connect()
		arrived := make(chan time.Time)
		go func() {
			for {
				if _, err := near.Read(make([]byte, 1)); err != nil {
					return
				}
				arrived <- time.Now()
			}
		}()
		for _, c := range []struct{ sentAt, wait time.Duration }{{0, maxLease}, {2 * maxLease, 0}} {
			time.Sleep(time.Second)
			synctest.Wait() // an alarm may go off at this very time, and it polls
			sh := client.shards[0]
			now := sh.lock()
			sh.loop.startPolling()
			sh.loop.stopPolling(now, maxLease)
			sh.setAlarm()
			sh.mu.Unlock()

			time.Sleep(c.sentAt)
			sent := time.Now()
			_, _ = far.Write([]byte{1})
			if wait := (<-arrived).Sub(sent); wait != c.wait {
				t.Errorf("a packet sent %v into the lease waited %v, want %v", c.sentAt, wait, c.wait)
			}
		}
	})
}

// No alarm goes off once the stack has stopped, so nothing else would free the reader.
func TestCloseEndsAReaderThatIsHeldBack(t *testing.T) {
	inLoop := func(change func(*loop, units.Time)) func(*testing.T, *Stack) {
		return func(_ *testing.T, s *Stack) {
			sh := s.shards[0]
			now := sh.lock()
			defer sh.mu.Unlock()
			change(&sh.loop, now)
		}
	}
	for name, holdBack := range map[string]func(*testing.T, *Stack){
		"by a caller that polls": inLoop(func(l *loop, _ units.Time) { l.startPolling() }),
		"by a lease":             inLoop(func(l *loop, now units.Time) { l.stopPolling(now, time.Hour) }),
		"by a full socket":       pauseLink,
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				client, connect := polled(t)
				_, far := connect()
				synctest.Wait()
				holdBack(t, client)
				for range 2 { // the first gets the reader out of its wait for the link
					_, _ = far.Write([]byte{1})
					synctest.Wait()
				}
				if client.link.(pollable).in.size() == 0 {
					t.Fatal("the reader is not held back")
				}
				if err := client.Close(); err != nil { // synctest reports a hang
					t.Error(err)
				}
			})
		})
	}
}

// pauseLink fills a socket that has the reader wait.
func pauseLink(t *testing.T, s *Stack) {
	t.Helper()
	addr := netip.MustParseAddrPort("[fd00::1]:53")
	c, err := s.ListenUDP(addr)
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(c.SetPauseLink(true), c.SetReadBuffer(1)); err != nil {
		t.Fatal(err)
	}
	for !s.datagramShard().datagrams.paused.Load() {
		if _, err := c.WriteToUDPAddrPort(make([]byte, 1000), addr); err != nil {
			t.Fatal(err)
		}
	}
}
