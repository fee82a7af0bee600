package tcp

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/repath-net/repath/cc"
	"github.com/repath-net/repath/internal/packet"
	"github.com/repath-net/repath/internal/units"
	"github.com/repath-net/repath/plb"
)

type (
	// Slice is a counted reference to the payload in its field B, which nobody
	// may change. Its holder passes it on or calls its method Release. Slice{B: b}
	// is one for memory of the caller's own.
	Slice = packet.Slice
	// Bytes is an amount of data.
	Bytes = units.Bytes
	// Rate is a speed in bits per second.
	Rate = units.Rate
	// Time is an instant in nanoseconds on the driver's clock.
	Time = units.Time

	seq = units.Seq
)

// Never is the deadline of an engine that has nothing to wait for.
const Never = units.Never

// Recovery is a way of finding out that data is lost.
type Recovery uint8

// The ways.
const (
	RACK   Recovery = iota // by time, with tail loss probes (RFC 8985)
	DupAck                 // by three duplicate acknowledgments (RFC 6675)
)

// Options are what each connection may choose for itself. A zero field takes
// the engine's default.
type Options struct {
	Controller cc.Factory
	Path       plb.Factory
	Guarantee  Guarantee

	DSCP     uint8 // the differentiated-services codepoint; its low six bits count
	HopLimit uint8 // or time to live; 64
}

func (o Options) or(defaults Options) Options {
	if o.Controller == nil {
		o.Controller = defaults.Controller
	}
	if o.Path == nil {
		o.Path = defaults.Path
	}
	o.Guarantee = cmp.Or(o.Guarantee, defaults.Guarantee)
	o.DSCP, o.HopLimit = cmp.Or(o.DSCP, defaults.DSCP), cmp.Or(o.HopLimit, defaults.HopLimit)
	return o
}

// Config sets up an Engine. A zero field takes the default in its comment.
type Config struct {
	// Options are the defaults for connections: cc's and plb's own.
	Options

	MTU      int   // the longest IP packet; 1500
	MaxBurst Bytes // the most payload under one header; what fits in 64 KB

	// Seed keys sequence numbers, ports, cookies and labels. On a real network it
	// must be secret.
	Seed [32]byte

	Recovery      Recovery
	MinRTO        time.Duration // at least 1 ms; 200 ms
	InitialRTO    time.Duration // before the first RTT sample; 1 s
	AckDelay      time.Duration // a fifth of MinRTO, at most 25 ms
	InitialWindow int           // in segments; 10

	// BehindNAT says that connection tracking lies on the way, which two answers to
	// one handshake confuse. A SYN then waits 100 ms before it tries another path.
	BehindNAT bool

	// Jitter is how late the driver's timers may be. Pacing and loss detection
	// allow for it. It is 0 on virtual time.
	Jitter time.Duration

	NoUndo        bool // keep a cut of the window that proves needless, as TCP did before RFC 3522
	NoECN         bool // do not negotiate ECN
	NoAccurateECN bool // negotiate only classic ECN

	MaxSendBuffer    Bytes // for each connection; 32 MiB
	MaxReceiveBuffer Bytes // for each connection; 32 MiB
	MemoryLimit      Bytes // payload held by all connections together; 512 MiB

	// MaxTimeWaits bounds the connections in TIME-WAIT; 131,072. Past it, the
	// oldest is forgotten early.
	MaxTimeWaits int

	// OnPathLeft, if set, hears when a connection has got past a bad path by changing
	// its flow label. It must be quick, and must not call the engine or its stack.
	// A stack with several queues may call it from several goroutines at once.
	OnPathLeft func(PathLeft)

	// Owns, if set, restricts the ports that Dial picks, so that several engines
	// can share an address.
	Owns func(local, remote netip.AddrPort) bool
}

// DefaultMemoryLimit is the default of Config.MemoryLimit.
const DefaultMemoryLimit = 512 * units.MiB

const (
	minMTU    = 576
	minBuffer = 4 * units.KiB
	maxBuffer = units.GiB // RFC 7323 §2.3
)

func (c Config) withDefaults() (Config, error) {
	c.MTU = cmp.Or(c.MTU, 1500)
	c.MaxBurst = min(cmp.Or(c.MaxBurst, packet.MaxLen), packet.MaxLen-packet.IPv6Len-packet.MaxTCPLen)
	c.MinRTO = cmp.Or(c.MinRTO, 200*time.Millisecond)
	c.InitialRTO = cmp.Or(c.InitialRTO, time.Second)
	c.AckDelay = cmp.Or(c.AckDelay, min(c.MinRTO/5, longestAckDelay))
	c.InitialWindow = cmp.Or(c.InitialWindow, 10)
	c.MaxSendBuffer = cmp.Or(c.MaxSendBuffer, 32*units.MiB)
	c.MaxReceiveBuffer = cmp.Or(c.MaxReceiveBuffer, 32*units.MiB)
	c.MemoryLimit = cmp.Or(c.MemoryLimit, DefaultMemoryLimit)
	c.MaxTimeWaits = cmp.Or(c.MaxTimeWaits, 1<<17)
	if err := c.validate(); err != nil {
		return c, err
	}
	var defaults Options
	var err error
	if defaults.Controller, err = cc.Named("", cc.Params{}); err != nil {
		return c, err
	}
	defaults.Path, err = plb.Named("", plb.Params{})
	c.Options = c.or(defaults)
	return c, err
}

func (c *Config) validate() error {
	switch {
	case c.MTU < minMTU || c.MTU > packet.MaxLen:
		return fmt.Errorf("tcp: MTU %d is not from %d to %d", c.MTU, minMTU, packet.MaxLen)
	case min(c.MinRTO, c.InitialRTO) < time.Millisecond || max(c.MinRTO, c.InitialRTO) > maxRTO:
		return fmt.Errorf("tcp: MinRTO %v and InitialRTO %v must be from 1ms to %v", c.MinRTO, c.InitialRTO, maxRTO)
	case c.AckDelay < 0 || c.AckDelay >= 500*time.Millisecond:
		return fmt.Errorf("tcp: AckDelay %v must be under 500ms (RFC 9293 §3.8.6.3)", c.AckDelay)
	case min(c.MaxSendBuffer, c.MaxReceiveBuffer) < minBuffer || max(c.MaxSendBuffer, c.MaxReceiveBuffer) > maxBuffer:
		return fmt.Errorf("tcp: MaxSendBuffer %d and MaxReceiveBuffer %d must be from 4 KiB to 1 GiB", c.MaxSendBuffer, c.MaxReceiveBuffer)
	case c.Recovery > DupAck:
		return fmt.Errorf("tcp: unknown Recovery %d", c.Recovery)
	case c.MaxBurst < 0 || c.InitialWindow < 0 || c.Jitter < 0 || c.MemoryLimit < 0 || c.MaxTimeWaits < 0:
		return errors.New("tcp: MaxBurst, InitialWindow, Jitter, MemoryLimit and MaxTimeWaits must not be negative")
	}
	return nil
}
