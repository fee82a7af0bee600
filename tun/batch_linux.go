package tun

import (
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/uring"
)

// batcher writes runs of short packets with one system call, where the kernel allows.
type batcher struct {
	ring    *uring.Ring // made for the first run
	off     bool
	buffers [uring.MaxWrites][]byte
}

// shortRun counts the packets at the front of ps that one call can take.
func shortRun(ps []*packet.Packet) (n int) {
	for n < min(len(ps), uring.MaxWrites) && ps[n].Len() <= flattenUpTo && !ps[n].IsBurst() {
		n++
	}
	return n
}

func (b *batcher) ready() bool {
	if b.ring == nil && !b.off {
		b.ring, _ = uring.New() // without one, each packet has its own call
		b.off = b.ring == nil
	}
	return b.ring != nil
}

func (b *batcher) close() {
	if b.ring != nil {
		b.ring.Close()
	}
	*b = batcher{off: true}
}

// WritePackets takes all of ps.
func (q *queue) WritePackets(ps []*packet.Packet) (err error) {
	q.writeMu.Lock()
	defer q.writeMu.Unlock()
	for err == nil && len(ps) > 0 {
		n := max(shortRun(ps), 1)
		if n > 1 && q.err() == nil && q.batch.ready() {
			err = q.writeRun(ps[:n])
		} else {
			err = q.out.sendAll(ps[:n])
		}
		ps = ps[n:]
	}
	for _, p := range ps {
		p.Release()
	}
	return err
}

// writeRun takes ps. One that fails is sent again by itself, which deals with the cause.
func (q *queue) writeRun(ps []*packet.Packet) (err error) {
	buffers := q.batch.buffers[:len(ps)]
	for i, p := range ps {
		q.out.prepare(p).put(&q.header)
		buffers[i] = p.AppendTo(append(buffers[i][:0], q.header[:q.headerLen]...))
	}
	for i, errno := range q.batch.ring.Write(q.fd, buffers) {
		if isRingFault(errno) {
			q.batch.close()
		}
		if errno == 0 || err != nil {
			ps[i].Release()
		} else {
			err = q.out.send(ps[i])
		}
	}
	return err
}

// isRingFault is true, among others, of every write before Linux 6.4.
func isRingFault(errno syscall.Errno) bool {
	return errno == unix.EOPNOTSUPP || errno == unix.ECANCELED
}
