// Package packet holds what every layer shares: pooled buffers, views of IP,
// TCP and UDP headers, checksums and segmentation.
//
// A Packet is a byte string in two parts. The head is the packet's own memory
// and holds its headers, which may be changed in place. The body is a list of
// references to payload, which is shared and never changed. A packet has one
// owner, who passes it on or releases it.
package packet

import (
	"slices"
	"sync"

	"github.com/repath-net/repath/internal/units"
)

const (
	// MaxLen is the longest packet or burst.
	MaxLen = 65535

	// headRoom fits a tunnel's headers in front of the longest IPv6 and TCP headers.
	headRoom = 80
	headSize = headRoom + IPv6Len + MaxTCPLen
)

// Kind says how far a packet's headers are understood.
type Kind uint8

// The kinds of packet.
const (
	Invalid Kind = iota // not a well-formed IP packet, or not classified yet
	Other               // IP that is not plain TCP or UDP; the head holds the fixed IP header
	IsTCP               // the head is exactly the IP and TCP headers
	IsUDP               // the head begins with the IP and UDP headers, and in a burst is exactly those
)

// ChecksumState says what is known of a TCP or UDP checksum.
type ChecksumState uint8

// The states of a checksum.
const (
	Unverified ChecksumState = iota // as it came off the wire
	Verified                        // present and right
	Pending                         // the bytes are trusted, and the field is yet to be filled in
)

// Packet is one IP packet, or a burst of TCP segments or UDP datagrams under one header.
type Packet struct {
	next *Packet

	// Arrived is when the receiving host's link took the packet in.
	Arrived units.Time

	bodyLen int32

	// SegmentSize is the payload of each segment of a burst, of which the last
	// may be shorter. It is 0 in a single packet.
	SegmentSize uint16

	// Kind is set by Classify and by the functions that build packets.
	Kind Kind

	// Checksum is the state of the outermost transport checksum.
	Checksum ChecksumState

	// KeepCWR copies the CWR flag to all segments of a burst, as Accurate ECN
	// needs. Otherwise only the first has it (RFC 3168 §6.1.2).
	KeepCWR bool

	released   bool
	start, end uint8
	taken      uint16 // of the body, by TakeSegment
	body       []Slice
	inline     [1]Slice
	room       [headSize]byte
}

var packetPool = sync.Pool{New: func() any {
	p := new(Packet)
	p.body = p.inline[:0]
	return p
}}

// New returns an empty packet.
func New() *Packet {
	p := packetPool.Get().(*Packet)
	p.Arrived, p.bodyLen, p.SegmentSize = 0, 0, 0
	p.Kind, p.Checksum, p.KeepCWR, p.released = Invalid, Unverified, false, false
	p.start, p.end, p.taken = headRoom, headRoom, 0
	track(1)
	return p
}

// FromSlice takes the bytes of an IP packet and returns them classified.
func FromSlice(s Slice) *Packet {
	p := New()
	p.Append(s)
	p.Classify()
	return p
}

// FromBytes returns a classified copy of the IP packet in b.
func FromBytes(b []byte) *Packet { return FromSlice(Copy(b[:min(len(b), MaxSlice)])) }

// Release returns the packet and its payload to their pools.
func (p *Packet) Release() {
	if p.released {
		panic("packet: released twice")
	}
	p.released = true
	p.truncateBody(0)
	track(-1)
	packetPool.Put(p)
}

// Clone returns a packet with its own head that shares p's payload.
func (p *Packet) Clone() *Packet {
	c := p.cloneHead()
	for _, s := range p.body {
		c.Append(s.Share(0, len(s.B)))
	}
	return c
}

func (p *Packet) cloneHead() *Packet {
	c := New()
	c.Arrived, c.SegmentSize = p.Arrived, p.SegmentSize
	c.Kind, c.Checksum, c.KeepCWR = p.Kind, p.Checksum, p.KeepCWR
	c.start, c.end = p.start, p.end
	copy(c.Head(), p.Head())
	return c
}

