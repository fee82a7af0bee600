package gro_test

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/repath-net/repath/gro"
	"github.com/repath-net/repath/tcp"
)

const headers = 72 // IPv6, TCP and timestamps

// Four packets arrive with the second one 30 µs late. Programs normally choose a
// mode in stack.Config and leave the driving to the stack.
func Example() {
	packets := fourPackets()
	for _, mode := range []gro.Mode{gro.Plain, gro.Juggler} {
		config := gro.Config{Mode: mode, InseqTimeout: 50 * time.Microsecond, OfoTimeout: 100 * time.Microsecond}
		c := gro.New(config, func(_ gro.Time, p *gro.Packet) {
			fmt.Printf("%v: %d bytes\n", mode, p.Len()-headers)
			p.Release()
		})
		var now gro.Time
		for _, batch := range [][]int{{0, 2, 3}, {1}} {
			for _, i := range batch {
				c.Input(now, gro.NewPacket(packets[i]))
			}
			c.EndBatch(now)
			now = now.Add(30 * time.Microsecond)
		}
		for c.Deadline() != gro.Never {
			c.Advance(c.Deadline())
		}
	}
	// Output:
	// plain: 1000 bytes
	// plain: 2000 bytes
	// plain: 1000 bytes
	// juggler: 4000 bytes
}

// fourPackets returns the first 4,000 bytes of a connection, as they are on a wire.
func fourPackets() (packets [][]byte) {
	client, _ := tcp.NewEngine(tcp.Config{MTU: headers + 1000})
	server, _ := tcp.NewEngine(tcp.Config{})
	addr := netip.MustParseAddrPort("[fd00::2]:80")
	_, _ = server.Listen(addr, tcp.ListenOptions{})
	conn, _ := client.Dial(0, netip.MustParseAddrPort("[fd00::1]:0"), addr, tcp.Options{})
	server.Input(0, client.Output(0))
	client.Input(0, server.Output(0))
	server.Input(0, client.Output(0))

	_, _ = conn.Write(0, make([]byte, 4000))
	burst := client.Output(0)
	defer burst.Release()
	for b := range burst.Wire() {
		packets = append(packets, slices.Clone(b))
	}
	return packets
}
