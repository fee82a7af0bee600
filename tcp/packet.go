package tcp

import "github.com/repath-net/repath/internal/packet"

// Packet is an IP packet, or a burst of TCP segments under one header. It has one
// owner, who passes it on or calls its method Release. Len returns its length,
// and Wire yields its bytes as they would be on a wire, a packet at a time.
type Packet = packet.Sealed

// NewPacket returns a copy of the IP packet in b.
func NewPacket(b []byte) *Packet { return packet.Seal(packet.FromBytes(b)) }

// Input takes a TCP packet for this host, or an ICMP error about one of ours. It
// drops anything else.
func (e *Engine) Input(now Time, p *Packet) { e.input(now, packet.Unseal(p)) }

// Output returns the next packet or burst to send, or nil if there is none for
// now. Connections take turns, one burst each.
func (e *Engine) Output(now Time) *Packet { return packet.Seal(e.output(now)) }