// Len returns the length of the head and the body together.
func (p *Packet) Len() int { return int(p.end-p.start) + int(p.bodyLen) }

// BodyLen returns the length of the body, which for TCP is the payload.
func (p *Packet) BodyLen() int { return int(p.bodyLen) }

// Head returns the headers, which the owner may change.
func (p *Packet) Head() []byte { return p.room[p.start:p.end] }

// Body returns the payload, which stays the packet's.
func (p *Packet) Body() []Slice { return p.body }

// AppendTo appends the packet's bytes to b.
func (p *Packet) AppendTo(b []byte) []byte {
	b = append(b, p.Head()...)
	for _, s := range p.body {
		b = append(b, s.B...)
	}
	return b
}

// Append takes s and adds it to the end of the body.
func (p *Packet) Append(s Slice) {
	if len(s.B) == 0 {
		s.Release()
		return
	}
	p.bodyLen += int32(len(s.B))
	if n := len(p.body); n == 0 || !p.body[n-1].absorb(s) {
		p.body = append(p.body, s)
	}
}

// AppendBody moves the body of q to the end of p's, without copying it.
func (p *Packet) AppendBody(q *Packet) {
	for _, s := range q.body {
		p.Append(s)
	}
	q.forgetBody()
}

func (p *Packet) forgetBody() {
	clear(p.body)
	p.body, p.bodyLen = p.body[:0], 0
}

// Push adds n stale bytes in front of the head and returns them. There is room
// for 80, enough for one tunnel.
func (p *Packet) Push(n int) []byte {
	if n > int(p.start) {
		p.moveHead(n)
	}
	p.start -= uint8(n)
	return p.room[p.start : int(p.start)+n]
}

func (p *Packet) moveHead(start int) {
	head := p.Head()
	copy(p.room[start:start+len(head)], head)
	p.start, p.end = uint8(start), uint8(start+len(head))
}

// Pull moves bytes from the body until the head has at least n. It reports
// false if the packet is shorter than that or the head cannot hold it.
func (p *Packet) Pull(n int) bool {
	missing := n - int(p.end-p.start)
	if missing <= 0 {
		return true
	}
	if missing > p.BodyLen() || n > headSize {
		return false
	}
	if int(p.start)+n > headSize {
		p.moveHead(headSize - n)
	}
	to := p.room[p.end : int(p.end)+missing]
	for i := 0; len(to) > 0; i++ {
		to = to[copy(to, p.body[i].B):]
	}
	p.end += uint8(missing)
	p.DropBody(missing)
	return true
}

// DropFront removes the first n bytes, such as a tunnel's headers. Call
// Classify afterwards.
func (p *Packet) DropFront(n int) {
	fromHead := min(n, int(p.end-p.start))
	p.start += uint8(fromHead)
	p.DropBody(n - fromHead)
	p.Kind = Invalid
}

// DropBody removes the first n bytes of the body and leaves the head alone.
func (p *Packet) DropBody(n int) {
	p.bodyLen -= int32(n)
	p.body = DropFront(p.body, n)
}

// Truncate shortens the packet to n bytes. It does not change the headers.
func (p *Packet) Truncate(n int) {
	head := min(n, int(p.end-p.start))
	p.end = p.start + uint8(head)
	p.truncateBody(n - head)
}

func (p *Packet) truncateBody(n int) {
	for p.BodyLen() > n {
		i := len(p.body) - 1
		last := &p.body[i]
		cut := min(len(last.B), p.BodyLen()-n)
		p.bodyLen -= int32(cut)
		last.B = last.B[:len(last.B)-cut]
		if len(last.B) == 0 {
			last.Release()
			*last = Slice{}
			p.body = p.body[:i]
		}
	}
}

// splitHead moves what the head holds past n bytes into the body.
func (p *Packet) splitHead(n int) {
	if extra := p.Head()[n:]; len(extra) > 0 {
		p.body = slices.Insert(p.body, 0, Copy(extra))
		p.bodyLen += int32(len(extra))
		p.end -= uint8(len(extra))
	}
}
