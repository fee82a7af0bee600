//go:build !unix

package stack

import "github.com/repath-net/repath/internal/packet"

// newSocketReader returns the fallback: a socket cannot be waited for without a buffer.
func newSocketReader(_ socket, fallback source) source { return fallback }

func newInlet(_ *Conn, from packet.EagerReader, _ *int64) source { return newPlainSource(from) }
