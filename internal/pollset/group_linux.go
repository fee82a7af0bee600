package pollset

import (
	"net"
	"runtime"
	"sync"
)

// maxSets is more than one queue of a device can keep busy.
const maxSets = 8

// Group spreads sockets over one set for every two processors. The zero value is ready.
type Group struct {
	mu   sync.Mutex
	sets []*set
	next int
}

// Adopt closes c, if it is a *net.TCPConn, and returns the same connection as a
// *Socket. Otherwise, or if descriptors have run out, it returns c.
func (g *Group) Adopt(c net.Conn) net.Conn {
	if kernel, ok := c.(*net.TCPConn); ok {
		if set := g.nextSet(); set != nil {
			if s, err := set.adopt(kernel); err == nil {
				return s
			}
		}
	}
	return c
}

func (g *Group) nextSet() *set {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.sets) < min(max(runtime.GOMAXPROCS(0)/2, 1), maxSets) {
		if s, err := newSet(); err == nil {
			g.sets = append(g.sets, s)
		}
	}
	if len(g.sets) == 0 {
		return nil
	}
	g.next = (g.next + 1) % len(g.sets)
	return g.sets[g.next]
}

// Close ends the group's goroutines. Close its sockets first.
func (g *Group) Close() {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, s := range g.sets {
		s.close()
	}
	g.sets = nil
}
