package packet

import (
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"
)

const (
	minChunkBits = 8
	chunkClasses = 9

	// MaxSlice is the most that Alloc returns: the largest IP packet with room
	// for a link's own header.
	MaxSlice = 1<<16 + 256
)

// chunk is pooled memory that any number of slices share.
type chunk struct {
	refs  atomic.Int32
	class uint8
	buf   []byte
}

var (
	chunkPools [chunkClasses]sync.Pool
	zeros      [1 << 20]byte
)

// Slice is a counted reference to payload. Whoever holds one releases it once,
// on any goroutine. Bytes that have been shared are never written again.
type Slice struct {
	B     []byte
	chunk *chunk
}

// Alloc returns n bytes, at most MaxSlice, with stale contents.
func Alloc(n int) Slice {
	class := min(bits.Len(uint(max(n, 1)-1)>>minChunkBits), chunkClasses-1)
	c, ok := chunkPools[class].Get().(*chunk)
	if !ok {
		size := 1 << (minChunkBits + class)
		if class == chunkClasses-1 {
			size = MaxSlice
		}
		c = &chunk{class: uint8(class), buf: make([]byte, size)}
	}
	c.refs.Store(1)
	track(1)
	return Slice{c.buf[:n], c}
}

// Copy returns a slice with a copy of b, which is at most MaxSlice long.
func Copy(b []byte) Slice {
	s := Alloc(len(b))
	copy(s.B, b)
	return s
}

// Zeros returns up to n zero bytes that take no memory, as simulated payload.
func Zeros(n int) Slice { return Slice{B: zeros[:min(n, len(zeros))]} }

func (s Slice) isZeros() bool { return &s.B[:cap(s.B)][cap(s.B)-1] == &zeros[len(zeros)-1] }

// Share returns a new reference to s.B[from:to].
func (s Slice) Share(from, to int) Slice {
	if s.chunk != nil {
		s.chunk.refs.Add(1)
	}
	return Slice{s.B[from:to], s.chunk}
}

// Release gives up the reference.
func (s Slice) Release() {
	if s.chunk == nil {
		return
	}
	switch refs := s.chunk.refs.Add(-1); {
	case refs == 0:
		track(-1)
		chunkPools[s.chunk.class].Put(s.chunk)
	case refs < 0:
		panic("packet: slice released twice")
	}
}

func (s Slice) pinned() int {
	if s.chunk == nil {
		return 0
	}
	return len(s.chunk.buf)
}

// wasteful reports whether s pins much more memory than it holds.
func (s Slice) wasteful() bool {
	return s.chunk != nil && s.chunk.class > 0 && len(s.B)*maxWaste < len(s.chunk.buf)
}

// maxWaste bounds the memory that a queued slice pins for each of its bytes.
const maxWaste = 4

// absorb grows s over next, and takes next, if the two are adjacent in memory.
func (s *Slice) absorb(next Slice) bool {
	n := len(s.B) + len(next.B)
	if s.chunk != next.chunk || n > cap(s.B) {
		return false
	}
	if &s.B[:n][len(s.B)] != &next.B[0] && (!s.isZeros() || !next.isZeros()) {
		return false
	}
	s.B = s.B[:n]
	next.Release()
	return true
}

// DropFront releases up to n bytes from the front of list, and returns the rest in its place.
func DropFront(list []Slice, n int) []Slice {
	whole := 0
	for ; whole < len(list) && n >= len(list[whole].B); whole++ {
		n -= len(list[whole].B)
		list[whole].Release()
	}
	if whole < len(list) {
		list[whole].B = list[whole].B[n:]
	}
	return slices.Delete(list, 0, whole)
}
