package plb

import (
	"cmp"
	"math"
	"slices"
	"testing"
	"time"
)

const (
	testMSS    = 1000
	testWindow = 400 * testMSS
	emptyRTT   = 100 * time.Microsecond
)

// fluid runs a policy over paths that a label picks by hash, a window at a time.
// A path's RTT grows with its load, and one of capacity 0 is dead.
type fluid struct {
	policy     *adaptive
	capacities []float64
	now        Time
	// Of the last round.
	shares []float64
	labels int
}

func newFluid(t *testing.T, seed uint64, capacities ...float64) *fluid {
	p := start(t, "adaptive", Params{}, seed).(*adaptive)
	p.OnOutcome(Outcome{Label: p.Label(), Bytes: testMSS, RTT: emptyRTT})
	return &fluid{policy: p, capacities: capacities, now: 1}
}

func (f *fluid) path(label Label) int { return int(label>>8) % len(f.capacities) }

func (f *fluid) run(rounds int) *fluid {
	for range rounds {
		f.deliver(f.send())
	}
	return f
}

func (f *fluid) send() (flight []Outcome) {
	const burst = 40 * testMSS
	used := map[Label]bool{}
	f.shares = make([]float64, len(f.capacities))
	for inFlight := Bytes(0); inFlight < testWindow; {
		r := f.policy.Route(Burst{Now: f.now, Size: burst, MSS: testMSS, InFlight: inFlight, Window: testWindow, Backlog: testWindow})
		size := cmp.Or(Bytes(r.Segments)*testMSS, burst)
		flight, inFlight, used[r.Label] = append(flight, Outcome{Label: r.Label, Lane: r.Lane, Bytes: size}), inFlight+size, true
		f.shares[f.path(r.Label)] += float64(size) / testWindow
	}
	f.labels = len(used)
	return flight
}

// deliver reports a flight whose bursts left a microsecond apart.
func (f *fluid) deliver(flight []Outcome) {
	for i := range flight {
		o, wait := &flight[i], 6*emptyRTT
		if path := f.path(o.Label); f.capacities[path] > 0 {
			o.RTT = time.Duration(float64(emptyRTT) * (1 + f.shares[path]/f.capacities[path]))
			wait = o.RTT
		} else {
			o.Lost, o.Silent = true, true
		}
		o.Now = f.now.Add(wait + time.Duration(i)*time.Microsecond)
	}
	slices.SortFunc(flight, func(a, b Outcome) int { return cmp.Compare(a.Now, b.Now) })
	for _, o := range flight {
		f.policy.OnOutcome(o)
		f.now = o.Now
	}
	f.policy.OnAck(Ack{Now: f.now, Delivered: testWindow, RoundStart: true})
}

// meanShares runs a hundred rounds.
func (f *fluid) meanShares() []float64 {
	mean := make([]float64, len(f.capacities))
	for range 100 {
		for i, share := range f.run(1).shares {
			mean[i] += share / 100
		}
	}
	return mean
}

func TestAdaptiveSharesFollowCapacity(t *testing.T) {
	for _, capacities := range [][]float64{{0.5, 0.25, 0.125, 0.125}, {0.34, 0, 0.33, 0.33}} {
		for seed := range uint64(5) {
			mean := newFluid(t, seed, capacities...).run(100).meanShares()
			for i, share := range mean {
				if math.Abs(share-capacities[i]) > 0.06 {
					t.Errorf("seed %d: shares %.2f of %v", seed, mean, capacities)
				}
			}
		}
	}
}

func TestAdaptiveRestsOnOneLabelWhereLabelsShareOnePath(t *testing.T) {
	f := newFluid(t, 1, 1)
	early := f.run(5).labels
	late := f.run(100).labels
	var again int
	for range firstRest {
		again = max(again, f.run(1).labels)
	}
	if early < nearLabels || late != 1 || again < nearLabels {
		t.Errorf("used %d, then %d, then %d labels", early, late, again)
	}
}

