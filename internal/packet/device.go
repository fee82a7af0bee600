package packet

import "io"

// Device is a link that moves batches and bursts. One goroutine may read while
// another writes.
type Device interface {
	// ReadPackets waits for at least one packet, fills ps with as many as are
	// ready, and gives them to the caller. They are classified, and none is
	// Invalid. After Close it returns an error that is net.ErrClosed.
	ReadPackets(ps []*Packet) (int, error)

	// WritePackets takes all of ps, even when it fails. It cuts bursts and
	// finishes checksums if the link cannot. A packet that the link has no room
	// for is dropped without an error; an error means that the link is gone.
	WritePackets(ps []*Packet) error

	// MTU returns the length of the longest packet on the wire.
	MTU() int

	// Close unblocks a pending read.
	Close() error
}

// Poller is a Device that can be read without waiting, and waited for without
// reading. Any goroutine can then take packets in and keep their order.
type Poller interface {
	Device
	// Poll is ReadPackets that returns 0 at once if nothing is ready.
	Poll(ps []*Packet) (int, error)
	// Wait returns when a packet may be ready, or the link has failed.
	Wait() error
}

// Queues lets a public type offer Devices to this module alone, by embedding it
// under an unexported name.
type Queues struct {
	owner   io.Closer
	devices []Device
}

// AddQueue adds a queue to those of owner, which embeds q.
func AddQueue(q *Queues, owner io.Closer, d Device) { q.owner, q.devices = owner, append(q.devices, d) }

func (q *Queues) embedded() *Queues { return q }

// QueuesOf returns the queues of a link that moves batches, or nil. A wrapper
// that embeds such a link has none, or its own Read and Write would be bypassed.
func QueuesOf(link io.Closer) []Device {
	switch l := link.(type) {
	case Device:
		return []Device{l}
	case interface{ embedded() *Queues }:
		if q := l.embedded(); q.owner == link {
			return q.devices
		}
	}
	return nil
}

// QueueOf returns the first queue of a link that is known to move batches.
func QueueOf(link io.Closer) Device { return QueuesOf(link)[0] }
