package stack

import "github.com/repath-net/repath/internal/packet"

func (sh *shard) readLoop() {
	for sh.stack.Err() == nil {
		if err := sh.readOnce(); err != nil {
			sh.fail(err)
		}
		sh.datagrams.awaitResume()
	}
}

func (sh *shard) readOnce() error {
	if sh.poller == nil {
		n, err := sh.link.ReadPackets(sh.in[:])
		sh.dispatch(sh.in[:n])
		sh.mu.Lock()
		sh.flushAndRelay()
		sh.flushAndUnlock()
		return err
	}
	sh.awaitReaderTurn()
	if sh.poll() == 0 {
		sh.pollRelays()
		return sh.poller.Wait()
	}
	sh.serve()
	return nil
}

// awaitReaderTurn holds the reader back while others do its work.
func (sh *shard) awaitReaderTurn() {
	sh.mu.Lock()
	defer sh.mu.Unlock()
	for !sh.loop.readerIsOn() && sh.stack.Err() == nil {
		sh.readerOn.Wait()
	}
}

// poll takes in one batch without waiting, and returns its size. The caller
// holds no lock, and flushes afterwards.
func (sh *shard) poll() int {
	if sh.poller == nil {
		return 0
	}
	sh.readMu.Lock()
	n, err := sh.poller.Poll(sh.in[:])
	sh.behind.Store(n == len(sh.in))
	sh.dispatch(sh.in[:n])
	sh.readMu.Unlock()
	if err != nil {
		sh.fail(err)
	}
	return n
}

// dispatch takes packets from the link.
func (sh *shard) dispatch(ps []*packet.Packet) {
	sh.stack.tap(ps)
	if t := sh.stack.tunnel; t != nil && len(ps) > 0 {
		t.receive(sh, ps)
	} else {
		sh.deliver(ps)
	}
}

// deliver gives each packet to the shard that owns its connection. The kernel
// answers on the queue that a flow last sent from, so that is nearly always sh.
func (sh *shard) deliver(ps []*packet.Packet) {
	s := sh.stack
	for len(ps) > 0 {
		owner, n := s.ownerOf(ps[0]), 1
		for n < len(ps) && s.ownerOf(ps[n]) == owner {
			n++
		}
		owner.mu.Lock()
		owner.input(ps[:n])
		if owner == sh {
			owner.mu.Unlock()
		} else {
			owner.flushAndUnlock()
		}
		clear(ps[:n])
		ps = ps[n:]
	}
}

// input takes one batch.
func (sh *shard) input(ps []*packet.Packet) {
	now, stopped := sh.stack.now(), sh.stack.Err() != nil
	for _, p := range ps {
		if stopped {
			p.Release()
			continue
		}
		p.Arrived = now
		sh.path.Input(now, p)
	}
	sh.path.EndBatch(now)
}

func (s *Stack) tap(ps []*packet.Packet) {
	if s.config.Tap == nil || len(ps) == 0 {
		return
	}
	s.tapMu.Lock()
	defer s.tapMu.Unlock()
	for _, p := range ps {
		for b := range p.Wire {
			s.config.Tap(b)
		}
	}
}
