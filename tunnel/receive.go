package tunnel

import (
	"time"

	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/session"
)

// arrival is what the outer headers of a packet say.
type arrival struct {
	header
	flow     packet.Flow
	port     uint16 // names the path: the source port, or with keys the path's number
	ecn      packet.ECN
	hopLimit uint8
	summed   bool // a checksum or a tag has covered the packet
	size     Bytes
	at       Time
}

func arrivalOf(now Time, outer *packet.Packet) arrival {
	ip := outer.IP()
	a := arrival{flow: outer.Flow(), port: be.Uint16(ip[ip.FixedLen():]), ecn: ip.ECN(), hopLimit: ip.HopLimit(), size: Bytes(outer.Len()), at: now}
	if 0 < outer.Arrived && outer.Arrived < now {
		a.at = outer.Arrived
	}
	return a
}

// run is inner packets of consecutive numbers, joined into one burst.
type run struct {
	burst   *packet.Packet
	first   seq
	packets int
}

// receiveShared takes one plain outer packet, and copies no payload.
func (p *peer) receiveShared(now Time, a *arrival, outer *packet.Packet) {
	wrapping := a.flow.IPLen() + packet.UDPLen + headerLen
	if !outer.Pull(wrapping) {
		p.drop(outer, &p.stats.Malformed)
		return
	}
	a.header = parseHeader(outer.Head()[wrapping-headerLen:])
	if a.flags&(flagControl|flagSealed) != 0 {
		in := Incoming{packet: outer}
		in.payload, in.each = outer.Datagrams()
		p.receiveDatagrams(now, a, &in)
		in.payload.Release()
		outer.Release()
		return
	}
	if !p.started() {
		p.start(now, a.flow.Dst().Addr())
	}
	outer.DropFront(wrapping)
	r := p.begin(now, a, outer)
	p.finish(now, a, &r)
}

// receiveDatagrams reads one datagram or a train, which stays the caller's. A
// burst that left in one train is delivered as one burst.
func (p *peer) receiveDatagrams(now Time, a *arrival, in *Incoming) {
	var r run
	data := in.payload
	a.summed = a.summed || in.session != nil
	for at := 0; at == 0 || at < len(data.B); at += max(in.each, 1) {
		from, to := at, min(at+in.each, len(data.B))
		a.size = Bytes(a.flow.IPLen() + packet.UDPLen + to - from)
		if in.session != nil {
			if !p.authenticate(now, a, in.session, data.B[from:to]) {
				continue
			}
			from, to = from+session.HeaderLen, to-session.TagLen
		}
		if to-from < headerLen || session.IsSealed(data.B[from:to]) {
			p.stats.Malformed++
			continue
		}
		if !p.started() {
			p.start(now, a.flow.Dst().Addr())
		}
		a.header, from = parseHeader(data.B[from:]), from+headerLen
		if r.burst != nil && a.seq == r.first.add(r.packets) && a.flags&(flagControl|flagIntact) == flagIntact &&
			r.burst.Checksum != packet.Unverified && r.burst.Extend(data, from, to) {
			r.packets++
			p.account(now, a, to-from)
			continue
		}
		p.finish(now, a, &r)
		if a.flags&flagControl != 0 {
			p.receiveControl(now, a, data.B[from:to])
			continue
		}
		inner := packet.New()
		inner.Append(data.Share(from, to))
		inner.Arrived = in.packet.Arrived
		r = p.begin(now, a, inner)
	}
	p.finish(now, a, &r)
}

// begin takes an inner packet that is not classified yet, and returns it as a
// run unless it must be dropped.
func (p *peer) begin(now Time, a *arrival, inner *packet.Packet) run {
	if inner.Classify() == packet.Invalid {
		p.drop(inner, &p.stats.Malformed)
		return run{}
	}
	if p.peers.covering(inner.IP().Src()) != p {
		p.drop(inner, &p.stats.WrongSource)
		return run{}
	}
	switch intact := a.flags&flagIntact != 0 && a.summed; {
	case p.config.Trusted || intact && p.keys != nil:
		inner.Checksum = packet.Pending
	case intact:
		inner.Checksum = packet.Verified
	default:
		inner.Checksum = packet.Unverified
	}
	p.account(now, a, inner.Len())
	return run{inner, a.seq, 1}
}

