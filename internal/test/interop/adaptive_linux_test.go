package interop

import (
	"context"
	"fmt"
	"io"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/proxy"
	"golang.org/x/sync/errgroup"

	"github.com/repath-net/repath/internal/test/nstest"
	"github.com/repath-net/repath/stack"
)

// These tests have no settings, and Linux at the far end. What they log with -full
// are the figures in docs/evaluation/paths.md, where Linux also takes our place.

// clients are the stack, and with -full a Linux host behind the same router.
func clients(t *testing.T, test func(t *testing.T, n *nstest.Network, d proxy.ContextDialer)) {
	t.Run("repath", func(t *testing.T) {
		n := nstest.NewNetwork(t, 4)
		test(t, n, startStack(t, n, stack.Config{}))
	})
	if *full {
		t.Run("linux", func(t *testing.T) {
			n := nstest.NewNetwork(t, 4)
			test(t, n, n.Client())
		})
		t.Run("mptcp", func(t *testing.T) {
			n := nstest.NewNetwork(t, 4)
			test(t, n, n.MultipathClient(8))
		})
	}
}

func ours(d proxy.ContextDialer) (*stack.Stack, bool) { st, ok := d.(*stack.Stack); return st, ok }

// busiest returns the path that carries most towards the server while f runs.
func busiest(n *nstest.Network, f func()) int {
	before := n.Carried(nstest.Out)
	f()
	carried := n.Carried(nstest.Out)
	for i := range carried {
		carried[i] -= before[i]
	}
	return slices.Index(carried, slices.Max(carried))
}

func request(client, server net.Conn) error {
	if err := transfer(client, server, 1000); err != nil {
		return err
	}
	return transfer(server, client, 100)
}

func median[T ~int64 | ~float64](values []T) T {
	return slices.Sorted(slices.Values(values))[len(values)/2]
}

var unequalRates = [...]int{200e6, 100e6, 50e6, 50e6}

func shapeUnequally(n *nstest.Network) (payloadRate float64) {
	for path, rate := range unequalRates {
		n.Shape(path, nstest.Out, rate, 150*kB)
		payloadRate += float64(rate) * 1428 / 1514
	}
	return payloadRate
}

// logShare sends over unequal paths, and returns the bytes that each carried.
func logShare(t *testing.T, n *nstest.Network, dial func() (client, server net.Conn)) []int64 {
	most, bytes := shapeUnequally(n), size[int64](20*mB, 100*mB)
	var shares []float64
	for range size(1, 9) {
		client, server := dial()
		start := time.Now()
		check(t, transfer(client, server, bytes))
		shares = append(shares, float64(bytes)*8/time.Since(start).Seconds()/most)
	}
	t.Logf("a median of %.2f of the paths' sum, from %.2f", median(shares), shares)
	return n.Carried(nstest.Out)
}

func TestOneConnectionUsesUnequalPaths(t *testing.T) {
	clients(t, func(t *testing.T, n *nstest.Network, d proxy.ContextDialer) {
		l := n.Server.Listen("tcp", at(nstest.Server6, 0))
		carried := logShare(t, n, func() (_, _ net.Conn) { return connect(t, d, l, l.Addr().String()) })
		if _, ok := ours(d); ok && (carried[0] < 2*carried[3] || carried[0] > 8*min(carried[2], carried[3])) {
			t.Errorf("paths of 4:2:1:1 carried %v", carried)
		}
	})
}

func TestARequestLeavesADeadPathBeforeTheTimeout(t *testing.T) {
	clients(t, func(t *testing.T, n *nstest.Network, d proxy.ContextDialer) {
		l := n.Server.Listen("tcp", at(nstest.Server6, 0))
		var waits []time.Duration
		for range size(5, 31) {
			client, server := connect(t, d, l, l.Addr().String())
			n.BlackHole(busiest(n, func() {
				for range 20 {
					check(t, request(client, server))
				}
			}), nstest.Out)
			start := time.Now()
			check(t, request(client, server))
			waits = append(waits, time.Since(start))
			n.Heal()
		}
		t.Logf("waited a median of %v, and at most %v", median(waits), slices.Max(waits))
		if st, ok := ours(d); ok && st.Stats().TCP.Timeouts != 0 {
			t.Error("it took a timeout")
		}
	})
}

// longestGap reads until it has had so much, and returns the longest wait after from is set.
func longestGap(server net.Conn, bytes int64, from *atomic.Bool) (longest time.Duration, err error) {
	b := make([]byte, 64*kB)
	for last := time.Now(); bytes > 0 && err == nil; last = time.Now() {
		var n int
		n, err = server.Read(b)
		if from.Load() {
			longest, bytes = max(longest, time.Since(last)), bytes-int64(n)
		}
	}
	return longest, err
}

func TestATransferLeavesADeadPathBeforeTheTimeout(t *testing.T) {
	for name, direction := range map[string]nstest.Direction{"outbound": nstest.Out, "return": nstest.Back} {
		t.Run(name, func(t *testing.T) {
			clients(t, func(t *testing.T, n *nstest.Network, d proxy.ContextDialer) {
				n.Shape(nstest.AllPaths, nstest.Out, 200e6, 150*kB)
				l := n.Server.Listen("tcp", at(nstest.Server6, 0))
				var gaps []time.Duration
				for range size(3, 15) {
					gaps = append(gaps, gapAtDeath(t, n, direction, d, l))
				}
				t.Logf("paused for a median of %v, and at most %v", median(gaps), slices.Max(gaps))
			})
		})
	}
}

