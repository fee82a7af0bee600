package scenario

import (
	"time"

	"github.com/repath-net/repath/internal/cli/quantity"
	"github.com/repath-net/repath/internal/experiment/fabric"
	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/units"
)

// readHosts reads [host], and each [[host_group]] on top of it.
func (l *loader) readHosts(top *section, v *Variant) {
	v.host = Host{Stack: RepathStack, MTU: 1500, Coalesce: 10 * time.Microsecond}
	v.host.Control.ShallowECN = v.Fabric.Marks()
	buffer := smallestBuffer(&v.Fabric)
	top.child("host", func(s *section) { l.readHost(s, &v.host, buffer) })
	l.spend(top, "fabric", v.Fabric.Hosts()/8)
	if top.err == nil {
		const ackLen = 100
		v.idle, v.longestRTT = fabric.NewIdle(&v.Fabric), v.Fabric.LongestRTT(units.Bytes(v.host.MTU+ackLen))
	}
	v.grouped = map[int]*Host{}
	top.children("host_group", func(s *section) {
		h := v.host
		s.name(new(string))
		s.require("hosts", `"0-3"`)
		hosts := s.numbered("hosts", "host", v.Fabric.Hosts())
		l.readHost(s, &h, buffer)
		l.spend(s, "hosts", 4*len(hosts))
		for _, host := range hosts {
			if v.grouped[host] != nil {
				s.fail("hosts", "host %d is already in another [[host_group]]", host)
			}
			v.grouped[host] = &h
		}
	})
}

func (l *loader) readHost(s *section, h *Host, switchBuffer units.Bytes) {
	const minMTU = 1280
	s.choice("stack", &h.Stack, RepathStack, KernelStack)
	for _, setting := range h.Settings() {
		switch setting.Key {
		case "cc":
			s.choice(setting.Key, &h.CC, withOwn(setting.Choices, l.schemes.Controllers)...)
		case "path":
			s.choice(setting.Key, &h.Path, withOwn(setting.Choices, l.schemes.Paths)...)
		default:
			s.scalar(setting.Key, setting.Set)
		}
	}
	mtu := units.Bytes(h.MTU)
	s.bytes("mtu", &mtu, minMTU, packet.MaxLen)
	h.MTU = int(mtu)
	if switchBuffer < mtu {
		s.fail("mtu", "a packet of %d bytes does not fit the fabric's buffer of %s", mtu, quantity.FormatBytes(switchBuffer))
	}
	s.duration("coalesce", &h.Coalesce, 0, time.Second)
	s.duration("segment_cost", &h.SegmentCost, 0, time.Millisecond)
	s.duration("tunnel_flowlet_gap", &h.Tunnel.FlowletGap, time.Nanosecond, time.Second)
	s.rate("tunnel_line_rate", &h.Tunnel.LineRate)
	pacing, undo := !h.Unpaced, !h.TCP.NoUndo
	s.bool("pacing", &pacing)
	s.bool("undo", &undo)
	h.Unpaced, h.TCP.NoUndo = !pacing, !undo
}
