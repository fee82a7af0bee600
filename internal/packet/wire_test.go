package packet

import (
	"bytes"
	"errors"
	"io"
	"net/netip"
	"testing"
)

func burstOf(payload []byte, segmentSize uint16) *Packet {
	flow := NewFlow(netip.MustParseAddrPort("[fd00::1]:1"), netip.MustParseAddrPort("[fd00::2]:2"))
	p := New()
	p.Append(Copy(payload))
	p.PushTCP(&flow, TCPFields{Flags: ACK})
	p.SegmentSize = segmentSize
	return p
}

func TestWireYieldsFinishedPacketsAndMayBeLeftEarly(t *testing.T) {
	leaked := Track()
	p := burstOf([]byte("abcdefgh"), 3)
	var got []string
	for b := range Seal(p).Wire() {
		q := FromBytes(b)
		if !q.VerifyChecksum() {
			t.Errorf("packet %d has a wrong checksum", len(got))
		}
		got = append(got, string(b[len(q.Head()):]))
		q.Release()
	}
	if len(got) != 3 || got[0] != "abc" || got[2] != "gh" {
		t.Errorf("got %q", got)
	}
	for range p.Wire {
		break
	}
	n, rest, err := p.ReadFirst(make([]byte, 50))
	if n != 50 || !errors.Is(err, io.ErrShortBuffer) || rest.BodyLen() != 5 {
		t.Errorf("into a short buffer: %d bytes, %v, %d left", n, err, rest.BodyLen())
	}
	rest.Release()
	if n := leaked(); n != 0 {
		t.Errorf("%d buffers leaked", n)
	}
}

func TestSlicesOfTheCallersMemoryKeepTheirBytes(t *testing.T) {
	roomy := []byte("abcdef")
	var s Stream
	for _, b := range [][]byte{roomy[:2], []byte("XY"), Zeros(1).B, Zeros(2).B, roomy[2:3]} {
		s.Append(Slice{B: b})
	}
	p := New()
	defer p.Release()
	s.ShareWith(p, 0, s.Len())
	if got := p.AppendTo(nil); !bytes.Equal(got, []byte("abXY\x00\x00\x00c")) || len(p.Body()) != 4 {
		t.Errorf("got %q in %d parts", got, len(p.Body()))
	}
}

type publicLink struct {
	io.Closer
	Queues
}

func TestAWrapperOfALinkIsNotBypassed(t *testing.T) {
	link := new(publicLink)
	AddQueue(&link.Queues, link, nil)
	if own, wrapped := QueuesOf(link), QueuesOf(struct{ *publicLink }{link}); len(own) != 1 || wrapped != nil {
		t.Errorf("%d queues, and %d through a wrapper", len(own), len(wrapped))
	}
}
