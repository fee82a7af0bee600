package tunnel

import (
	"maps"
	"time"

	"github.com/repath-net/repath/internal/packet"
)

// flowTable remembers the inner flows for schedulers that keep each on one path.
type flowTable struct {
	flows   map[packet.Flow]*flow
	sweepAt Time
	crowd   flow // stands for all the flows that the table has no room for
}

type flow struct {
	path   *path // nil if the flow is new
	lastAt Time
	sent   Bytes
	rate   decayingRate
}

const (
	maxFlows     = 1 << 14
	flowLifetime = time.Second
)

// find returns the entry of a packet's flow. The caller sets its lastAt.
func (t *flowTable) find(now Time, inner *packet.Packet) *flow {
	if now >= t.sweepAt {
		t.sweepAt = now.Add(flowLifetime)
		maps.DeleteFunc(t.flows, func(_ packet.Flow, f *flow) bool { return now.Sub(f.lastAt) > flowLifetime })
	}
	key := inner.Flow()
	if f := t.flows[key]; f != nil {
		return f
	}
	if len(t.flows) >= maxFlows {
		return &t.crowd
	}
	if t.flows == nil {
		t.flows = map[packet.Flow]*flow{}
	}
	f := new(flow)
	t.flows[key] = f
	return f
}

// decayingRate estimates a sending rate from a count of bytes that leaks away.
type decayingRate struct {
	bytes Bytes
	at    Time
}

// leak brings the count up to date, and returns the rate over about the last span.
func (r *decayingRate) leak(now Time, span time.Duration) Rate {
	const steps = 8
	step := max(span/steps, 1)
	for ; r.bytes >= steps && now.Sub(r.at) >= step; r.at = r.at.Add(step) {
		r.bytes -= r.bytes / steps
	}
	if r.bytes < steps {
		r.bytes, r.at = 0, now
	}
	return Rate(r.bytes * 8e6 / Bytes(max(span/time.Microsecond, 1)))
}
