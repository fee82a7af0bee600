package gro

import "github.com/repath-net/repath/internal/packet"

// Packet is an IP packet, or a burst of TCP segments under one header. It is the
// same type as tcp.Packet.
type Packet = packet.Sealed

// NewPacket returns a copy of the IP packet in b.
func NewPacket(b []byte) *Packet { return packet.Seal(packet.FromBytes(b)) }

// Input takes a packet or burst. What is not TCP is delivered at once.
func (c *Coalescer) Input(now Time, p *Packet) { c.input(now, packet.Unseal(p)) }
