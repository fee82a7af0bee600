package tunnel

import (
	"github.com/repath-net/repath/internal/packet"
)

// send takes a packet or burst and queues it as outer packets.
func (p *peer) send(now Time, inner *packet.Packet) {
	if !p.started() {
		p.start(now, inner.IP().Src())
	}
	e := p.envelope(&way{})
	if p.keys != nil {
		e.session = p.sessionFor(now, inner)
		if e.session == nil {
			return
		}
	}
	if len(p.paths) == 0 || p.out.full() {
		p.drop(inner, &p.stats.Unsendable)
		return
	}
	if inner.Kind == packet.Other && inner.SegmentSize != 0 { // a burst with IP options
		for rest := inner; rest != nil; {
			inner, rest = rest.Cut(1)
			p.sendBurst(now, inner, &e)
		}
		return
	}
	p.sendBurst(now, inner, &e)
}

func (p *peer) sendBurst(now Time, inner *packet.Packet, e *envelope) {
	fits := p.innerMTU(now)
	if inner.SegmentLen(0) > max(fits, leastMTU(inner.IP().Is6())) {
		p.bounce(now, inner, max(fits, leastMTU(inner.IP().Is6())))
		return
	}
	segments := inner.Segments()
	p.earnPings(segments)
	if now >= p.reviewAt {
		p.review(now)
		p.lastLookAt = p.reviewAt.Add(p.ackTimeout(p.usable[0]))
		p.wakeAt(p.lastLookAt)
	}
	p.traceIfDue(now, segments)
	e.ecn, e.dscp = inner.IP().ECN(), inner.IP().DSCP()
	if e.ecn == packet.CE {
		e.ecn = packet.ECT0 // RFC 3168 §9.1.1: an earlier mark says nothing of this path
	}
	p.sentBytes += Bytes(inner.WireLen())
	p.stats.Sent += uint64(segments)
	if e.session == nil && !p.out.trains && inner.SegmentLen(0) <= fits {
		p.sendShared(now, inner, e)
	} else {
		p.sendCopied(now, inner, e, fits)
	}
}

// sendShared puts headers on each segment, and copies no payload.
func (p *peer) sendShared(now Time, inner *packet.Packet, e *envelope) {
	for rest, left := inner, inner.WireLen(); rest != nil; {
		inner, rest = rest.Cut(1)
		h := p.schedule(now, inner, inner.Len(), left, e)
		left -= inner.Len()
		if !p.config.Trusted {
			inner.FinishChecksum()
		}
		h.put(inner.Push(headerLen))
		p.out.push(e, inner)
	}
}

// sendCopied writes each segment into memory of the tunnel's own, where it can
// be encrypted or join a train.
func (p *peer) sendCopied(now Time, inner *packet.Packet, e *envelope, fits int) {
	var intact flags
	if inner.Kind >= packet.IsTCP && inner.Checksum != packet.Unverified {
		intact = flagIntact
	}
	segments, left, framing := inner.Segments(), inner.WireLen(), p.framing()
	for i := range segments {
		size := inner.SegmentLen(i)
		h := p.schedule(now, inner, size, left, e)
		left -= size
		if size > fits {
			p.sendFragments(e, &h, inner, i, fits)
			continue
		}
		h.flags |= intact
		b := p.out.frame(e, &h, size, left+(segments-1-i)*framing)
		inner.PutSegment(b, i, e.session == nil || intact == 0) // the tag protects more than a checksum would
	}
	inner.Release()
}

// schedule chooses the path of an inner packet, which it puts in e, and returns
// the packet's header. With the rest of its burst, the packet makes left bytes.
func (p *peer) schedule(now Time, inner *packet.Packet, size, left int, e *envelope) header {
	path := p.scheduler.pick(now, inner, size, left)
	e.way = path.way
	p.counts[path.port]++
	path.sent += Bytes(size)
	path.packets++
	if size >= largePacket {
		p.largeAt = now
	}
	p.expectAnswer(now, path)
	path.dataSince = min(path.dataSince, now)
	h := header{seq: p.next, tag: p.counts[path.port], feedback: p.inbound.piggyback(now, p.random)}
	p.next = p.next.add(1)
	if path.probeLeft > 0 {
		path.probeLeft--
		h.flags, h.tag = flagProbe, path.probeID
	}
	if path.timedAt == Never || now.Sub(path.timedAt) > path.retime {
		if path.timedAt != Never {
			path.overdueSince = min(path.overdueSince, now)
		}
		// Doubling the wait lets a path be timed however much slower it has become.
		path.timed, path.timedAt, path.retime = h.seq, now, min(max(2*path.retime, p.ackTimeout(path)), longestRTT)
		path.timedSize = size
		h.flags |= flagTimed
	}
	return h
}
