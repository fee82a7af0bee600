package tun

import (
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/repath-net/repath/internal/fdwait"
	"github.com/repath-net/repath/internal/packet"
)

const (
	// copyBelow is the size under which a packet is copied out of the read buffer,
	// which would otherwise pin over four times its length.
	copyBelow = 16 << 10

	// batchBytes ends a batch while it still fits in the processor's cache.
	batchBytes = 256 << 10

	// flattenUpTo is the length that costs less to copy than for the kernel to gather.
	flattenUpTo = 2048

	maxIovecs = 1024 // UIO_MAXIOV
)

// queue is one descriptor of a device. It never blocks in a system call, so it
// makes them without telling Go's scheduler.
type queue struct {
	device    *Device
	fd        int // used under readMu or writeMu, and only while failure is nil
	headerLen int // of the virtio header, or 0
	failure   atomic.Pointer[error]

	waiter *fdwait.Waiter // nil if it could not be made, which is a failure

	readMu sync.Mutex
	buffer packet.Slice

	writeMu sync.Mutex
	out     sender
	batch   batcher
	header  [virtioLen]byte
	iovecs  []unix.Iovec
	flat    []byte
}

// newQueue takes fd, which is attached to its device and does not block.
func newQueue(d *Device, fd int, virtio bool, offload *offloadState) *queue {
	q := &queue{device: d, fd: fd}
	q.out = sender{offload, q.write}
	if virtio {
		q.headerLen = virtioLen
	}
	var err error
	if q.waiter, err = fdwait.New(fd); err != nil {
		_ = q.fail(err)
	}
	return q
}

func (q *queue) Wait() error {
	if q.err() == nil && q.waiter.Wait() != nil {
		return q.fail(ErrDeleted) // unless fail has given the cause
	}
	return q.err()
}

func (q *queue) ReadPackets(ps []*packet.Packet) (n int, err error) {
	for {
		if n, err = q.Poll(ps); n > 0 || err != nil || len(ps) == 0 {
			return n, err
		}
		if err = q.Wait(); err != nil {
			return 0, err
		}
	}
}

func (q *queue) Poll(ps []*packet.Packet) (int, error) {
	q.readMu.Lock()
	defer q.readMu.Unlock()
	if err := q.err(); err != nil {
		return 0, err
	}
	n, bytes := 0, 0
	for n < len(ps) && bytes < batchBytes {
		p, errno := q.read()
		switch {
		case p != nil:
			ps[n], bytes = p, bytes+p.Len()
			n++
		case errno == 0, errno == unix.EINTR, errno == unix.EINVAL: // one packet was of no use
		case errno == unix.EAGAIN, n > 0:
			return n, nil
		case errno == unix.EBADFD, errno == unix.EFAULT:
			return 0, q.fail(ErrDeleted)
		default:
			return 0, q.fail(os.NewSyscallError("read", errno))
		}
	}
	return n, nil
}

// read returns the next packet, or nil if there is none or it is malformed.
func (q *queue) read() (*packet.Packet, syscall.Errno) {
	if q.buffer.B == nil {
		q.buffer = packet.Alloc(packet.MaxSlice)
	}
	b := q.buffer.B
	size, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(q.fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)))
	if errno != 0 || int(size) <= q.headerLen || int(size) > len(b) {
		return nil, errno
	}
	var h virtioHeader
	if q.headerLen != 0 {
		h = parseVirtio((*[virtioLen]byte)(b))
	}
	b = b[q.headerLen:size]
	if len(b) < copyBelow {
		return h.admit(packet.Copy(b)), 0
	}
	s := q.buffer
	s.B, q.buffer = b, packet.Slice{}
	return h.admit(s), 0
}

func (q *queue) write(h virtioHeader, p *packet.Packet) error {
	if err := q.err(); err != nil {
		return err
	}
	h.put(&q.header)
	var errno syscall.Errno
	if p.Len() <= flattenUpTo || len(p.Body()) > maxIovecs-2 {
		q.flat = p.AppendTo(append(q.flat[:0], q.header[:q.headerLen]...))
		_, _, errno = unix.RawSyscall(unix.SYS_WRITE, uintptr(q.fd), uintptr(unsafe.Pointer(&q.flat[0])), uintptr(len(q.flat)))
	} else {
		q.iovecs = q.iovecs[:0]
		q.gather(q.header[:q.headerLen])
		q.gather(p.Head())
		for _, s := range p.Body() {
			q.gather(s.B)
		}
		_, _, errno = unix.RawSyscall(unix.SYS_WRITEV, uintptr(q.fd), uintptr(unsafe.Pointer(&q.iovecs[0])), uintptr(len(q.iovecs)))
	}
	switch errno {
	case 0, unix.EAGAIN, unix.ENOBUFS, unix.ENOMEM, unix.EINTR:
		return nil
	case unix.EIO:
		if q.device.survivesDown {
			return nil
		}
		return q.fail(ErrDown)
	case unix.EBADFD:
		return q.fail(ErrDeleted)
	}
	return errRefused
}

func (q *queue) gather(b []byte) {
	if len(b) > 0 {
		v := unix.Iovec{Base: &b[0]}
		v.SetLen(len(b))
		q.iovecs = append(q.iovecs, v)
	}
}

func (q *queue) err() error {
	if err := q.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// fail ends all reading and writing, and returns the first cause ever given.
func (q *queue) fail(cause error) error {
	err := deviceError(q.device.name, cause)
	if q.failure.CompareAndSwap(nil, &err) && q.waiter != nil {
		q.waiter.Interrupt()
	}
	return q.err()
}

func (q *queue) close() error {
	closed := deviceError(q.device.name, net.ErrClosed)
	q.failure.Store(&closed)
	// Once both locks have been free, no system call uses the descriptor.
	q.readMu.Lock()
	q.writeMu.Lock()
	q.buffer.Release()
	q.batch.close()
	q.buffer, q.iovecs = packet.Slice{}, nil
	q.writeMu.Unlock()
	q.readMu.Unlock()
	if q.waiter != nil {
		q.waiter.Close()
	}
	return unix.Close(q.fd)
}
