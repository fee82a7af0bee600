package proxy

import "golang.org/x/sys/unix"

// sendQueue returns how many bytes the peer has yet to acknowledge.
func sendQueue(fd int) int {
	n, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_NWRITE)
	return n
}

func stopPacing(int) {}
