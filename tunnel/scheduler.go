package tunnel

import (
	"fmt"
	"strings"

	"github.com/repath-net/repath/internal/packet"
)

// scheduler shares out the packets for one peer among its paths.
type scheduler interface {
	// pick returns the path for one packet of inner, which is size bytes long.
	// With the rest of its burst, that makes left bytes.
	pick(now Time, inner *packet.Packet, size, left int) *path
	// feedback hears what the peer says of a path.
	feedback(now Time, path *path, f feedback)
	// pathsChanged hears that paths have joined or left the table.
	pathsChanged(now Time)
	// passesMark reports whether a congestion mark from the peer's direction
	// goes on to the inner packet.
	passesMark(now Time) bool
}

type scheme struct {
	name     string
	new      func(*peer) scheduler
	reorders bool // the receiver restores the order
}

var schemes = []scheme{
	{"eman", newEMAN, true},
	{"clove", newClove, false},
	{"hermes", newHermes, false},
}

// Schedulers returns the names that Config.Scheduler takes, the default first.
func Schedulers() []string {
	names := make([]string, len(schemes))
	for i, s := range schemes {
		names[i] = s.name
	}
	return names
}

func schemeNamed(name string) (scheme, error) {
	for _, s := range schemes {
		if name == "" || strings.EqualFold(name, s.name) {
			return s, nil
		}
	}
	return scheme{}, fmt.Errorf("no scheduler is called %q; choose from %s", name, strings.Join(Schedulers(), ", "))
}

// mostOwed returns the path that is furthest behind its share. With charge, it
// is smooth weighted round robin.
func mostOwed(paths []*path) *path {
	best := paths[0]
	for _, path := range paths[1:] {
		if path.credit > best.credit {
			best = path
		}
	}
	return best
}

// charge books an amount to one path, and credits it to all by their shares.
func charge(paths []*path, to *path, amount int) {
	var total float64
	for _, path := range paths {
		total += path.share()
	}
	each := float64(amount) / total
	for _, path := range paths {
		path.credit += float64(each * path.share()) // the conversion forbids a fused multiply-add
	}
	to.credit -= float64(amount)
}

// share is the weight that the round robin goes by.
func (p *path) share() float64 { return float64(float64(max(p.weight, 1)) * (1 - p.backoff)) }