// gapAtDeath kills the path that a transfer uses most in one direction.
func gapAtDeath(t *testing.T, n *nstest.Network, direction nstest.Direction, d proxy.ContextDialer, l net.Listener) (gap time.Duration) {
	client, server := connect(t, d, l, l.Addr().String())
	check(t, transfer(client, server, 4*mB))
	before := n.Carried(direction)
	if c, ok := client.(*stack.Conn); ok && *full {
		rtt := c.Info().RTT
		defer func() { t.Logf("paused for %v, or %.1f round trips", gap, float64(gap)/float64(rtt)) }()
	}
	var dying atomic.Bool
	var g errgroup.Group
	g.Go(func() error {
		_, _ = io.Copy(client, noise(gB))
		return nil
	})
	g.Go(func() (err error) {
		gap, err = longestGap(server, 10*mB, &dying)
		// Not the stack's count: the server's last reset may take the dead path.
		if c, ok := client.(*stack.Conn); ok && c.Info().Timeouts != 0 {
			t.Error("it took a timeout")
		}
		server.Close()
		client.Close()
		return err
	})
	carried := n.Carried(direction)
	for i := range carried {
		carried[i] -= before[i]
	}
	dying.Store(true)
	n.BlackHole(slices.Index(carried, slices.Max(carried)), direction)
	check(t, g.Wait())
	n.Heal()
	return gap
}

func TestRequestsLeaveALossyPath(t *testing.T) {
	n := nstest.NewNetwork(t, 4)
	st, l := startStack(t, n, stack.Config{}), n.Server.Listen("tcp", at(nstest.Server6, 0))
	var stayed int
	conns := size(10, 100)
	for range conns {
		client, server := connect(t, st, l, l.Addr().String())
		requests := func(count int) int {
			return busiest(n, func() {
				for range count {
					check(t, request(client, server))
				}
			})
		}
		path := requests(10)
		n.Drop(path, nstest.Out, 0.05)
		requests(200)
		n.Heal()
		if requests(10) == path {
			stayed++
		}
	}
	t.Logf("%d of %d connections were still on their path", stayed, conns)
	if stayed > conns/10 {
		t.Fail()
	}
}

// balance puts two servers behind one address, chosen by the label's hash.
func balance(t *testing.T, n *nstest.Network) (address string) {
	const shared = "fd00:2:0:1::80"
	for i := range 2 {
		server := nstest.New(t)
		nstest.Veth(fmt.Sprint("s", i), n.Far, fmt.Sprintf("fd00:e:%d::1/64", i), server, fmt.Sprintf("fd00:e:%d::2/64", i))
		server.IP("address add %s/128 dev lo\nroute add default via fd00:e:%d::1", shared, i)
		l := server.Listen("tcp", "["+shared+"]:80")
		go func() {
			for c, err := l.Accept(); err == nil; c, err = l.Accept() {
				go func() { _, _ = io.Copy(c, c); c.Close() }()
			}
		}()
	}
	n.Far.IP("route add %s nexthop via fd00:e:0::2 nexthop via fd00:e:1::2", shared)
	n.Near.IP("route add %s nexthop via fd00:f:0::2 nexthop via fd00:f:1::2", shared)
	n.Far.IP("route add fd00:f::/32 via fd00:f:0::1")
	return "[" + shared + "]:80"
}

// survivors has connections echo messages through an outage, and counts those that live.
func survivors(t *testing.T, n *nstest.Network, d proxy.ContextDialer, address string) (alive int64) {
	n.Shape(nstest.AllPaths, nstest.Out, 100e6, 500*kB)
	ctx, cancel := context.WithDeadline(t.Context(), deadline())
	defer cancel()
	var started, lived atomic.Int64
	var healed atomic.Bool
	var g errgroup.Group
	for i := range busyConns {
		c, err := d.DialContext(ctx, "tcp", address)
		check(t, err)
		check(t, c.SetDeadline(deadline()))
		g.Go(func() error {
			defer c.Close()
			bytes := []int64{100, 300 * kB}[i%2]
			err := transfer(c, c, bytes)
			started.Add(1)
			for after := 0; after < 2 && err == nil; err = transfer(c, c, bytes) {
				if healed.Load() {
					after++
				}
			}
			if err == nil {
				lived.Add(1)
			} else {
				t.Logf("connection %d: %v", i, err)
			}
			return nil
		})
	}
	nstest.Eventually(t, "every connection to start", func() bool { return started.Load() == busyConns })
	n.BlackHole(nstest.AllPaths, nstest.Both)
	time.Sleep(700 * time.Millisecond) // the outage
	n.Heal()
	healed.Store(true)
	check(t, g.Wait())
	t.Logf("%d of %d connections lived", lived.Load(), busyConns)
	return lived.Load()
}

func TestALabelHashingBalancerCostsNoConnection(t *testing.T) {
	clients(t, func(t *testing.T, n *nstest.Network, d proxy.ContextDialer) {
		alive := survivors(t, n, d, balance(t, n))
		if _, ok := ours(d); ok && alive != busyConns {
			t.Fail()
		}
	})
	t.Run("through NAT", func(t *testing.T) {
		n := nstest.NewNetwork(t, 4)
		address := balance(t, n)
		n.Near.Start(nstest.Binary(t), "proxy", "--drain=0s", "--listen", socksAddr)
		n.Near.AwaitListener(1080)
		socks, err := proxy.SOCKS5("tcp", socksAddr, nil, forwarder{n.Near})
		check(t, err)
		if survivors(t, n, socks.(proxy.ContextDialer), address) != busyConns {
			t.Fail()
		}
	})
	t.Run("plb moves unchecked", func(t *testing.T) {
		n := nstest.NewNetwork(t, 4)
		if survivors(t, n, startProxy(t, n, "--path", "plb"), balance(t, n)) == busyConns {
			t.Error("the balancer does not hash labels")
		}
	})
}
