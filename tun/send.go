package tun

import (
	"errors"
	"log/slog"
	"sync/atomic"

	"github.com/repath-net/repath/internal/packet"
)

// errRefused is the kernel's answer to a packet that it finds malformed.
var errRefused = errors.New("the kernel refused the packet")

// offloadState says whether the kernel cuts and sums for a device's queues.
type offloadState struct {
	enabled   atomic.Bool
	udpBursts bool // the kernel segments UDP too, as Linux does since 6.2
	logger    *slog.Logger
}

// giveUp turns to software for good, and says so the first time.
func (o *offloadState) giveUp(cause error) {
	if o.enabled.Swap(false) {
		o.logger.Warn("TUN offloads are off: cutting and summing packets in software, which is slower", "cause", cause)
	}
}

// sender does the work on outgoing packets that the kernel does not.
type sender struct {
	offload *offloadState

	// write sends one packet, which stays the caller's. Any error but errRefused
	// means that the device is gone.
	write func(virtioHeader, *packet.Packet) error
}

// sendAll takes all of ps.
func (s *sender) sendAll(ps []*packet.Packet) (err error) {
	for _, p := range ps {
		if err == nil {
			err = s.send(p)
		} else {
			p.Release()
		}
	}
	return err
}

func (s *sender) delegates(p *packet.Packet) bool { return s.offload.enabled.Load() && unfinished(p) }

// prepare readies a packet that is not a burst.
func (s *sender) prepare(p *packet.Packet) virtioHeader {
	if s.delegates(p) {
		return delegate(p)
	}
	return finish(p)
}

func (s *sender) send(p *packet.Packet) error {
	if !s.delegates(p) {
		_, err := s.sendSegments(p, finish)
		return err
	}
	if p.Kind == packet.IsUDP && p.IsBurst() {
		return s.sendUDPBurst(p)
	}
	// The kernel clears CWR on all segments but the first, though under Accurate ECN
	// it is a bit of a counter. They acknowledge nothing new, so the peer does not
	// read it there (RFC 9768 §3.2.2.2).
	err := s.write(delegate(p), p)
	if !errors.Is(err, errRefused) {
		p.Release()
		return err
	}
	// Blame the offload only if the same bytes pass without it.
	accepted, err := s.sendSegments(p, finish)
	if accepted {
		s.offload.giveUp(errRefused)
	}
	return err
}

// sendUDPBurst never blames the offloads, which TCP must not lose on UDP's account.
func (s *sender) sendUDPBurst(p *packet.Packet) error {
	if s.offload.udpBursts {
		if err := s.write(delegate(p), p); !errors.Is(err, errRefused) {
			p.Release()
			return err
		}
	}
	_, err := s.sendSegments(p, finish)
	return err
}

func finish(p *packet.Packet) virtioHeader {
	p.FinishChecksum()
	return virtioHeader{}
}

// sendSegments takes p, writes its segments one by one after prepare has seen
// each, and reports whether the kernel accepted any.
func (s *sender) sendSegments(p *packet.Packet, prepare func(*packet.Packet) virtioHeader) (accepted bool, err error) {
	for rest := p; rest != nil; {
		p, rest = rest.Cut(1)
		err = s.write(prepare(p), p)
		p.Release()
		if err == nil {
			accepted = true
		} else if !errors.Is(err, errRefused) {
			if rest != nil {
				rest.Release()
			}
			return accepted, err
		}
	}
	return accepted, nil
}
