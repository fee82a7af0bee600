package pollset

import (
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/repath-net/repath/internal/fdwait"
	"github.com/repath-net/repath/internal/packet"
)

const (
	maxEvents = 64

	// batchBytes ends a batch while it still fits in the processor's cache.
	batchBytes = 128 << 10
)

// set is a level-triggered epoll set, and the goroutine that polls it.
type set struct {
	epoll  int
	waiter *fdwait.Waiter
	done   sync.WaitGroup

	pollMu  sync.Mutex // comes before a socket's lock
	events  [maxEvents]unix.EpollEvent
	pending []unix.EpollEvent // left by the last batch; epoll would report them last again
	fed     []packet.Sink
	closed  bool

	mu        sync.Mutex // comes after a socket's lock
	sockets   map[int32]*Socket
	takenOver bool
	handed    sync.Cond
}

func newSet() (*set, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	s := &set{epoll: epoll, sockets: map[int32]*Socket{}}
	s.handed.L = &s.mu
	if s.waiter, err = fdwait.New(epoll); err != nil {
		_ = unix.Close(epoll)
		return nil, err
	}
	s.done.Go(s.loop)
	return s, nil
}

func (s *set) loop() {
	for {
		s.mu.Lock()
		for s.takenOver {
			s.handed.Wait()
		}
		s.mu.Unlock()
		if n, ok := s.Poll(); !ok || n == 0 && s.waiter.Wait() != nil {
			return
		}
	}
}

func (s *set) TakeOver() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	was := s.takenOver
	s.takenOver = true
	return !was
}

func (s *set) HandBack() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.takenOver = false
	s.handed.Signal()
}

func (s *set) Poll() (n int, ok bool) {
	s.pollMu.Lock()
	defer s.pollMu.Unlock()
	if s.closed {
		return 0, false
	}
	if len(s.pending) == 0 {
		s.pending = fdwait.Ready(s.epoll, s.events[:])
	}
	for bytes := 0; n < len(s.pending) && bytes < batchBytes; n++ {
		// An event may be for an earlier socket with the same descriptor, which does no harm.
		if socket := s.find(s.pending[n].Fd); socket != nil {
			if sink, took := socket.onReady(s.pending[n].Events); took > 0 {
				s.fed, bytes = append(s.fed, sink), bytes+took
			}
		}
	}
	for _, sink := range s.fed {
		sink.Flush()
	}
	clear(s.fed)
	s.pending, s.fed = s.pending[n:], s.fed[:0]
	return n, true
}

func (s *set) find(fd int32) *Socket {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.sockets[fd]
}

func (s *set) add(socket *Socket) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sockets[int32(socket.fd)] = socket
}

func (s *set) remove(socket *Socket) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.sockets, int32(socket.fd))
}

// watch changes the events that are reported for fd. With none it leaves the set,
// since a hang-up would be reported regardless.
func (s *set) watch(fd int, from, to uint32) error {
	op := unix.EPOLL_CTL_MOD
	switch {
	case from == to:
		return nil
	case from == 0:
		op = unix.EPOLL_CTL_ADD
	case to == 0:
		op = unix.EPOLL_CTL_DEL
	}
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(s.epoll, op, fd, &unix.EpollEvent{Events: to, Fd: int32(fd)}))
}

func (s *set) close() {
	s.pollMu.Lock()
	s.closed = true
	s.pollMu.Unlock()
	s.waiter.Close()
	s.done.Wait()
	_ = unix.Close(s.epoll)
}
