// Package pollset takes the kernel's TCP sockets out of the runtime's poller, so
// that one goroutine can move the data of many. A relay's messages then need no
// goroutine to be woken, and those that are ready together leave together.
//
// It works on Linux. Elsewhere sockets stay as they are.
package pollset
