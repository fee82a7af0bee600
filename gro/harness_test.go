package gro

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/units"
)

const (
	mss   = 1428
	us    = time.Microsecond
	inseq = 15 * us
	ofo   = 50 * us

	// base makes sequence numbers wrap inside packet 3.
	base = units.Seq(1<<32 - 3*mss - 100)
)

// paper is the setting of the paper's §5.
var paper = Config{InseqTimeout: inseq, OfoTimeout: ofo}

// wire describes a packet to be built.
type wire struct {
	packet.TCPFields
	flow     packet.Flow
	size     int
	segments int
	ecn      packet.ECN
	label    uint32
}

func flowFrom(src string) packet.Flow {
	from, to := netip.MustParseAddrPort(src), "[fd00::ff]:80"
	if from.Addr().Is4() {
		to = "10.0.0.255:80"
	}
	return packet.NewFlow(from, netip.MustParseAddrPort(to))
}

var firstFlow = flowFrom("[fd00::1]:1000")

// data is the nth full packet of a flow.
func data(n int) wire {
	fields := packet.TCPFields{Seq: base.Add(n * mss), Flags: packet.ACK}
	return wire{TCPFields: fields, flow: firstFlow, size: mss, segments: 1}
}

func (w wire) from(src string) wire         { w.flow = flowFrom(src); return w }
func (w wire) port(n int) wire              { return w.from(fmt.Sprintf("[fd00::1]:%d", n)) }
func (w wire) with(flags packet.Flags) wire { w.Flags |= flags; return w }
func (w wire) sized(n int) wire             { w.size = n; return w }
func (w wire) burst(segments int) wire      { w.segments = segments; return w }

func (w wire) stamped(value uint32) wire {
	w.Options = append(binary.BigEndian.AppendUint32([]byte{1, 1, 8, 10}, value), 0, 0, 0, 0)
	return w
}

// pattern makes each byte of a stream a function of its sequence number.
var pattern = func() []byte {
	b := make([]byte, 1<<17)
	for i := range b {
		b[i] = byte(i ^ i>>8*31)
	}
	return b
}()

func payloadAt(seq units.Seq, n int) []byte { return pattern[uint16(seq):][:n] }

func (w wire) build() *packet.Packet {
	p := packet.New()
	p.Append(packet.Copy(payloadAt(w.Seq, w.size*w.segments)))
	ip := p.PushTCP(&w.flow, w.TCPFields)
	ip.SetECN(w.ecn)
	ip.SetLabel(w.label)
	if w.segments > 1 {
		p.SegmentSize = uint16(w.size)
	}
	return p
}

// trace drives a Coalescer and notes its segments by packet number, as "2-3".
type trace struct {
	*Coalescer
	t      *testing.T
	clock  Time
	got    []string
	latest *packet.Packet
}

func newTrace(t *testing.T, config Config) *trace {
	tr := &trace{t: t, latest: packet.New()}
	leaked := packet.Track()
	tr.Coalescer = New(config, func(_ Time, sealed *Packet) {
		p := packet.Unseal(sealed)
		first := p.TCP().Seq().Sub(base) / mss
		name := fmt.Sprint(first)
		if p.IsBurst() {
			name += fmt.Sprint("-", first+p.Segments()-1)
		}
		tr.got = append(tr.got, name)
		tr.latest.Release()
		tr.latest = p
	})
	t.Cleanup(func() {
		tr.Close()
		tr.latest.Release()
		if n := leaked() + 1; n != 0 { // the first tr.latest was made before counting began
			t.Errorf("%d buffers leaked", n)
		}
	})
	return tr
}

// receive gives the Coalescer one batch.
func (tr *trace) receive(batch ...wire) *trace {
	for _, w := range batch {
		p := w.build()
		p.Arrived = tr.clock
		tr.input(tr.clock, p)
	}
	tr.EndBatch(tr.clock)
	return tr
}

// after lets time pass, and calls Advance only when Deadline asks for it.
func (tr *trace) after(d time.Duration) *trace {
	tr.clock = tr.clock.Add(d)
	for tr.Deadline() <= tr.clock {
		tr.Advance(tr.Deadline())
	}
	return tr
}

// expect checks the segments delivered since it was last called.
func (tr *trace) expect(want string) *trace {
	tr.t.Helper()
	if got := strings.Join(tr.got, " "); got != want {
		tr.t.Fatalf("at %v TCP got %q, want %q", time.Duration(tr.clock), got, want)
	}
	tr.got = nil
	return tr
}

func (tr *trace) entry() *flow { return tr.table.find(&firstFlow) }

func (tr *trace) expectState(want phase, seqNext int) {
	tr.t.Helper()
	if f := tr.entry(); f.phase != want || f.seqNext != data(seqNext).Seq {
		tr.t.Fatalf("phase %d and seq_next %d, want %d and %d", f.phase, f.seqNext.Sub(base)/mss, want, seqNext)
	}
}

// start takes the first flow past the build-up phase, with seq_next at packet 1.
func (tr *trace) start() *trace {
	tr.t.Helper()
	return tr.receive(data(0).with(packet.PSH)).expect("0")
}
