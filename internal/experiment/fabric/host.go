package fabric

import (
	"math"
	"time"

	"github.com/repath-net/repath/internal/experiment/prefetch"
	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/units"
)

// host is where the fabric ends: its NIC.
type host struct {
	nic      *port
	received transitList   // that wait for Receive
	backlog  time.Duration // Config.NICQueue at the NIC's rate
	order    uint32        // of the last packet sent
	newest   *[trackedFlows]newestPacket
}

// trackedFlows is the size of a receiver's table for counting reordering. Flows
// that share a slot evict each other, which can only hide a late packet.
const trackedFlows = 1024

type newestPacket struct{ flow, order uint32 }

// Send takes a classified packet or burst from a host. It leaves at line rate as
// single packets. A NIC drops nothing: see WritableAt.
func (f *Fabric) Send(now units.Time, from int, p *packet.Packet) {
	h := &f.hosts[from]
	var header transit
	if !f.readHeader(p, &header) {
		f.refuse(p)
		return
	}
	header.srcLeaf = f.leafOf(from)

	// The sender may be ahead of events that Advance has yet to run.
	eventTime := f.now
	f.now = max(now, eventTime)
	h.nic.settle(f.now)
	for rest := p; rest != nil; {
		p, rest = rest.Cut(math.MaxUint8)
		for i := range p.Segments() {
			h.order++
			t := f.admit(p, &header)
			t.order = h.order
			if size := int(p.SegmentSize); p.IsBurst() {
				t.segment, t.size = uint8(i+1), uint16(len(p.Head())+min(size, p.BodyLen()-i*size))
			}
			h.nic.join(f.now, t, firstGroup)
			f.book(h.nic, t)
		}
	}
	f.now = eventTime
}

// WritableAt returns the time from which a host's NIC has room. A driver holds
// the host's packets back until then.
func (f *Fabric) WritableAt(host int) units.Time {
	h := &f.hosts[host]
	return max(h.nic.idleAt.Add(-h.backlog), 0)
}

// readHeader fills in what the segments of p have in common, and reports whether
// p is for a host of this fabric.
func (f *Fabric) readHeader(p *packet.Packet, t *transit) bool {
	if p.Kind == packet.Invalid {
		return false
	}
	ip := p.IP()
	dst := destination(ip)
	if dst < 0 || dst >= len(f.hosts) {
		return false
	}
	flow := p.Flow()
	t.flow, t.label = uint32(flow.Hash(uint64(ip.Proto()))), ip.Label()
	t.dst, t.dstLeaf = uint16(dst), f.leafOf(dst)
	t.hopLimit, t.ecn, t.urgent = ip.HopLimit(), ip.ECN(), ip.DSCP() == packet.HighPriority
	return true
}

func (f *Fabric) leafOf(host int) uint16 { return uint16(host) / uint16(f.config.HostsPerLeaf) }

func (f *Fabric) refuse(p *packet.Packet) {
	f.stats.Sent += uint64(p.Segments())
	f.stats.Unroutable += uint64(p.Segments())
	p.Release()
}

func (f *Fabric) deliver(t *transit) {
	to := int(t.dst)
	h := &f.hosts[to]
	f.stats.Delivered++
	if t.data {
		f.stats.Data++
		if h.overtaken(t) {
			f.stats.Reordered++
		}
	}
	t.sent = f.now
	h.received.push(t)
	switch {
	case f.config.Arrived == nil:
		f.config.Deliver(f.now, to, f.Receive(to))
	case h.received.head == t:
		f.config.Arrived(f.now, to)
	}
}

// NextArrival returns when the first packet that waits for Receive reaches its
// host, or units.Never if none waits.
func (f *Fabric) NextArrival(host int) units.Time {
	if t := f.hosts[host].received.head; t != nil {
		return t.sent
	}
	return units.Never
}

// Prefetch starts to load what Send and Receive will need for a host.
func (f *Fabric) Prefetch(host int) {
	h := &f.hosts[host]
	prefetch.Line(h.received.head)
	prefetch.Whole(h.nic)
}

// Receive returns the packet of NextArrival, which must exist.
func (f *Fabric) Receive(host int) *packet.Packet {
	t := f.hosts[host].received.pop()
	t.prefetchNext()
	t.updatePacket()
	p := t.p
	p.Arrived = t.sent
	f.pool.put(t)
	return p
}

// overtaken reports whether a later packet of t's flow has arrived before it,
// which is reordering as RFC 4737 §3.3 defines it.
func (h *host) overtaken(t *transit) bool {
	if h.newest == nil {
		h.newest = new([trackedFlows]newestPacket)
	}
	newest := &h.newest[t.flow%trackedFlows]
	if newest.flow == t.flow && int32(t.order-newest.order) < 0 {
		return true
	}
	*newest = newestPacket{t.flow, t.order}
	return false
}
