package packet

import (
	"io"
	"net"
)

// EagerWriter is a writer that can also be written without waiting.
type EagerWriter interface {
	io.Writer

	// WriteNow writes as much as there is room for, and returns how much that was.
	// It reports no error, since the next Write meets the same.
	WriteNow(buffers [][]byte) int

	// WriteBuffers is Write for several buffers at once.
	WriteBuffers(buffers *net.Buffers) (int64, error)
}

// EagerReader is a socket whose data can be taken by whoever polls its source.
type EagerReader interface {
	net.Conn
	Source() Source

	// Feed offers the socket to sink each time that it is readable, until sink
	// declines. It fails as Read does at a deadline or a close.
	Feed(sink Sink) error
}

// Sink takes an EagerReader's data on the goroutine that polls.
type Sink interface {
	// Take reads without waiting. It returns how much it took, and whether it would take more.
	Take(fd uintptr) (n int, more bool)

	// Flush follows a batch in which it took something.
	Flush()
}

// Source has a goroutine of its own that polls it, unless another has taken that over.
type Source interface {
	// TakeOver reports whether the caller is now to poll, until it calls HandBack.
	TakeOver() bool
	HandBack()

	// Poll deals with one batch, without waiting. It returns the batch's size, and
	// whether to go on.
	Poll() (n int, ok bool)
}
