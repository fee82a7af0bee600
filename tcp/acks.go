package tcp

import (
	"cmp"
	"time"

	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/plb"
)

// quickAcks is how many segments are acknowledged at once at the start, when
// the peer's window is small.
const quickAcks = 16

// An acknowledgment of sprayed data waits for a new SACK block for every so many
// holes, up to a limit. The acknowledgments of 64 paths then fit on one.
const holesPerBlock, mostBlocksPerAck = 7, 6

// Behind longLine other senders, an acknowledgment waits for its turn, for at most so
// many times AckDelay. The first bound is 175 ms, and Linux sends again after 200. Each
// wait that long lengthens the peer's timeout, so the next may be longer.
const longLine, firstLineDelays, mostLineDelays = 256, 7, 16

// longestAckDelay is the most that AckDelay is by default.
const longestAckDelay = 25 * time.Millisecond

// acknowledger decides when to acknowledge, and with what.
type acknowledger struct {
	lastData   Time
	arrived    Time // of the newest segment, at the link
	challenger challenger
	duplicate  block // to report once, if not empty (RFC 2883)
	sent       seq   // Last.ACK.sent
	peerMSS    uint16
	segments   uint8 // received, up to quickAcks
	hops       uint8
	newBlocks  uint8 // not yet reported
	overdue    uint8 // times that the bound on a wait in line was reached

	now         bool
	interactive bool // the program answers soon, so an acknowledgment can wait for that
	reportDelay bool
}

func (a *acknowledger) reportDuplicate(b block) { a.duplicate = b }

func (c *Conn) noteArrival(now Time, s *segment) {
	a, p := &c.acks, s.packet
	size := s.size
	if p.IsBurst() {
		size = int(p.SegmentSize)
	}
	a.peerMSS = max(a.peerMSS, uint16(size))
	a.segments = min(a.segments+1, quickAcks)
	a.arrived = now
	if p.Arrived != 0 {
		a.arrived = min(p.Arrived, now)
	}
	a.hops = packet.DefaultHopLimit - min(p.IP().HopLimit(), packet.DefaultHopLimit)
	if s.size >= c.snd.mss {
		if rtt := c.timestamps.echoAge(now, s); rtt > 0 {
			c.rcv.tuning.sampleRTT(rtt)
		}
	}
}

// ackSoon acknowledges in-order data at the end of the batch, or delays that
// (RFC 9293 §3.8.6.3).
func (c *Conn) ackSoon(now Time, s *segment) {
	a := &c.acks
	streaming := !a.interactive && (a.segments < quickAcks || s.flags.Has(packet.PSH))
	if streaming || a.reportDelay || c.rcv.next.Sub(a.sent) > max(int(a.peerMSS), c.snd.mss/2) {
		c.ackInTurn()
	} else if !c.armed(timerAck) {
		c.arm(timerAck, now.Add(c.engine.config.AckDelay))
	}
}

// ackInTurn acknowledges when the connection's turn to send comes. In a long line
// that could be after the peer has sent again, so the wait is bounded.
func (c *Conn) ackInTurn() {
	c.acks.now = true
	if c.engine.senders.len() < longLine {
		c.acks.overdue = 0
	} else if !c.armed(timerAck) {
		c.arm(timerAck, c.acks.arrived.Add(time.Duration(firstLineDelays+c.acks.overdue)*min(c.engine.config.AckDelay, longestAckDelay)))
	}
}

func (c *Conn) onAckTimer(now Time) {
	c.acks.interactive = false
	if c.acks.now && c.engine.senders.len() >= longLine {
		c.acks.overdue = min(c.acks.overdue+1, mostLineDelays-firstLineDelays)
		c.sendAck(now)
	} else {
		c.ackInTurn()
	}
}

