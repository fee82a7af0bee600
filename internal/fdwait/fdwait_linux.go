package fdwait

import (
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Waiter keeps a descriptor in an epoll set of its own, which is in the runtime's
// poller, and which reports it only while someone waits.
type Waiter struct {
	fd     int
	epoll  *os.File
	poller syscall.RawConn

	mu       sync.Mutex
	armed    bool
	readable func(epoll uintptr) bool // checkReadable, bound once so that Wait does not allocate
}

// New returns a Waiter for fd, which must stay open until Close has returned.
func New(fd int) (*Waiter, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	_ = unix.SetNonblock(epoll, true) // has NewFile add it to the poller; the descriptor is good
	w := &Waiter{fd: fd, epoll: os.NewFile(uintptr(epoll), "epoll")}
	w.poller, _ = w.epoll.SyscallConn() // fails only for a nil file
	w.readable = w.checkReadable
	if err := unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLONESHOT}); err != nil {
		w.Close()
		return nil, os.NewSyscallError("epoll_ctl", err)
	}
	return w, nil
}

// Wait returns when the descriptor may be readable. It fails after Interrupt or
// Close, and when the descriptor can no longer be polled.
func (w *Waiter) Wait() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.armed = false
	return w.poller.Read(w.readable)
}

func (w *Waiter) checkReadable(epoll uintptr) bool {
	events := [1]unix.EpollEvent{{Events: unix.EPOLLIN | unix.EPOLLONESHOT}}
	if !w.armed {
		w.armed = true
		// If it is readable already, the poller hears so.
		return unix.EpollCtl(int(epoll), unix.EPOLL_CTL_MOD, w.fd, &events[0]) != nil
	}
	return len(Ready(int(epoll), events[:])) > 0
}

// Ready fills events with what an epoll set has now. It neither waits nor tells
// Go's scheduler.
func Ready(epoll int, events []unix.EpollEvent) []unix.EpollEvent {
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(epoll), uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), 0, 0, 0)
	if errno != 0 {
		return nil
	}
	return events[:n]
}

// Interrupt makes every Wait fail from now on. It does not block.
func (w *Waiter) Interrupt() { _ = w.epoll.SetReadDeadline(time.Unix(0, 1)) }

// Close returns once no Wait uses the descriptor.
func (w *Waiter) Close() { _ = w.epoll.Close() }
