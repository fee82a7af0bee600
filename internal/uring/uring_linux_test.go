package uring

import (
	"fmt"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func newRing(t *testing.T) (r *Ring, from, to int) {
	r, err := New()
	if err != nil {
		t.Skip(err)
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		r.Close()
		unix.Close(pair[0])
		unix.Close(pair[1])
	})
	return r, pair[0], pair[1]
}

func TestWritesArriveInOrderAsTheRingWraps(t *testing.T) {
	r, from, to := newRing(t)
	for count := 1; count <= MaxWrites; count++ {
		var buffers [][]byte
		for i := range count {
			buffers = append(buffers, fmt.Append(nil, count, i))
		}
		results := r.Write(from, buffers)
		for i, want := range buffers {
			got := make([]byte, 99)
			n, err := unix.Read(to, got)
			if results[i] != 0 || err != nil || string(got[:n]) != string(want) {
				t.Fatalf("%q: wrote with %v, and read %d bytes of %q with %v", want, results[i], n, got, err)
			}
		}
	}
}

func TestEachWriteHasItsOwnErrorAndNoneWaits(t *testing.T) {
	r, from, _ := newRing(t)
	if err := unix.SetsockoptInt(from, unix.SOL_SOCKET, unix.SO_SNDBUF, 4096); err != nil {
		t.Fatal(err)
	}
	short := fmt.Append(nil, "short")
	buffers := append([][]byte{short, make([]byte, 1<<20)}, slices.Repeat([][]byte{short}, MaxWrites-2)...)
	results := r.Write(from, buffers)
	if !slices.Equal(results[:3], []syscall.Errno{0, unix.EMSGSIZE, 0}) || results[MaxWrites-1] != unix.EAGAIN {
		t.Error(results)
	}
}
