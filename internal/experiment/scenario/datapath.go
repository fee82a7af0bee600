package scenario

import (
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/repath-net/repath/internal/datapath"
	"github.com/repath-net/repath/internal/experiment/fabric"
	"github.com/repath-net/repath/internal/settings"
	"github.com/repath-net/repath/tcp"
)

// Datapath returns the set-up of a host's protocols in the run with a seed. The
// driver adds what depends on its clock, such as Jitter.
func (v *Variant) Datapath(host int, seed uint64) (datapath.Config, error) {
	h := v.HostAt(host)
	options, err := v.options(h, h.CC, h.Path)
	c := datapath.Config{GRO: h.GRO, TCP: h.TCPConfig(options)}
	c.TCP.MTU = h.MTU
	// If min_rto is set, the handshake's timeout follows it.
	if c.TCP.InitialRTO == 0 && c.TCP.MinRTO != 0 {
		c.TCP.InitialRTO = min(max(c.TCP.MinRTO, 3*v.longestRTT), settings.MaxRTO)
	}
	binary.BigEndian.PutUint64(c.TCP.Seed[:], seed)
	binary.BigEndian.PutUint64(c.TCP.Seed[8:], uint64(host))
	if h.Tunnelled() {
		const hostBits = 16
		t := h.Tunnel
		t.Mesh = netip.PrefixFrom(fabric.HostAddr(0), 128-hostBits).Masked()
		t.Scheduler, t.LineRate = h.Path, cmp.Or(t.LineRate, min(v.HostRate(host, fabric.Upward), v.Fabric.UplinkRate))
		t.Seed = rand.NewChaCha8(c.TCP.Seed).Uint64()
		c.Tunnel = &t
	}
	return c, err
}

// WithTargetDelays returns v with a delay target for each host that was given
// none, chosen as an operator would who knows the network. It suits exact clocks.
func (v *Variant) WithTargetDelays() *Variant {
	const least = 50 * time.Microsecond
	fill := func(h Host) *Host {
		if !h.Given("target_delay") {
			h.Control.TargetDelay = max(least, (v.longestRTT+h.Coalesce)*5/4)
		}
		return &h
	}
	filled := *v
	filled.host, filled.grouped = *fill(v.host), map[int]*Host{}
	for host, h := range v.grouped {
		filled.grouped[host] = fill(*h)
	}
	return &filled
}

// Options returns the options of one side of a traffic's connections on a host.
func (v *Variant) Options(host, traffic int, side Side) (tcp.Options, error) {
	h, t := v.HostAt(host), &v.Traffic[traffic]
	options, err := v.options(h, cmp.Or(t.CC, h.CC), cmp.Or(t.Path, h.Path))
	if side == Client && t.Guarantee > 0 {
		options.Guarantee = tcp.Guarantee{Rate: t.Guarantee, LineRate: v.HostRate(host, fabric.Upward), Gain: t.GuaranteeGain}
	}
	return options, err
}

func (v *Variant) options(h *Host, controller, path string) (tcp.Options, error) {
	// A stored experiment keeps its baseline when the library's defaults change.
	controller, path = cmp.Or(controller, "bbr"), cmp.Or(path, "plb")
	if h.Tunnelled() {
		path = "fixed"
	}
	chosen := h.Host
	if controller == settings.LibraryDefault {
		// The library knows nothing of the fabric.
		chosen.Control.ShallowECN = h.Control.ShallowECN && h.Given("shallow_ecn")
		if !h.Given("target_delay") {
			chosen.Control.TargetDelay = 0
		}
	}
	ownController, ownPath := v.schemes.Controllers[controller], v.schemes.Paths[path]
	if ownController != nil {
		controller = settings.LibraryDefault
	}
	if ownPath != nil {
		path = settings.LibraryDefault
	}
	options, err := chosen.Options(controller, path)
	if ownController != nil {
		options.Controller = ownController
	}
	if h.Unpaced && err == nil {
		options.Controller = withoutPacing(options.Controller)
	}
	if ownPath != nil {
		options.Path = ownPath
	}
	return options, err
}

// Side is one end of a connection.
type Side uint8

// The client dials and sends the messages. The server answers them.
const (
	Client Side = iota
	Server
)
