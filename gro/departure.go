package gro

import (
	"encoding/binary"

	"github.com/repath-net/repath/internal/packet"
)

// departure is what a packet's headers tell of when it was sent.
type departure struct {
	timestamp    uint32 // TSval of RFC 7323
	hasTimestamp bool
	ect          bool
}

func departureOf(p *packet.Packet) departure {
	d := departure{ect: p.IP().ECN() != packet.NotECT}
	d.timestamp, d.hasTimestamp = timestampOf(p)
	return d
}

// compare returns a negative number if d was before next, which follows it in
// the stream, a positive one if it was after, and 0 if there is no telling.
func (d departure) compare(next departure) int32 {
	switch {
	case next.ect && !d.ect:
		// A retransmission (RFC 3168 §6.1.5). Many round trips may fit in one tick
		// of the timestamps.
		return 1
	case d.hasTimestamp && next.hasTimestamp:
		return int32(d.timestamp - next.timestamp)
	}
	return 0
}

func timestampOf(p *packet.Packet) (value uint32, ok bool) {
	const end, padding, timestamps, timestampsLen = 0, 1, 8, 10
	for o := p.TCP().Options(); len(o) >= timestampsLen && o[0] != end; {
		switch n := int(o[1]); {
		case o[0] == padding:
			o = o[1:]
		case o[0] == timestamps && n == timestampsLen:
			return binary.BigEndian.Uint32(o[2:]), true
		case n < 2 || n > len(o):
			return 0, false
		default:
			o = o[n:]
		}
	}
	return 0, false
}
