package tunnel

import (
	"time"

	"github.com/repath-net/repath/internal/packet"
)

// pathMTU is the longest inner packet that all paths to a peer carry, as far as
// routers have said.
type pathMTU struct {
	inner int
	until Time
}

const mtuLifetime = 10 * time.Minute // RFC 8201 §4

func (m *pathMTU) lower(now Time, outer int, is6 bool) {
	least := 576
	if is6 {
		least = 1280
	}
	if inner := outer - overhead(is6); outer >= least && (now >= m.until || inner < m.inner) {
		m.inner, m.until = inner, now.Add(mtuLifetime)
	}
}

// bounceIfTooBig takes a packet that would not get through, and tells its
// sender as a router would (RFC 4459 §3.2).
func (p *peer) bounceIfTooBig(now Time, inner *packet.Packet) bool {
	limit := packet.MaxLen - p.Overhead()
	if now < p.mtu.until {
		limit = min(limit, p.mtu.inner)
	}
	size := inner.Len()
	if inner.IsBurst() {
		size = len(inner.Head()) + int(inner.SegmentSize)
	}
	if size <= limit {
		return false
	}
	const mostErrors = 64
	if p.bounced.Len() < mostErrors {
		flow := inner.Flow()
		back := flow.Reverse()
		p.bounced.Push(packet.NewICMPError(&back, inner, packet.TooBig, limit))
		p.Tunnel.deadline = min(p.Tunnel.deadline, now)
	}
	p.drop(inner, &p.stats.TooBig)
	return true
}
