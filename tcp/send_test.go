package tcp

import (
	"testing"
	"time"

	"github.com/repath-net/repath/cc"
	"github.com/repath-net/repath/internal/packet"
)

func TestInitialWindowAndSlowStart(t *testing.T) { // RFC 6928, RFC 5681 §3.1
	s := established(t).write(50 * mss).expect(data(1, 10*mss))
	s.after(rtt).receive(ack(at(10))).after(rtt / 2)
	equal(t, "in flight", s.conn.Info().InFlight, 20*mss)
}

func TestNagle(t *testing.T) { // RFC 9293 §3.7.4
	s := established(t).write(1).expect(data(1, 1)).write(1).expect(data(2, 1))
	s.conn.SetNoDelay(false)
	s.write(1).write(1).expect().write(mss).expect(data(3, mss))
	s.receive(ack(3)).expect(data(3+mss, 2))
}

func TestSenderAvoidsSillySegments(t *testing.T) { // RFC 9293 §3.8.6.2.1
	s := established(t).receive(data(1, 1).win(128)).expect(ack(2))
	s.write(5 * mss).expect().next().expect(data(1, 128))
}

func TestZeroWindowIsProbedForEver(t *testing.T) { // RFC 9293 §3.8.6.1
	s := established(t).write(mss).expect(data(1, mss)).after(rtt).receive(ack(at(1)).win(0)).write(mss)
	var gap time.Duration
	for range 50 {
		before := s.now
		s.next().expect(ack(1).seq(at(1) - 1)).receive(ack(at(1)).win(0))
		if s.now.Sub(before) < gap {
			t.Fatal("the probes do not back off")
		}
		gap = s.now.Sub(before)
	}
	equal(t, "gap", gap, maxRTO)
	s.next().take() // the update was lost, and this probe's answer tells
	s.receive(ack(at(1))).expect(data(at(1), mss))
}

func TestShrunkWindow(t *testing.T) { // RFC 9293 §3.8.6
	s := established(t).write(20 * mss).expect(data(1, 10*mss)).after(rtt).receive(ack(at(2)).win(0)).expect()
	for range 40 {
		s.next().take()
		s.receive(ack(at(2)).win(0))
	}
	s.receive(ack(at(2))).next()
	equal(t, "resumed at", s.take()[0].from, at(2))
	s.in(Established)
}

func TestRetransmissionTimer(t *testing.T) { // RFC 6298
	s := opened(t, Config{Recovery: DupAck}, synAck().opts(modern)).write(3 * mss).expect(data(1, 3*mss))
	rto := rtt + 4*rtt/2
	for range 3 {
		label := s.last.label
		s.exactlyAfter(rto).expect(data(1, mss))
		equal(t, "same label", s.last.label == label, false)
		rto *= 2
	}
	s.after(rtt / 2).receive(ack(at(1))).expect(data(at(1), 2*mss))
	equal(t, "RTT, by Karn's rule", s.conn.Info().RTT, rtt)
}

func TestRTOFloorGoesDownToAMillisecond(t *testing.T) {
	s := dialling(t, Config{MinRTO: time.Millisecond, Recovery: DupAck}).receive(synAck()).expect(ack(1)) // an RTT of zero
	s.write(10).expect(data(1, 10)).after(time.Millisecond).expect().after(time.Microsecond).expect(data(1, 10))
}

// paced is Reno with a fixed rate, or with none.
type paced struct {
	cc.Controller
	rate Rate
}

func (p paced) PacingRate() Rate { return p.rate }

func pacedAt(rate Rate) cc.Factory {
	return func() cc.Controller { return paced{controller("reno").Controller(), rate} }
}

func TestPacing(t *testing.T) {
	config := Config{InitialWindow: 100, Options: Options{Controller: pacedAt(16e6)}}
	s := opened(t, config, synAck().opts(modern)).receive(ack(1)).write(100 * mss).expect(data(1, 100*mss))
	s.after(rtt).receive(ack(at(100))).write(6 * mss).expect(data(at(100), 2*mss))
	s.exactlyAfter(time.Millisecond).expect(data(at(102), 2*mss))
	s.exactlyAfter(time.Millisecond).expect(data(at(104), 2*mss))
}

func TestDeliveryRate(t *testing.T) {
	s := established(t).write(10 * mss).after(rtt).receive(ack(at(10)))
	equal(t, "rate", s.conn.Info().DeliveryRate, 800_000)
}

func TestPacketTooBig(t *testing.T) { // RFC 8201
	s := opened(t, Config{}, synAck().opts(options{mss: 1440, permitSACK: true})).write(5 * 1440).expect(data(1, 5*1440))
	s.icmp(packet.TooBig, 1300, 9000).icmp(packet.TooBig, 600, 1).icmp(packet.TooBig, 9000, 1).expect()
	window := s.window()
	s.icmp(packet.TooBig, 1300, 1441).expect(data(1, 5*1440)).icmp(packet.TooBig, 1300, 2881).expect()
	equal(t, "MSS", s.conn.Info().MSS, 1240)
	equal(t, "window", s.window(), window)
}

func TestGuaranteeRaisesPriorityOnlyWhileShort(t *testing.T) {
	for guarantee, want := range map[Rate]bool{1e6: false, 5e9: true} {
		w := newWire(t, 1, Config{Options: Options{Guarantee: Guarantee{Rate: guarantee, LineRate: 1e9}}})
		high := 0
		w.filter = func(from int, p *packet.Packet) bool {
			if p.IP().DSCP() == packet.HighPriority {
				high += p.BodyLen()
			}
			return true
		}
		client, server := w.connect(t)
		w.transfer(t, newFlow(client, server, 16<<20))
		equal(t, "most at high priority", high > 8<<20, want)
		equal(t, "none at high priority", high == 0, !want)
	}
}

func TestHopLimitAndDSCP(t *testing.T) { // RFC 9293 MUST-48, MUST-49
	s := newScript(t, Config{Options: Options{HopLimit: 7}})
	s.conn = must(s.engine.Dial(s.now, here, there, Options{DSCP: 10}))
	p := s.engine.output(s.now)
	defer p.Release()
	equal(t, "hop limit", p.IP().HopLimit(), 7)
	equal(t, "DSCP", p.IP().DSCP(), 10)
}
