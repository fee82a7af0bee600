//go:build !linux && !darwin

package proxy

// sendQueue is unknown here.
func sendQueue(int) int { return 0 }

func stopPacing(int) {}
