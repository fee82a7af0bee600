package bypass

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"
)

const (
	// maxFlows is how many connections take the bypass. The least recently used makes room.
	maxFlows = 1 << 15

	// maxUplinks bounds the peers whose routes are remembered for an epoch.
	maxUplinks = 4096

	// longestEpoch keeps connection tracking fresh, and bounds the time for which a
	// change that the kernel does not announce goes unheeded.
	longestEpoch = 30 * time.Second

	offersBytes        = 256 << 10
	defaultTrackingTTL = 5 * 24 * 3600
)

// Config describes a stack's device.
type Config struct {
	Device   int                     // its index
	Harmless func(table string) bool // says that an nftables table leaves established connections alone
	Logger   *slog.Logger
}

// Bypass holds the programs and keeps their tables. The kernel removes them when
// the process ends, however it does.
type Bypass struct {
	config             Config
	outbound, inbound  *ebpf.Map
	epochs             *ebpf.Map
	uplinkProgram      *ebpf.Program
	conntrack          *conntrack
	sources, resources []io.Closer // the former feed the loops
	loops              sync.WaitGroup

	mu       sync.Mutex
	epoch    uint32
	survey   *survey // nil until the epoch's first offer
	attached map[int]link.Link
	obstacle string // the last that was logged
}

// survey is what is known of the host in one epoch.
type survey struct {
	obstacle    error
	trackingTTL uint32 // seconds
	uplinks     map[netip.Addr]uplink
	expiry      *time.Timer
}

