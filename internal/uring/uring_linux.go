package uring

import (
	"errors"
	"os"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// MaxWrites is the most that one call takes.
const MaxWrites = 32

// These and the types below are those of <linux/io_uring.h>.
const (
	setupSubmitAll = 1 << 7 // Linux 5.18
	opWrite        = 23
	enterGetEvents = 1
	sqesOffset     = 0x10000000
)

type params struct {
	sqEntries, cqEntries, flags uint32
	_                           [7]uint32
	sq                          struct{ head, tail, _, _, _, _, array, _, _, _ uint32 }
	cq                          struct{ head, tail, _, _, _, cqes, _, _, _, _ uint32 }
}

type submission struct {
	op           uint8
	_            [3]uint8
	fd           int32
	_            uint64 // the offset in the file
	addr         uint64
	len, rwFlags uint32
	userData     uint64
	_            [3]uint64
}

type completion struct {
	userData uint64
	result   int32
	_        uint32
}

// Ring is for one goroutine at a time.
type Ring struct {
	fd           int
	rings, slots []byte // mapped

	sqTail, cqHead, cqTail *atomic.Uint32
	submissions            *[MaxWrites]submission
	completions            *[2 * MaxWrites]completion
	results                [MaxWrites]syscall.Errno
}

// New fails on an old kernel, where io_uring is turned off, and under a system-call
// filter, which might kill the process for asking.
func New() (_ *Ring, err error) {
	if mode, _ := unix.PrctlRetInt(unix.PR_GET_SECCOMP, 0, 0, 0, 0); mode != 0 { // it fails where there is no seccomp
		return nil, errors.New("a system-call filter may forbid io_uring")
	}
	p := params{flags: setupSubmitAll}
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, MaxWrites, uintptr(unsafe.Pointer(&p)), 0)
	if errno != 0 {
		return nil, os.NewSyscallError("io_uring_setup", errno)
	}
	r := &Ring{fd: int(fd)}
	size := max(p.sq.array+4*p.sqEntries, p.cq.cqes+uint32(unsafe.Sizeof(*r.completions)))
	if r.rings, err = r.mmap(0, int(size)); err == nil {
		r.slots, err = r.mmap(sqesOffset, int(unsafe.Sizeof(*r.submissions)))
	}
	if err != nil {
		r.Close()
		return nil, os.NewSyscallError("mmap", err)
	}
	at := func(offset uint32) unsafe.Pointer { return unsafe.Pointer(&r.rings[offset]) }
	r.sqTail, r.cqHead, r.cqTail = (*atomic.Uint32)(at(p.sq.tail)), (*atomic.Uint32)(at(p.cq.head)), (*atomic.Uint32)(at(p.cq.tail))
	r.submissions, r.completions = (*[MaxWrites]submission)(unsafe.Pointer(&r.slots[0])), (*[2 * MaxWrites]completion)(at(p.cq.cqes))
	for i, order := 0, (*[MaxWrites]uint32)(at(p.sq.array)); i < MaxWrites; i++ {
		order[i] = uint32(i)
	}
	return r, nil
}

func (r *Ring) mmap(offset int64, size int) ([]byte, error) {
	return unix.Mmap(r.fd, offset, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}

// Write writes each buffer to fd, in order and without waiting. The buffers are on
// the heap, and none is empty. It returns each one's error, which holds until the next
// call: EOPNOTSUPP if the file cannot promise not to wait, and ECANCELED if the kernel
// did not take the write. After either, the ring is only to be closed.
func (r *Ring) Write(fd int, buffers [][]byte) []syscall.Errno {
	results, tail := r.results[:len(buffers)], r.sqTail.Load()
	for i, b := range buffers {
		results[i] = unix.ECANCELED
		// With RWF_NOWAIT a write is done or has failed when the call returns.
		r.submissions[(tail+uint32(i))%MaxWrites] = submission{
			op: opWrite, fd: int32(fd), addr: uint64(uintptr(unsafe.Pointer(&b[0]))), len: uint32(len(b)),
			rwFlags: unix.RWF_NOWAIT, userData: uint64(i),
		}
	}
	r.sqTail.Store(tail + uint32(len(buffers)))
	n := uintptr(len(buffers))
	_, _, _ = unix.RawSyscall6(unix.SYS_IO_URING_ENTER, uintptr(r.fd), n, n, enterGetEvents, 0, 0) // the completions tell
	head := r.cqHead.Load()
	for end := r.cqTail.Load(); head != end; head++ {
		c := &r.completions[head%uint32(len(r.completions))]
		results[c.userData] = syscall.Errno(max(-c.result, 0))
	}
	r.cqHead.Store(head)
	return results
}

// Close frees the ring.
func (r *Ring) Close() {
	_, _, _ = unix.Munmap(r.rings), unix.Munmap(r.slots), unix.Close(r.fd) // Munmap refuses what was never mapped
}
