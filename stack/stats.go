package stack

import (
	"cmp"
	"iter"
	"net/netip"
	"runtime"
	"slices"

	"github.com/repath-net/repath/gro"
	"github.com/repath-net/repath/tcp"
	"github.com/repath-net/repath/tunnel"
)

// ConnInfo describes one TCP connection.
type ConnInfo struct {
	Local, Remote netip.AddrPort
	tcp.Info
}

// Conns lists the TCP connections in order of address, with those that are still
// opening or that are closed and still sending, but not those in TIME-WAIT.
func (s *Stack) Conns() []ConnInfo {
	return slices.SortedFunc(s.AllConns(), func(a, b ConnInfo) int {
		return cmp.Or(a.Remote.Compare(b.Remote), a.Local.Compare(b.Local))
	})
}

// AllConns is Conns in no order, for when there may be very many. Traffic goes on
// meanwhile, so a connection that opens or ends then may be left out.
func (s *Stack) AllConns() iter.Seq[ConnInfo] {
	return func(yield func(ConnInfo) bool) {
		for _, sh := range s.shards {
			if !sh.visitConns(yield) {
				return
			}
		}
	}
}

// visitConns holds the lock for one small batch at a time, and never in yield.
func (sh *shard) visitConns(yield func(ConnInfo) bool) bool {
	next, stop := iter.Pull(sh.path.TCP.AllConns())
	defer stop()
	batch := make([]ConnInfo, 0, 32)
	for more := true; more; runtime.Gosched() {
		sh.mu.Lock()
		for batch = batch[:0]; more && len(batch) < cap(batch); {
			var c *tcp.Conn
			c, more = next()
			if more {
				batch = append(batch, ConnInfo{c.LocalAddr(), c.RemoteAddr(), c.Info()})
			}
		}
		sh.mu.Unlock()
		for _, info := range batch {
			if !yield(info) {
				return false
			}
		}
		yieldProcessor() // or a thread that wakes here would wait out a whole time slice
	}
	return true
}

// Stats holds the counters of each layer.
type Stats struct {
	TCP       tcp.Stats
	GRO       gro.Stats
	Tunnel    tunnel.Stats // zero without a tunnel
	Datagrams DatagramStats
}

// Stats returns what the stack has done since it started.
func (s *Stack) Stats() (stats Stats) {
	s.eachShard(func(sh *shard) {
		stats.TCP.Add(sh.path.TCP.Stats())
		stats.GRO.Add(sh.path.GRO.Stats())
		if sh == s.datagramShard() {
			stats.Datagrams = sh.datagrams.Stats()
		}
	})
	if s.tunnel != nil {
		stats.Tunnel = s.tunnel.Stats()
	}
	return stats
}
