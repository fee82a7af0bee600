package gro

import (
	"bytes"

	"github.com/repath-net/repath/internal/packet"
)

const (
	// lastFlags may be set on the last packet of a segment alone.
	lastFlags = packet.PSH | packet.FIN

	// maxParts bounds the buffers that one segment pins. It lets 64 KB merge from
	// packets of TCP's default size, 536 bytes.
	maxParts = 128
)

// packetSize returns the payload of p's first packet on the wire.
func packetSize(p *packet.Packet) int {
	if p.IsBurst() {
		return int(p.SegmentSize)
	}
	return p.BodyLen()
}

// firstOnlyCWR reports whether p is a burst whose packets differ in CWR.
func firstOnlyCWR(p *packet.Packet) bool {
	return !p.KeepCWR && p.IsBurst() && p.TCP().Flags().Has(packet.CWR)
}

// alike reports whether TCP learns nothing from the headers of p that those of
// segment do not tell it, and whether the two can be described as one burst.
func alike(segment, p *packet.Packet) bool {
	a, b := segment.TCP(), p.TCP()
	if a.Ack() != b.Ack() || a.Window() != b.Window() || (a.Flags()^b.Flags())&^lastFlags != 0 {
		return false
	}
	if segment.IP().ECN() != p.IP().ECN() || !bytes.Equal(a.Options(), b.Options()) {
		return false
	}
	if p.IsBurst() {
		return packetSize(p) == packetSize(segment) && !firstOnlyCWR(p)
	}
	return p.BodyLen() <= packetSize(segment)
}

// join takes p and chains its payload to segment. The length in the IP header is
// left for flush to set.
func join(segment, p *packet.Packet) {
	segment.SegmentSize = uint16(packetSize(segment))
	segment.Checksum = packet.Pending
	segment.Arrived = max(segment.Arrived, p.Arrived)
	flags := p.TCP().Flags()
	segment.KeepCWR = flags.Has(packet.CWR)
	if flags.Has(lastFlags) {
		segment.TCP().SetFlags(flags)
	}
	segment.AppendBody(p)
	p.Release()
}

// merge takes p, which starts at seqNext, and applies the flush conditions of
// Table 2 that a packet in sequence can meet.
func (c *Coalescer) merge(f *flow, p *packet.Packet) {
	flushes := &c.stats.Flushes
	n := p.BodyLen()
	f.seqNext = f.seqNext.Add(n)
	if f.segment != nil {
		if f.segment.Len()+n > packet.MaxLen {
			c.flush(f, &flushes.Size)
		} else if !alike(f.segment, p) {
			c.flush(f, &flushes.Mismatch)
		}
	}
	urgent := p.TCP().Flags().Has(lastFlags|packet.URG) || firstOnlyCWR(p)
	if f.segment == nil {
		f.segment, f.heldAt = p, c.now
	} else {
		join(f.segment, p)
	}
	switch size := packetSize(f.segment); {
	case urgent || n != size && n%size != 0:
		c.flush(f, &flushes.Flags)
	case f.segment.Len()+size > packet.MaxLen || len(f.segment.Body()) >= maxParts:
		c.flush(f, &flushes.Size)
	}
}

// flush delivers the flow's segment, if it has one, and counts it under cause.
func (c *Coalescer) flush(f *flow, cause *uint64) {
	p := f.segment
	if p == nil {
		return
	}
	f.segment = nil
	if f.phase == buildUp {
		f.phase = activeMerge // on the same list
	}
	if p.SegmentSize != 0 {
		p.IP().SetTotalLen(p.Len())
	}
	*cause++
	c.pass(p)
}
