package tun

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/repath-net/repath/internal/packet"
)

// mixedBatch has runs of short packets, one longer than a call takes, between long ones.
func mixedBatch() (ps []*packet.Packet, sizes []int) {
	for i := range 80 {
		size := 1 + i
		if i == 3 || i == 5 || i == 70 {
			size = 1400
		}
		ps, sizes = append(ps, burst(&flow6, size, 0, packet.ACK)), append(sizes, size)
	}
	return slices.Insert(ps, 9, burst(&flow6, 2800, 1400, packet.ACK)), sizes
}

func TestBatchArrivesWholeAndInOrder(t *testing.T) {
	ns := router(t, "")
	for _, offload := range []bool{true, false} {
		for _, ring := range []bool{true, false} {
			t.Run(fmt.Sprintf("offload=%v,ring=%v", offload, ring), func(t *testing.T) {
				d := mustOpen(t, ns, Config{Name: "t0", NoOffload: !offload})
				q := d.queues[0]
				q.batch.off = !ring
				ps, sizes := mixedBatch()
				if offload {
					sizes = slices.Insert(sizes, 9, 2800)
				} else {
					sizes = slices.Insert(sizes, 9, 1400, 1400)
				}
				// The kernel refuses this one, which must cost no other its place.
				junk := packet.FromBytes(make([]byte, 60))
				if err := q.WritePackets(slices.Insert(ps, 20, junk)); err != nil {
					t.Fatal(err)
				}
				for i, size := range sizes {
					if p := next(t, d, packet.IsTCP); p.BodyLen() != size || !p.VerifyChecksum() {
						t.Fatalf("packet %d has %d bytes, not %d, or a wrong checksum", i, p.BodyLen(), size)
					}
				}
				if d.Offloaded() != offload {
					t.Error("the offloads were blamed")
				}
			})
		}
	}
}

func TestBatchReportsADeviceThatIsDown(t *testing.T) {
	ns := router(t, "")
	d := mustOpen(t, ns, Config{Name: "t0"})
	ns.IP("link set t0 down")
	ps, _ := mixedBatch()
	if err := d.queues[0].WritePackets(ps); !errors.Is(err, ErrDown) {
		t.Error(err)
	}
}
