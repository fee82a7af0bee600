package tcp

import "github.com/repath-net/repath/internal/packet"

// segment is a received packet with its header decoded.
type segment struct {
	packet   *packet.Packet
	seq, ack seq
	size     int // of the payload
	flags    packet.Flags
	window   uint16
	ecn      packet.ECN
	options
}

func (s *segment) parse(p *packet.Packet) {
	h := p.TCP()
	s.packet, s.size, s.ecn = p, p.BodyLen(), p.IP().ECN()
	s.seq, s.ack, s.flags, s.window = h.Seq(), h.Ack(), h.Flags(), h.Window()
	s.options.parse(h.Options())
}

// end returns the sequence number after the segment, counting SYN and FIN.
func (s *segment) end() seq {
	end := s.seq.Add(s.size)
	if s.flags.Has(packet.SYN) {
		end++
	}
	if s.flags.Has(packet.FIN) {
		end++
	}
	return end
}

// empty reports whether the segment takes up no sequence numbers.
func (s *segment) empty() bool { return s.size == 0 && !s.flags.Has(packet.SYN|packet.FIN) }

// isSYN reports whether the segment asks for a new connection.
func (s *segment) isSYN() bool {
	return s.flags&(packet.SYN|packet.ACK|packet.RST|packet.FIN) == packet.SYN
}