// account acts on the header of an inner packet (§III-D).
func (p *peer) account(now Time, a *arrival, size int) {
	p.stats.Received++
	p.receivedBytes += Bytes(size)
	in := p.inbound.find(now, a.port)
	p.takeFeedback(now, in, a.feedback)
	p.inbound.restartIfIdle(in, a, p.rateSpan())
	lost := p.inbound.countLost(now, in, a)
	in.record(a, lost > 0, p.config.RatePackets, p.rateSpan())
	p.owe(now, in)
	if a.flags&flagProbe == 0 {
		// What has timed out since the path was last counted may be just what it has lost.
		p.order.lost += max(lost-(p.order.timedOut-in.timedOut), 0)
		in.timedOut = p.order.timedOut
	}
}

// finish passes a run on, in its order, and leaves it empty.
func (p *peer) finish(now Time, a *arrival, r *run) {
	inner, first, packets := r.burst, r.first, r.packets
	if inner == nil {
		return
	}
	*r = run{}
	if a.ecn == packet.CE {
		p.stats.Marked += uint64(packets)
		if inner.IP().ECN() == packet.NotECT {
			inner.Release() // RFC 6040 §4.2: its sender only understands loss
			inner = nil
		} else if p.scheduler.passesMark(now) {
			inner.IP().SetECN(packet.CE)
		}
	}
	if !p.scheme.reorders {
		p.order.lost = 0
		p.order.pass(now, inner)
		return
	}
	p.order.add(now, first, inner)
	for i := 1; i < packets; i++ {
		p.order.add(now, first.add(i), nil)
	}
	if p.order.span > 0 {
		p.wakeAt(p.order.deadline(p.reorderTimeout()))
		if p.order.lost > 0 && !p.stalled {
			p.stalled, p.Tunnel.stalled = true, append(p.Tunnel.stalled, p)
		}
	}
}

// owe notes that there is something to say of a path.
func (p *peer) owe(now Time, in *inboundPath) {
	t := &p.inbound
	if bit := uint64(1) << in.index; t.owed&bit == 0 {
		t.owed, in.owedSince = t.owed|bit, now
	}
	if due := now.Add(p.feedbackDelay()); due < t.due {
		t.due = due
		p.wakeAt(due)
	}
}

// feedbackDelay is how long feedback waits for a packet to carry it.
func (p *peer) feedbackDelay() time.Duration {
	const longest = 25 * time.Millisecond
	if p.baseRTT == 0 {
		return min(max(p.config.Jitter, 100*time.Microsecond), longest)
	}
	return min(max(p.baseRTT, p.config.Jitter), longest)
}

// rateSpan is the shortest time that a rate is measured over.
func (p *peer) rateSpan() time.Duration { return max(p.rtt(), 8*p.config.Jitter) }

// reorderTimeout is T_reorder.
func (p *peer) reorderTimeout() time.Duration {
	if p.config.ReorderTimeout != 0 {
		return p.config.ReorderTimeout
	}
	return min(max(min(firstWait, 4*p.rtt()), p.baseRTT, 10*p.config.Jitter, 2*p.order.skew), longestWait)
}

// skipLost gives up missing packets that cannot be on their way. Each path
// keeps its own order, so once all have brought later packets, and one of them
// has left some out, waiting is useless.
func (p *peer) skipLost(now Time) {
	b := &p.order
	for b.span > 0 && b.lost > 0 {
		since := b.head().since.Add(-p.reorderTimeout())
		if b.lost < b.span-b.count && !p.inbound.allPassed(b.next, since) {
			return
		}
		b.skip(now, &p.stats.Lost)
	}
}
