package sim

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"github.com/repath-net/repath/examples/scenarios"
	"github.com/repath-net/repath/internal/experiment/measure"
	"github.com/repath-net/repath/internal/experiment/scenario"
	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/units"
)

// rough has every kind of traffic and of trouble.
const rough = `
duration = "12ms"
warmup = "1ms"
fabric = {leaves = 3, spines = 2, hosts_per_leaf = 3, buffer = "60pkt", ecn_threshold = "30KB"}
link = [
	{leaf = 0, spine = 0, loss = 0.002},
	{leaf = 1, spine = 1, at = "3ms", blackhole = true},
	{leaf = 1, spine = 1, at = "5ms", blackhole = false, rate = "4Gbps"},
	{leaf = 2, spine = 0, at = "7ms", down = true},
]
host = {cc = "dctcp", min_rto = "1ms"}
traffic = [
	{kind = "bulk", from = "0-1", to = "3-4", stop = "8ms"},
	{kind = "rpc", from = "3-5", to = "6-8", size = "1KB-20KB", think = "0us-20us", cc = "bbr"},
	{kind = "poisson", from = "all", to = "all", size = "1KB-200KB", load = 0.1},
	{kind = "incast", from = "1-8", to = 0, size = "30KB"},
]
variant = [
	{name = "plb"},
	{name = "spray", fabric.balance = "rps", host.recovery = "dupack"},
	{name = "eman", host.path = "eman"},
]
`

func TestEveryPacketIsDeliveredDroppedOrStillQueued(t *testing.T) {
	for _, v := range load(t, rough).Variants {
		leaked := packet.Track()
		w, err := newWorld(v, 1)
		if err == nil {
			err = w.run(t.Context(), func(float64) {})
		}
		if err != nil {
			t.Fatal(err)
		}
		f := w.fabric.Stats()
		if f.Sent != f.Delivered+f.Drops+f.Lost+f.Unroutable+f.Expired+f.InFlight || min(f.Drops, f.Lost, f.InFlight) == 0 {
			t.Errorf("%s: the fabric counts %+v", v.Name, f)
		}
		// The hosts keep their own books, which without a tunnel count the same packets.
		var sent, received uint64
		for i := range w.hosts {
			h := &w.hosts[i]
			sent += h.path.TCP.Stats().PacketsSent
			received += h.path.GRO.Stats().Packets
			for ; h.nextArrival() != units.Never; received++ {
				h.receive().Release()
			}
		}
		if !v.HostAt(0).Tunnelled() && (sent != f.Sent || received != f.Delivered) {
			t.Errorf("%s: the hosts sent %d and received %d, but the fabric counts %+v", v.Name, sent, received, f)
		}
		for _, r := range w.workload.Result(w.meter).Traffic {
			if r.GoodputGbps == 0 {
				t.Errorf("%s: %s moved nothing", v.Name, r.Name)
			}
		}
		w.close()
		if n := leaked(); n != 0 {
			t.Errorf("%s: %d packets were never released", v.Name, n)
		}
	}
}

func TestResultsDependOnlyOnTheSeed(t *testing.T) {
	for _, v := range load(t, rough).Variants {
		encode := func(seed uint64) []byte {
			r, err := RunVariant(t.Context(), v, seed)
			text, errJSON := json.Marshal(r)
			if err := errors.Join(err, errJSON); err != nil {
				t.Fatal(err)
			}
			return text
		}
		if one := encode(5); !bytes.Equal(one, encode(5)) || bytes.Equal(one, encode(6)) {
			t.Errorf("%s: one seed gives two results, or two seeds one", v.Name)
		}
	}
}

func TestUtilisationFollowsAChangeOfRate(t *testing.T) {
	r := run(t, twoHosts, "warmup=5ms", "traffic.kind=bulk", "sample_interval=5ms", "fabric.buffer=100KB",
		"link=[{leaf=0, spine=0, rate='4Gbps'}, {leaf=0, spine=0, rate='1Gbps', at='12ms'}]", "host.min_rto=1ms")
	near(t, "the utilisation", r.Uplinks[0].Utilisation, 1, 0.01)
	near(t, "Gbit/s on the wire", r.Uplinks[0].WireGbps, (7*4+8*1)/15.0, 0.01)
	near(t, "the utilisation while it changes", r.Series.Utilisation[0].Values[2], 1, 0.01)
}

