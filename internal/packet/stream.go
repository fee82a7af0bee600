package packet

import (
	"sort"
	"sync"
)

// Stream is a queue of bytes that holds them by reference. The zero value is
// empty, and an empty stream holds no memory.
type Stream struct {
	parts *parts
	// front and back count the bytes ever removed and ever added.
	front, back int64
}

type parts struct {
	list  []part
	first int
	// pinned is the size of the buffers that the parts lie in.
	pinned int
	// open says that the stream allocated the last part and may write past its end.
	open bool
}

type part struct {
	Slice
	end int64
}

var partsPool = sync.Pool{New: func() any { return new(parts) }}

// tinySlice is the size below which a reference costs more than a copy.
const tinySlice = 256

// Len returns the number of bytes queued.
func (s *Stream) Len() int { return int(s.back - s.front) }

// Memory returns how much the stream keeps from being reused, and at least Len.
func (s *Stream) Memory() int {
	if s.parts == nil {
		return 0
	}
	return max(s.Len(), s.parts.pinned)
}

// Compact copies a short stream out of buffers that are mostly spent.
func (s *Stream) Compact() {
	n := s.Len()
	if n > MaxSlice || s.Memory() <= 2*n+tinySlice {
		return
	}
	flat := Alloc(n)
	for rest := flat.B; len(rest) > 0; {
		data := s.Take(len(rest))
		rest = rest[copy(rest, data.B):]
		data.Release()
	}
	s.push(flat, true)
}

func (s *Stream) last() *part { return &s.parts.list[len(s.parts.list)-1] }

func (s *Stream) push(data Slice, open bool) {
	if s.parts == nil {
		s.parts = partsPool.Get().(*parts)
	}
	ps := s.parts
	if len(ps.list) == cap(ps.list) && ps.first >= len(ps.list)/2 {
		n := copy(ps.list, ps.list[ps.first:])
		clear(ps.list[n:])
		ps.list, ps.first = ps.list[:n], 0
	}
	s.back += int64(len(data.B))
	ps.pinned += data.pinned()
	ps.list, ps.open = append(ps.list, part{data, s.back}), open
}

// Write copies b to the back.
func (s *Stream) Write(b []byte) {
	for len(b) > 0 {
		if s.parts == nil || !s.parts.open || len(s.last().B) == cap(s.last().B) {
			// Room grows with the queue, so that small writes share buffers.
			room := Alloc(min(max(len(b), s.Len()), 1<<16))
			room.B = room.B[:0]
			s.push(room, true)
		}
		last := s.last()
		n := min(len(b), cap(last.B)-len(last.B))
		last.B, b = append(last.B, b[:n]...), b[n:]
		s.back += int64(n)
		last.end = s.back
	}
}

// Append takes data and adds it at the back. It copies a slice that is tiny or
// pins much more than it holds, so that memory follows bytes and not packets.
func (s *Stream) Append(data Slice) {
	switch {
	case len(data.B) == 0:
		data.Release()
	case s.parts != nil && s.last().absorb(data):
		s.back += int64(len(data.B))
		s.last().end = s.back
	case data.wasteful() || s.parts != nil && data.chunk != nil && len(data.B) < tinySlice:
		s.Write(data.B)
		data.Release()
	default:
		s.push(data, false)
	}
}

// AppendBody moves the body of p to the back.
func (s *Stream) AppendBody(p *Packet) {
	for _, data := range p.body {
		s.Append(data)
	}
	p.forgetBody()
}

// AppendStream moves all of from to the back.
func (s *Stream) AppendStream(from *Stream) {
	if s.Len() == 0 {
		*s, *from = *from, Stream{}
	}
	for from.Len() > 0 {
		s.Append(from.Take(from.Len()))
	}
}

// Take removes and returns the first run of bytes that lie together, up to n of
// them. The stream must not be empty.
func (s *Stream) Take(n int) Slice {
	ps := s.parts
	first := &ps.list[ps.first]
	if n < len(first.B) {
		data := first.Share(0, n)
		first.B = first.B[n:]
		s.front += int64(n)
		return data
	}
	data := first.Slice
	*first = part{}
	ps.pinned -= data.pinned()
	s.front += int64(len(data.B))
	ps.first++
	if ps.first == len(ps.list) {
		ps.list, ps.first = ps.list[:0], 0
		partsPool.Put(ps)
		s.parts = nil
	}
	return data
}

// Discard removes up to n bytes from the front and returns how many.
func (s *Stream) Discard(n int) int {
	n = min(n, s.Len())
	for left := n; left > 0; {
		data := s.Take(left)
		left -= len(data.B)
		data.Release()
	}
	return n
}

// ShareWith adds n bytes, from offset on, to the body of p. They stay queued.
func (s *Stream) ShareWith(p *Packet, offset, n int) {
	if n == 0 {
		return
	}
	list, at := s.parts.list[s.parts.first:], s.front+int64(offset)
	i := sort.Search(len(list), func(i int) bool { return list[i].end > at })
	for ; n > 0; i++ {
		from := len(list[i].B) - int(list[i].end-at)
		size := min(n, len(list[i].B)-from)
		p.Append(list[i].Share(from, from+size))
		at, n = at+int64(size), n-size
	}
}
