package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"runtime/pprof"
	"time"

	"golang.org/x/net/proxy"

	"github.com/repath-net/repath/cc"
	"github.com/repath-net/repath/gro"
	"github.com/repath-net/repath/internal/service/hostnet"
	"github.com/repath-net/repath/internal/service/hoststack"
	"github.com/repath-net/repath/plb"
	"github.com/repath-net/repath/stack"
	"github.com/repath-net/repath/tun"
)

// jobVariable holds the job of a child process, as JSON.
const jobVariable = "REPATH_BENCH_JOB"

type job struct {
	Role string // server, holder, stack-holder or client
	Port int    // a holder's

	Server, Own netip.Addr
	Stack       string // kernel, socks, gvisor, repath, or hosted for a repath that sets up the host
	NoBypass    bool
	NoOffload   bool
	Queues      int
	Path        string
	Controller  string
	Sender      string // the controller of the server's bulk data, if not its kernel's default
	GRO         gro.Mode
	Workload    string
	Span        time.Duration
	Busy, Idle  int    // connections; there is always one busy
	Held        int    // idle connections to the holder's stack
	Repath      string // the path of the command
	GuestMTU    int    // of the link that pasta and its like give the client
	Profile     string
}

// playRole does the job of a child process and exits. It returns in any other.
func playRole() {
	encoded, ok := os.LookupEnv(jobVariable)
	if !ok {
		return
	}
	var j job
	check(json.Unmarshal([]byte(encoded), &j))
	switch j.Role {
	case "server":
		serve(j.Sender)
	case "holder":
		hold(listen(j.Port))
	case "stack-holder":
		holdOnStack()
	default:
		check(json.NewEncoder(os.Stdout).Encode(runClient(j)))
	}
	os.Exit(0)
}

func runClient(j job) result {
	c := &client{job: j, dial: newDialer(j)}
	if j.Profile != "" {
		f := must(os.Create(j.Profile))
		defer f.Close()
		check(pprof.StartCPUProfile(f))
		defer pprof.StopCPUProfile()
	}
	if p, ok := programs[j.Workload]; ok {
		return p.run(c)
	}
	return workloads[j.Workload](c)
}

type dialer func(netip.AddrPort) (net.Conn, error)

func newDialer(j job) dialer {
	var d proxy.ContextDialer = &net.Dialer{KeepAlive: -1}
	switch j.Stack {
	case "gvisor":
		return newNetstack(j.Own, !j.NoOffload)
	case "socks":
		socks := must(proxy.SOCKS5("tcp", fmt.Sprint("127.0.0.1:", socksPort), nil, proxy.Direct))
		return func(to netip.AddrPort) (net.Conn, error) { return socks.Dial("tcp", to.String()) }
	case "hosted":
		network := hostnet.Config{Name: device, Logger: slog.Default()}
		if j.Held > 0 {
			network.Addrs = []netip.Addr{j.Own}
		}
		d = must(hoststack.Start(hoststack.Config{Command: "bench", Network: network, NoBypass: j.NoBypass, Logger: slog.Default()})).Stack
	case "repath":
		config := stack.Config{Addrs: []netip.Addr{j.Own}, GRO: gro.Config{Mode: j.GRO}}
		if j.Controller != "" {
			config.TCP.Controller = must(cc.Named(j.Controller, cc.Params{}))
		}
		config.TCP.Path = must(plb.Named(j.Path, plb.Params{}))
		d = must(stack.New(must(tun.Open(tun.Config{Name: device, NoOffload: j.NoOffload, Queues: j.Queues})), config))
	}
	return func(to netip.AddrPort) (net.Conn, error) {
		return d.DialContext(context.Background(), "tcp", to.String())
	}
}

// check ends a child process on an error, which voids its sample.
func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}
