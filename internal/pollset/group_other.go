//go:build !linux

package pollset

import "net"

// Group does nothing here.
type Group struct{}

// Adopt returns c.
func (*Group) Adopt(c net.Conn) net.Conn { return c }

// Close does nothing.
func (*Group) Close() {}
