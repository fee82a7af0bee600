// Package prefetch starts to load memory into the processor's cache. A large
// simulation knows what it will touch next, and would otherwise wait for each load.
package prefetch

import "unsafe"

// Line loads the cache line at the start of *p. A nil p does no harm.
func Line[T any](p *T) { line(unsafe.Pointer(p)) }

// Whole loads all of *p, unless p is nil.
func Whole[T any](p *T) {
	if p != nil {
		lines(unsafe.Pointer(p), unsafe.Sizeof(*p))
	}
}
