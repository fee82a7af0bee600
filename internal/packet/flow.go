package packet

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math/bits"
	"net/netip"
)

// Flow is one direction of a conversation: two addresses of one family and two
// ports. It has no pointers and no padding, which makes it a fast map key.
type Flow struct {
	src, dst         [16]byte // IPv4 takes the first four bytes
	srcPort, dstPort uint16
	version          uint32
}

// NewFlow returns the flow from src to dst, which are of one family.
func NewFlow(src, dst netip.AddrPort) Flow {
	f := Flow{srcPort: src.Port(), dstPort: dst.Port(), version: 6}
	if dst.Addr().Is4() {
		f.version = 4
		*(*[4]byte)(f.src[:]), *(*[4]byte)(f.dst[:]) = src.Addr().As4(), dst.Addr().As4()
	} else {
		f.src, f.dst = src.Addr().As16(), dst.Addr().As16()
	}
	return f
}

// CanReach reports whether src may be the source of a packet to dst. One for a
// loopback address must not leave its host (RFC 4291 §2.5.3, RFC 1122 §3.2.1.3).
func CanReach(src, dst netip.Addr) bool {
	return src.Is4() == dst.Is4() && (src.IsLoopback() || !dst.IsLoopback())
}

// Flow returns the flow of a packet that is not Invalid. The ports are 0
// unless it is plain TCP or UDP.
func (p *Packet) Flow() Flow { return p.IP().flow(p.Kind != Other) }

func (h IP) flow(withPorts bool) (f Flow) {
	if h.Is6() {
		f.src, f.dst, f.version = [16]byte(h[8:]), [16]byte(h[24:]), 6
	} else {
		*(*[4]byte)(f.src[:]), *(*[4]byte)(f.dst[:]), f.version = [4]byte(h[12:]), [4]byte(h[16:]), 4
	}
	if withPorts {
		ports := h[h.FixedLen():]
		f.srcPort, f.dstPort = be.Uint16(ports), be.Uint16(ports[2:])
	}
	return f
}

// Is6 tells the two families apart.
func (f *Flow) Is6() bool { return f.version == 6 }

// IPLen returns the length of the flow's IP header.
func (f *Flow) IPLen() int {
	if f.Is6() {
		return IPv6Len
	}
	return IPv4Len
}

// Src returns where the flow comes from.
func (f *Flow) Src() netip.AddrPort { return f.addrPort(f.src, f.srcPort) }

// Dst returns where the flow goes.
func (f *Flow) Dst() netip.AddrPort { return f.addrPort(f.dst, f.dstPort) }

func (f *Flow) addrPort(addr [16]byte, port uint16) netip.AddrPort {
	if f.Is6() {
		return netip.AddrPortFrom(netip.AddrFrom16(addr), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte(addr[:])), port)
}

// Reverse returns the flow of the answers.
func (f *Flow) Reverse() Flow { return Flow{f.dst, f.src, f.dstPort, f.srcPort, f.version} }

// Hash mixes the flow with a salt. It is the same on every machine, and is not
// meant to withstand an attacker.
func (f *Flow) Hash(salt uint64) uint64 {
	le := binary.LittleEndian
	h := mix(salt, uint64(f.srcPort)<<48|uint64(f.dstPort)<<32|uint64(f.version))
	h = mix(mix(h, le.Uint64(f.src[:])), le.Uint64(f.src[8:]))
	h = mix(mix(h, le.Uint64(f.dst[:])), le.Uint64(f.dst[8:]))
	return mix(h, 0)
}

func mix(h, word uint64) uint64 {
	hi, lo := bits.Mul64(h^word^0x243f6a8885a308d3, 0x9e3779b97f4a7c15)
	return hi ^ lo
}

// Compare orders flows by destination and then by source.
func (f *Flow) Compare(g *Flow) int {
	return cmp.Or(cmp.Compare(f.version, g.version),
		bytes.Compare(f.dst[:], g.dst[:]), cmp.Compare(f.dstPort, g.dstPort),
		bytes.Compare(f.src[:], g.src[:]), cmp.Compare(f.srcPort, g.srcPort))
}

// AppendTo appends the flow's addresses and ports to b, for a keyed hash.
func (f *Flow) AppendTo(b []byte) []byte {
	b = append(append(b, f.src[:]...), f.dst[:]...)
	return append(be.AppendUint16(be.AppendUint16(b, f.srcPort), f.dstPort), byte(f.version))
}
