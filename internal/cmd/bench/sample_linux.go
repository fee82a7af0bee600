package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/repath-net/repath/internal/test/nstest"
)

const (
	device    = "bench0"
	mtu       = 1500
	socksPort = 1080
)

var (
	serverAddr  = netip.MustParseAddr("fd00:b::1")
	serverAddr4 = netip.MustParseAddr("198.18.0.1")
	stackAddr   = netip.MustParseAddr("fd00:b::2")
)

// sample is one measurement of one contender, with all that it sets up.
type sample struct {
	scope
	job job

	server, client *nstest.NS
	wrapper        []string // the command that the client runs under
	helpers        []*nstest.Process
}

func takeSample(dir string, setUp func(*sample), j job) (r result, err error) {
	s := &sample{scope: scope{dir: dir}, job: j}
	defer s.end(&err)
	s.job.Server, s.job.Own, s.server = serverAddr, stackAddr, nstest.New(s)
	s.server.Sysctl("net.core.somaxconn", "8192")
	setUp(s)
	s.startServer(job{Role: "server", Sender: j.Sender}, controlPort)
	if p, ok := programs[j.Workload]; ok {
		s.helpers = append(s.helpers, p.serve(s))
		s.server.AwaitListener(programPort)
	}
	for i := range (j.Idle + idlePerHolder - 1) / idlePerHolder {
		s.startServer(job{Role: "holder", Port: firstHolderPort + i}, firstHolderPort+i)
	}

	s.job.Role = "client"
	var stdout strings.Builder
	cmd := s.command(s.job, s.wrapper...)
	cmd.Stdout = &stdout
	client := s.client.StartCmd(cmd)
	watchdog := time.AfterFunc(2*j.Span+2*nstest.Timeout+time.Duration(j.Held)*100*time.Microsecond, func() { _ = client.Stop() })
	defer watchdog.Stop()
	if err := client.Wait(); err != nil {
		return nil, fmt.Errorf("%w: %s", err, client.Output())
	}
	if err := json.Unmarshal([]byte(stdout.String()), &r); err != nil {
		return nil, fmt.Errorf("the client's answer %q: %w", &stdout, err)
	}
	// Data flows until the client has gone, which a slow relay makes much later
	// than its last count.
	r[gigabytes] = max(r[gigabytes], s.sunk()/1e9)
	cpu := client.CPU()
	if r[gigabytes] > 0 {
		r[clientCPUPerGB] = cpu.Seconds() / r[gigabytes]
	}
	for _, p := range s.helpers {
		_ = p.Stop() // they end by the signal
		cpu += p.CPU()
	}
	for work, cost := range map[metric]metric{gigabytes: cpuPerGB, millionTrips: cpuPerTrip} {
		if r[work] > 0 {
			r[cost] = cpu.Seconds() / r[work]
		}
	}
	return r, nil
}

// sunk returns how many bytes the server has read.
func (s *sample) sunk() (total float64) {
	control, err := s.server.DialContext(context.Background(), "tcp", fmt.Sprint("[::1]:", controlPort))
	if err != nil {
		s.Fatalf("%v", err)
	}
	defer control.Close()
	t, err := askTally(control)
	if err != nil {
		s.Fatalf("%v", err)
	}
	for _, n := range t.Bytes {
		total += float64(n)
	}
	return total
}

// command runs this program again, to do j.
func (s *sample) command(j job, wrapper ...string) *exec.Cmd {
	self, err := os.Executable()
	if err != nil {
		s.Fatalf("%v", err)
	}
	encoded, err := json.Marshal(j)
	if err != nil {
		s.Fatalf("%v", err)
	}
	args := append(slices.Clone(wrapper), self)
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Env = append(os.Environ(), jobVariable+"="+string(encoded))
	return cmd
}

func (s *sample) startServer(j job, port int) {
	s.helpers = append(s.helpers, s.server.StartCmd(s.command(j)))
	s.server.AwaitListener(port)
}

func (s *sample) startHelper(program string, args ...string) {
	s.helpers = append(s.helpers, s.client.Start(program, args...))
}

func (s *sample) repath() string {
	path := cmp.Or(s.job.Repath, filepath.Join(s.dir, "repath"))
	if _, err := os.Stat(path); err != nil {
		nstest.Build(s, path)
	}
	return path
}
