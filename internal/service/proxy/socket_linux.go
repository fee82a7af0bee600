package proxy

import "golang.org/x/sys/unix"

// sendQueue returns how many bytes the peer has yet to acknowledge.
func sendQueue(fd int) int {
	n, _ := unix.IoctlGetInt(fd, unix.SIOCOUTQ)
	return n
}

// stopPacing takes the controller that every user may have. The host's default may be
// BBR, whose pacing only costs timers on loopback.
func stopPacing(fd int) { _ = unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno") }
