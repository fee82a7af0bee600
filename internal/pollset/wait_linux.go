package pollset

import (
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/repath-net/repath/internal/packet"
)

// direction is reading or writing. The socket's lock guards it.
type direction struct {
	event    uint32
	wake     sync.Cond
	deadline time.Time
	timer    *time.Timer
}

func (d *direction) setDeadline(t time.Time) {
	d.deadline = t
	if d.timer != nil {
		d.timer.Stop()
	}
	if !t.IsZero() {
		d.timer = time.AfterFunc(time.Until(t), func() {
			d.wake.L.Lock()
			defer d.wake.L.Unlock()
			d.wake.Broadcast()
		})
	}
}

// obstacle returns what keeps a call from going on, whatever the network does.
func (s *Socket) obstacle(d *direction) error {
	switch {
	case s.fd < 0:
		return net.ErrClosed
	case !d.deadline.IsZero() && time.Until(d.deadline) <= 0:
		return os.ErrDeadlineExceeded
	}
	return nil
}

// await is called with the lock, and returns once the set has stopped watching for d.
func (s *Socket) await(d *direction) error {
	err := s.obstacle(d)
	if err == nil {
		err = s.watch(s.watched | d.event)
	}
	for err == nil && s.watched&d.event != 0 {
		d.wake.Wait()
		err = s.obstacle(d)
	}
	s.endWait(d)
	return err
}

func (s *Socket) endWait(d *direction) {
	_ = s.watch(s.watched &^ d.event) // only adding can fail
	d.wake.Broadcast()
}

func (s *Socket) watch(events uint32) error {
	err := s.set.watch(s.fd, s.watched, events)
	if err == nil {
		s.watched = events
	}
	return err
}

// onReady is called by whoever polls. It returns the sink, and how much that took.
func (s *Socket) onReady(events uint32) (sink packet.Sink, took int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if events&(unix.EPOLLERR|unix.EPOLLHUP) != 0 {
		events |= unix.EPOLLIN | unix.EPOLLOUT
	}
	if events&s.watched&unix.EPOLLOUT != 0 {
		s.endWait(&s.writing)
	}
	if events&s.watched&unix.EPOLLIN != 0 {
		more := false
		if s.sink != nil && s.obstacle(&s.reading) == nil {
			took, more = s.sink.Take(uintptr(s.fd))
		}
		if !more {
			s.endWait(&s.reading)
		}
	}
	return s.sink, took
}