// ackHolesSoon acknowledges sprayed data at the end of the batch, or when there
// are as many new SACK blocks as fit. One acknowledgment for each segment would
// fill the one path that they all take. Many holes mean many paths, each a small
// part of the whole, so then some blocks wait until they have joined others.
func (c *Conn) ackHolesSoon(now Time, newBlock bool) {
	a, fit := &c.acks, 3
	if c.ecn.countersDue > 0 {
		fit--
	}
	if newBlock {
		a.newBlocks++
		c.countSprayed(now)
	}
	thinned := min(c.rcv.held.n/holesPerBlock, mostBlocksPerAck)
	switch {
	case int(a.newBlocks) >= max(fit, thinned) || a.duplicate.start != a.duplicate.end:
		c.sendAck(now)
	case thinned < fit:
		a.now = true
	case !c.armed(timerAck):
		c.arm(timerAck, now.Add(c.rtt.min/4))
	}
}

// sendAck acknowledges the state of this moment, which later segments of the
// same batch would otherwise hide.
func (c *Conn) sendAck(now Time) {
	if c.engine.control.Len() < maxControl {
		c.engine.sendControl(c.ackSegment(now))
	} else if c.state.synchronized() {
		c.acks.now = true
		c.schedule()
	}
}

func (c *Conn) ackSegment(now Time) *packet.Packet {
	return c.segment(now, packet.New(), c.snd.acceptableSeq(), 0, c.path.Label())
}

func (c *Conn) fixedOptionsLen() int {
	if c.timestamps.on {
		return timestampsLen
	}
	return 0
}

// hasReports says that there are options that should not wait for room.
func (c *Conn) hasReports() bool {
	return c.ecn.countersDue > 0 || c.acks.reportDelay || c.acks.newBlocks > 0
}

// fitsReports says that a segment has room for every option. Fuller ones carry
// only timestamps, which keeps the segment size constant.
func (c *Conn) fitsReports(size int) bool { return size+maxOptionsLen <= c.snd.mss }

// segment puts the headers of a synchronized connection on p.
func (c *Conn) segment(now Time, p *packet.Packet, at seq, flags packet.Flags, label plb.Label) *packet.Packet {
	var o options
	a := &c.acks
	c.timestamps.stamp(now, &o)
	if c.fitsReports(p.BodyLen()) {
		c.addReports(now, &o, p.BodyLen() == 0)
	}
	a.sent, a.now, a.newBlocks = c.rcv.next, false, 0
	c.stop(timerAck)
	return c.address(p, packet.TCPFields{
		Seq: at, Ack: c.rcv.next, Flags: flags | packet.ACK | c.ecn.echo(),
		Window: c.advertise(), Options: o.append(c.engine.optionBuf[:0]),
	}, label)
}

func (c *Conn) addReports(now Time, o *options, bare bool) {
	a := &c.acks
	if c.sack && a.duplicate.start != a.duplicate.end {
		o.blocks[0], o.blockCount, a.duplicate = a.duplicate, 1, block{}
	}
	if c.sack && c.rcv.held.n > 0 {
		c.rcv.held.addBlocks(o)
	}
	if c.sack && c.rcv.hasFIN && !c.rcv.finished {
		o.addFIN(c.rcv.fin)
	}
	if c.ecn.countersDue > 0 || bare && o.blockCount <= 2 {
		c.ecn.addCounters(o)
	}
	if a.reportDelay && a.arrived != 0 {
		o.hasDelay, o.hops, o.delay = true, a.hops, now.Sub(a.arrived)
	}
}

func (c *Conn) address(p *packet.Packet, fields packet.TCPFields, label plb.Label) *packet.Packet {
	outgoing := c.incoming.Reverse()
	ip := p.PushTCP(&outgoing, fields)
	ip.SetLabel(uint32(label))
	if c.allCapable() {
		ip.SetECN(packet.ECT0)
	}
	if c.dscp|c.hopLimit != 0 {
		ip.SetDSCP(c.dscp)
		ip.SetHopLimit(cmp.Or(c.hopLimit, packet.DefaultHopLimit))
	}
	c.counts.label = label
	return p
}