func TestAFullLinkIsFullInSamplesOfAFewPackets(t *testing.T) {
	r := run(t, twoHosts, "traffic.kind=bulk", "fabric.uplink_rate=1Gbps", "host.cc=reno", "duration=3ms", "sample_interval=30us")
	values := r.Series.Utilisation[0].Values[50:] // of two or three packets each
	near(t, "the lowest utilisation", slices.Min(values), 1, 0.01)
	near(t, "the highest", slices.Max(values), 1, 0)
}

func TestADeadPathAbortsItsConnections(t *testing.T) {
	r := run(t, twoHosts, "duration=30min", "traffic={kind='rpc', size=1, think='1s', connections=3}", "link=[{leaf=0, spine=0, blackhole=true, at='1500ms'}]")
	if r.Aborted != 3 || r.Traffic[0].Completed != 6 {
		t.Errorf("%v connections aborted after %v RPCs, want 3 and 6", r.Aborted, r.Traffic[0].Completed)
	}
}

func TestTooManyPacketsInFlightEndARun(t *testing.T) {
	defer func(limit int) { maxInFlight = limit }(maxInFlight)
	maxInFlight = 100
	_, err := RunVariant(t.Context(), load(t, twoHosts, "traffic.kind=bulk", "fabric.uplink_rate=5Gbps").Variants[0], 1)
	if err == nil || !strings.Contains(err.Error(), "limit of 100 packets") {
		t.Errorf("got %v", err)
	}
}

func TestCancellingStopsARun(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	_, err := Job{Variant: load(t, rough).Variants[0], Progress: func(float64) { cancel() }}.Run(ctx)
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

type memoryFile struct{ bytes.Buffer }

func (*memoryFile) Close() error { return nil }

func TestCaptureHoldsWhatAHostSawAndChangesNothing(t *testing.T) {
	settings := []string{"traffic={kind='bulk', size='100KB'}"}
	var file memoryFile
	create := func(*scenario.Variant) (io.WriteCloser, error) { return &file, nil }
	r, err := Job{Variant: load(t, twoHosts, settings...).Variants[0], Seed: 1, Capture: &Capture{Host: 0, Create: create}}.Run(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	if got, want := r.Traffic[0].MeanUs, run(t, twoHosts, settings...).Traffic[0].MeanUs; got != want {
		t.Errorf("the flow took %v µs with a capture and %v without", got, want)
	}
	reader, err := pcapgo.NewReader(&file)
	if err != nil {
		t.Fatal(err)
	}
	var packets, payload int
	for data, info, err := reader.ReadPacketData(); err == nil; data, info, err = reader.ReadPacketData() {
		segment := gopacket.NewPacket(data, layers.LayerTypeIPv6, gopacket.Default).TransportLayer().(*layers.TCP)
		packets++
		if info.Length > 1500 {
			t.Errorf("a packet of %d bytes", info.Length)
		}
		payload += info.Length - 40 - 4*int(segment.DataOffset)
	}
	if payload != 100_000 || float64(packets) != r.PacketsSent {
		t.Errorf("captured %d bytes in %d packets of %v", payload, packets, r.PacketsSent)
	}
}

func TestBuiltInScenariosLoadAndSayWhatTheyShow(t *testing.T) {
	for _, name := range scenario.Names(scenarios.FS) {
		if s, err := scenario.Load(name, scenario.Options{Builtin: scenarios.FS}); err != nil {
			t.Error(err)
		} else if s.Description == "" {
			t.Errorf("%s has no description", name)
		}
	}
}

func TestWarnsWhenMostOfThePayloadArrivesInTheDrain(t *testing.T) {
	// The flow takes 8.5 ms.
	for duration, drained := range map[string]float64{"2ms": 0.77, "6ms": 0.29, "10ms": 0} {
		s := load(t, twoHosts, "traffic={kind='bulk', size='10MB'}", "drain=20ms", "duration="+duration)
		r, err := RunVariant(t.Context(), s.Variants[0], s.Seed)
		if err != nil {
			t.Fatal(err)
		}
		near(t, "the share drained after "+duration, r.Traffic[0].Drained, drained, 0.05)
		warnings := strings.Join(measure.Collect(s, "sim", [][]measure.Result{{r}}).Warnings, "\n")
		if want := drained > 0.5; strings.Contains(warnings, `% of the payload of "bulk"`) != want || !want && warnings != "" {
			t.Errorf("after %s the warnings are %q", duration, warnings)
		}
	}
}