// Start needs Linux 6.6, CAP_NET_ADMIN and CAP_BPF.
func Start(c Config) (*Bypass, error) {
	if err := checkSeccomp(); err != nil {
		return nil, err
	}
	b := &Bypass{config: c, attached: map[int]link.Link{}}
	if err := b.open(); err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

func (b *Bypass) open() (err error) {
	newMap := func(spec ebpf.MapSpec) (m *ebpf.Map) {
		if err == nil {
			m, err = ebpf.NewMap(&spec)
			b.resources = append(b.resources, m)
		}
		return m
	}
	flows := ebpf.MapSpec{Type: ebpf.LRUHash, KeySize: uint32(unsafe.Sizeof(key{})), ValueSize: uint32(unsafe.Sizeof(flow{})), MaxEntries: maxFlows}
	b.outbound, b.inbound = newMap(flows), newMap(flows)
	b.epochs = newMap(ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	offers := newMap(ebpf.MapSpec{Type: ebpf.RingBuf, MaxEntries: offersBytes})
	if err != nil {
		return err
	}
	if b.uplinkProgram, err = (&program{own: b.inbound, opposite: b.outbound, epoch: b.epochs}).load("repath_in"); err != nil {
		return err
	}
	b.resources = append(b.resources, b.uplinkProgram)
	out, err := (&program{outbound: true, own: b.outbound, opposite: b.inbound, epoch: b.epochs, offers: offers}).load("repath_out")
	if err != nil {
		return err
	}
	b.resources = append(b.resources, out)
	if err := b.attach(out, b.config.Device); err != nil {
		return err
	}
	if b.conntrack, err = dialConntrack(); err != nil {
		return err
	}
	b.resources = append(b.resources, b.conntrack)
	reader, err := ringbuf.NewReader(offers)
	if err != nil {
		return err
	}
	b.sources = append(b.sources, reader)
	if err := b.followChanges(); err != nil {
		return err
	}
	b.loops.Go(func() { b.takeOffers(reader) })
	b.endEpoch()
	return nil
}

// attach puts a program after any that the device has.
func (b *Bypass) attach(p *ebpf.Program, device int) error {
	if b.attached[device] != nil {
		return nil
	}
	l, err := link.AttachTCX(link.TCXOptions{Interface: device, Program: p, Attach: ebpf.AttachTCXIngress, Anchor: link.Tail()})
	if err == nil {
		b.attached[device] = l
	}
	return err
}

// endEpoch sends every connection back to the usual way, until it is offered again.
func (b *Bypass) endEpoch() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.survey != nil {
		b.survey.expiry.Stop()
	}
	b.survey, b.epoch = nil, max(b.epoch+1, 1)
	b.publish(b.epoch)
}

// publish turns the programs off with an epoch of 0.
func (b *Bypass) publish(epoch uint32) {
	_ = b.epochs.Put(uint32(0), epoch) // fails only after Close
}

func (b *Bypass) takeOffers(offers *ringbuf.Reader) {
	var record ringbuf.Record
	for offers.ReadInto(&record) == nil {
		var k key
		copy(unsafe.Slice((*byte)(unsafe.Pointer(&k)), unsafe.Sizeof(k)), record.RawSample)
		b.mu.Lock()
		err := b.admit(k)
		ended := errors.Is(err, errNotEstablished) || errors.Is(err, unix.ENOENT) || errors.Is(err, ebpf.ErrKeyNotExist)
		if err != nil && !ended && err.Error() != b.obstacle {
			b.obstacle = err.Error()
			b.config.Logger.Debug("packets are forwarded by the usual way, which is slower", "cause", err)
		}
		b.mu.Unlock()
	}
}

func (b *Bypass) surveyHost() *survey {
	if b.survey == nil {
		b.survey = &survey{
			obstacle: checkHost(b.config.Harmless), uplinks: map[netip.Addr]uplink{}, expiry: time.AfterFunc(longestEpoch, b.endEpoch),
			trackingTTL: uint32(sysctlOr("netfilter/nf_conntrack_tcp_timeout_established", defaultTrackingTTL)),
		}
	}
	return b.survey
}

// admit gives the bypass to the connection whose packets leave the stack with key k.
func (b *Bypass) admit(k key) error {
	s := b.surveyHost()
	if s.obstacle != nil {
		b.publish(0)
		return s.obstacle
	}
	answers, err := b.conntrack.opposite(k)
	if err != nil {
		return err
	}
	leaving := answers.reverse()
	u, err := b.uplinkFor(k, leaving)
	if err != nil {
		return err
	}
	out := newFlow(k, leaving, b.epoch, u.device)
	out.MTU, out.NextHop = uint32(u.mtu), u.nextHop
	err = b.inbound.Put(&answers, new(newFlow(answers, k.reverse(), b.epoch, b.config.Device)))
	if err == nil {
		err = b.outbound.Update(&k, &out, ebpf.UpdateExist) // unless it has closed meanwhile
	}
	if err == nil { // last, or a packet that went the usual way would undo it
		err = b.conntrack.loosen(k, s.trackingTTL)
	}
	if err != nil {
		_, _ = b.inbound.Delete(&answers), b.outbound.Delete(&k) // either may be missing
	}
	return err
}

// uplinkFor follows the kernel, which routes between its two translations.
func (b *Bypass) uplinkFor(k, leaving key) (uplink, error) {
	src, _ := k.ends()
	_, dst := leaving.ends()
	known := b.survey.uplinks
	if u, ok := known[dst.Addr()]; ok {
		return u, nil
	}
	u, err := findUplink(b.config.Device, src.Addr(), dst.Addr())
	if err != nil {
		return u, err
	}
	if err := b.attach(b.uplinkProgram, u.device); err != nil {
		return u, fmt.Errorf("attach to the uplink: %w", err)
	}
	if len(known) < maxUplinks {
		known[dst.Addr()] = u
	}
	return u, nil
}

// Close leaves every connection to the usual way.
func (b *Bypass) Close() {
	for _, source := range b.sources {
		_ = source.Close()
	}
	b.loops.Wait()
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.survey != nil {
		b.survey.expiry.Stop()
	}
	for _, l := range b.attached {
		_ = l.Close()
	}
	for _, r := range slices.Backward(b.resources) {
		_ = r.Close()
	}
}
