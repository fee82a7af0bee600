package tunnel

import (
	"net/netip"
	"slices"
	"time"

	"github.com/repath-net/repath/internal/packet"
)

// path is a sender's view of the way that one source port takes.
type path struct {
	way
	port    int    // index in Config.SourcePorts, or among a roaming peer's sources
	id      uint16 // the number as the peer sees it, which a NAT may change
	sent    Bytes
	packets int

	weight   Rate    // the available bandwidth; 0 until a path to the peer is congested
	delivers Rate    // as last measured
	backoff  float64 // the part of the weight that is withheld while its queue is long
	credit   float64 // of the round robin, in bytes
	probing
	record

	rtt          rttEstimate
	timed        seq
	timedSize    int
	timedAt      Time          // Never if no packet is being timed
	overdueSince Time          // when the second of a row of timed packets without an echo left, or Never
	retime       time.Duration // when to give that packet up

	state     pathState
	noted     pathState // as the history has it
	dataSince Time      // owedSince, for inner packets alone
	heardAt   Time
	owedSince Time // when the oldest packet without an answer left, or Never
	pingAt    Time // the earliest for the next ping
	pingSize  int
	silence   silence
	pingGap   time.Duration
	pongFor   Time // just after the last ping that was answered left, or 0
}

// way is how a path's packets are addressed.
type way struct {
	flow   packet.Flow
	label  uint32 // for routers that hash that instead of the ports (RFC 6438)
	number uint16 // names the path: its source port, or with keys its index plus one
}

func wayOf(f packet.Flow, number uint16) way {
	return way{f, uint32(f.Hash(0)%(1<<20-1)) + 1, number}
}

type pathState uint8

const (
	pathUp      pathState = iota
	pathSilent            // it has stopped answering
	pathDistant           // trimmed: its delay would hold up the others
	pathSpare             // trimmed: it is longer than the others, and they have room
	pathNarrow            // trimmed: it carries too little to be worth waiting for
	pathLossy             // it loses packets without being full, or keeps failing
)

var stateNames = [...]string{"up", "silent", "distant", "spare", "narrow", "lossy"}

func (p *peer) newPath(now Time, port int) *path {
	path := &path{port: port, heardAt: now, timedAt: Never, overdueSince: Never, owedSince: Never, dataSince: Never}
	if p.returning {
		path.way = wayOf(p.keys.sources[port].back, uint16(port+1))
		p.returns[path.flow.Dst()], p.any6 = p, p.any6 || path.flow.Is6()
	} else {
		path.way = p.directWay(port)
	}
	path.id, path.exploreFrom = path.number, now
	return path
}

// directWay returns the way from a source port to its endpoint.
func (p *peer) directWay(port int) way {
	e, number := p.endpointOf(port), p.config.SourcePorts[port]
	local := e.local
	if !local.IsValid() { // such a path is never used
		local = e.remote.Addr()
	}
	flow := packet.NewFlow(netip.AddrPortFrom(local, number), e.remote)
	if p.keys != nil {
		number = uint16(port + 1)
	}
	return wayOf(flow, number)
}

func (p *peer) pathWithID(id uint16) *path {
	for _, path := range p.paths {
		if path.id == id {
			return path
		}
	}
	return nil
}

// portSet has a bit for each of Config.SourcePorts.
type portSet uint64

func (s portSet) has(port int) bool { return s>>port&1 != 0 }

func (p *peer) portsInUse() (s portSet) {
	for _, path := range p.paths {
		s |= 1 << path.port
	}
	return s
}

// usePorts makes the path table hold just these ports.
func (p *peer) usePorts(now Time, ports portSet) {
	added := ports &^ p.portsInUse()
	if ports == p.portsInUse() {
		return
	}
	for port := range maxSourcePorts {
		if !ports.has(port) {
			p.dropPath(port)
		}
		if added.has(port) {
			p.paths = append(p.paths, p.newPath(now, port))
		}
	}
	p.scheduler.pathsChanged(now)
	p.earnPings(max(len(p.endpoints), 1))
	p.review(now)
}

// dropPath takes a port out of the table. A call of usePorts must follow.
func (p *peer) dropPath(port int) {
	p.paths = slices.DeleteFunc(p.paths, func(path *path) bool {
		if path.port == port && p.returns[path.flow.Dst()] == p {
			delete(p.returns, path.flow.Dst())
		}
		return path.port == port
	})
}

// dropPaths forgets all that is known of the ways to the peer.
func (p *peer) dropPaths() {
	for len(p.paths) > 0 {
		p.dropPath(p.paths[0].port)
	}
	p.usable, p.baseRTT, p.trace = nil, 0, trace{due: Never}
}

// PathInfo describes one path to a peer.
type PathInfo struct {
	Endpoint   netip.AddrPort
	SourcePort uint16

	// State is "up", "silent" if the path does not answer, "lossy" if it loses
	// packets without being full, or "distant", "spare" or "narrow" if it is
	// trimmed for its delay or its bandwidth.
	State string

	Weight Rate          // the bandwidth available; 0 until some path has been congested
	RTT    time.Duration // smoothed
	Sent   Bytes         // of inner packets
}

// Paths returns the paths to the peers that have had traffic.
func (t *Tunnel) Paths() []PathInfo {
	var infos []PathInfo
	for _, p := range t.peers.all {
		infos = p.appendPaths(infos)
	}
	return infos
}

func (p *peer) appendPaths(infos []PathInfo) []PathInfo {
	for _, path := range p.paths {
		infos = append(infos, PathInfo{
			path.flow.Dst(), path.flow.Src().Port(), stateNames[path.state], path.weight, path.rtt.smooth, path.sent,
		})
	}
	return infos
}