func TestAdaptiveKeepsShortMessagesOnOneLabel(t *testing.T) {
	p := newFluid(t, 1, 1).policy
	for range 100 {
		if r := p.Route(Burst{Size: 16_000, Backlog: 64_000, MSS: testMSS, Window: 1e6}); r != (Route{Label: p.Label()}) {
			t.Fatalf("routed %+v", r)
		}
	}
}

func TestAdaptiveUsesOnlyAnsweredLabelsWhereItChecks(t *testing.T) {
	f := newFluid(t, 1, 0.5, 0.5)
	answered := map[Label]bool{f.policy.Label(): true}
	f.policy.Open(f.policy.Label(), true, emptyRTT, 0)
	for range 50 {
		flight := f.send()
		for _, o := range flight {
			if !answered[o.Label] {
				t.Fatalf("data took label %#x", o.Label)
			}
		}
		for label := f.policy.NextProbe(f.now); label != 0; label = f.policy.NextProbe(f.now) {
			if label%3 != 0 {
				answered[label] = true
				f.policy.OnProbe(label, emptyRTT)
			}
		}
		f.deliver(flight)
	}
	if len(answered) < nearLabels {
		t.Errorf("%d labels were answered", len(answered))
	}
}

func TestAdaptiveHoldsStillWhenTold(t *testing.T) {
	f := newFluid(t, 1, 0.5, 0.5).run(5)
	f.policy.HoldStill()
	home := f.policy.Label()
	f.policy.OnStall(f.now, Duplicate)
	if f.run(50); f.labels != 1 || f.policy.Label() != home {
		t.Errorf("%d labels, and %#x after %#x", f.labels, f.policy.Label(), home)
	}
}

// A wrapper with the policy in a named field hides OnOutcome. Blind spraying would be worse than none.
func TestAdaptiveStaysOnOneLabelWithoutOutcomes(t *testing.T) {
	p := start(t, "adaptive", Params{}, 1)
	for range 100 {
		if r := p.Route(Burst{Size: 64_000, Backlog: 1e6, MSS: testMSS, Window: 1e6}); r != (Route{Label: p.Label()}) {
			t.Fatalf("routed %+v", r)
		}
	}
}

const realJitter = 100 * time.Microsecond

func TestAdaptiveSpraysOnARealHostOnlyOnceTheNetworkHoldsItBack(t *testing.T) {
	p := newFluid(t, 1, 1).policy
	p.Open(p.Label(), false, emptyRTT, realJitter)
	b := Burst{Size: 64_000, MSS: testMSS, InFlight: 256_000, Window: 1e6}
	sprays := func(bursts int, gap time.Duration, backlog Bytes) (sprayed bool) {
		for range bursts {
			b.Now, b.Backlog = b.Now.Add(gap), backlog
			sprayed = p.Route(b).Lane != 0
		}
		return sprayed
	}
	if sprays(1000, 20*time.Microsecond, b.Size) {
		t.Error("a sender that its processor limits sprays")
	}
	if sprays(1, time.Second, 1e6) {
		t.Error("one pause of the host starts a spray")
	}
	if !sprays(50, 20*time.Microsecond, 1e6) {
		t.Error("a millisecond of backlog starts no spray")
	}
}

func TestAdaptiveKeepsBurstsLargeOnARealHost(t *testing.T) {
	meanBurst := func(jitter time.Duration) Bytes {
		f := newFluid(t, 1, 0.5, 0.25, 0.25)
		f.policy.Open(f.policy.Label(), false, emptyRTT, jitter)
		if shares := f.run(100).meanShares(); slices.Min(shares) < 0.15 {
			t.Errorf("with a jitter of %v, the shares are %.2f", jitter, shares)
		}
		return testWindow / Bytes(len(f.send()))
	}
	if exact, loose := meanBurst(0), meanBurst(realJitter); exact > 4*testMSS || loose < 20*testMSS {
		t.Errorf("bursts average %d bytes on virtual time, and %d on a real host", exact, loose)
	}
}
