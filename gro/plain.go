package gro

import "github.com/repath-net/repath/internal/packet"

// inputPlain follows Linux's tcp_gro_receive: a packet that does not continue
// its flow's segment flushes it and starts the next.
func (c *Coalescer) inputPlain(p *packet.Packet) {
	f, seq := c.flowOf(p), p.TCP().Seq()
	if f.segment != nil && (seq != f.seqNext || !sameRoute(f.segment, p)) {
		c.flush(f, &c.stats.Flushes.Mismatch)
	}
	f.seqNext = seq
	c.merge(f, p)
	c.settle(f)
}

// sameRoute compares the fields that Linux does not merge across and that mean
// nothing to TCP.
func sameRoute(p, q *packet.Packet) bool {
	a, b := p.IP(), q.IP()
	return a.Label() == b.Label() && a.DSCP() == b.DSCP() && a.HopLimit() == b.HopLimit()
}
