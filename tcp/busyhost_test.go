package tcp

import (
	"errors"
	"fmt"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/repath-net/repath/cc"
	"github.com/repath-net/repath/internal/packet"
)

func TestAProcessThatRunsHalfTheTimeFillsThePath(t *testing.T) {
	const rate, span, buffer = 16e6, 10 * time.Second, 75 * time.Millisecond
	for _, name := range cc.Names() {
		for _, ms := range []int{2, 6, 20, 30, 40, 50} {
			turn := time.Duration(ms) * time.Millisecond
			t.Run(fmt.Sprint(name, "/", turn), func(t *testing.T) {
				w := newWire(t, 1, Config{Options: controller(name), Jitter: 100 * time.Microsecond})
				w.delay, w.rate = 15*time.Millisecond, rate
				w.filter = func(from int, _ *packet.Packet) bool { return w.free[from].Sub(w.now) < buffer }
				client, server := w.connect(t)
				w.stopped = turn
				send := func(span time.Duration) (arrived int) {
					w.run(span, func() bool {
						_, _ = client.writeZeros(w.now, 1<<20)
						arrived += must(server.Discard(w.now, 1<<20))
						return false
					})
					return arrived
				}
				send(span)
				share := float64(send(span)) * 8 / span.Seconds() / (rate * 1428 / 1500)
				if share < 0.9 {
					t.Errorf("%.2f of the path", share)
				}
			})
		}
	}
}

func TestADialWithNoPortLeftGivesUpEarly(t *testing.T) {
	w := newWire(t, 1, Config{})
	e, anyPort := w.engines[0], netip.AddrPortFrom(here.Addr(), 0)
	for misses := 0; len(e.conns) < portCount && misses < portCount; {
		if _, err := e.Dial(w.now, anyPort, there, Options{}); err != nil {
			misses++
		}
	}
	if len(e.conns) != portCount {
		t.Fatalf("%d of %d ports were found", len(e.conns), portCount)
	}
	before := e.nextPort
	_, err := e.Dial(w.now, anyPort, there, Options{})
	if tried := (int(e.nextPort) - int(before) + portCount) % portCount; !errors.Is(err, syscall.EADDRNOTAVAIL) || tried == 0 || tried > 512 {
		t.Errorf("tried %d ports in order, and got %v", tried, err)
	}
}

// The driver takes only what goes ahead of the line, as if it never reached the connection.
func TestAnAcknowledgmentLeavesALongLineBeforeThePeerSendsAgain(t *testing.T) {
	s := established(t)
	for range longLine {
		s.engine.senders.push(s.conn)
	}
	for i, want := range []int{175, 200, 225, 250, 275, 300, 325, 350, 375, 400, 400} {
		arrived := s.now
		s.conn.acks.interactive = i%2 == 0
		s.engine.input(s.now, s.build(data(1+10*i, 10).ack(1)))
		for s.engine.control.Len() == 0 && s.engine.Deadline() != Never {
			s.now = s.engine.Deadline()
			s.engine.Advance(s.now)
		}
		equal(t, fmt.Sprint("wait ", i), s.now.Sub(arrived), time.Duration(want)*time.Millisecond)
		s.engine.control.Release()
	}
}
