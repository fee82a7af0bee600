package main

import (
	"fmt"
	"slices"

	"github.com/repath-net/repath/cc"
)

// metric names a figure, with its unit.
type metric string

const (
	rate           metric = "Gbit/s"
	cpuPerGB       metric = "CPU s/GB, all processes"
	clientCPUPerGB metric = "CPU s/GB, the client"
	cpuPerTrip     metric = "CPU µs/trip, all"
	allocations    metric = "allocations/packet"
	median         metric = "p50 µs"
	tail           metric = "p99 µs"
	requestRate    metric = "thousand requests/s"
	longest        metric = "longest trip, ms"
	longestStatus  metric = "the same during status"
	longestScrape  metric = "the same during scrapes"
	connectRate    metric = "connections/s"
	heapPerConn    metric = "bytes/connection"
	fairness       metric = "Jain's index"
	wakeUps        metric = "wake-ups/s"
	gigabytes      metric = "GB in all" // with the warm-up, as CPU time is
	millionTrips   metric = "million trips in all"
)

type result map[metric]float64

type benchmark struct {
	name, about string
	workload    string
	metrics     []metric
	contenders  []contender
}

type contender struct {
	name  string
	setUp func(*sample)
	job   job
}

// variant returns c under a longer name, with a changed job.
func (c contender) variant(suffix string, change func(*job)) contender {
	c.name += "/" + suffix
	change(&c.job)
	return c
}

func changed(contenders []contender, change func(*job)) []contender {
	contenders = slices.Clone(contenders)
	for i := range contenders {
		change(&contenders[i].job)
	}
	return contenders
}

func benchmarks(o options) []benchmark {
	return slices.Concat(deployedBenchmarks(), deviceBenchmarks(o), reorderBenchmarks())
}

// microsocks takes a thread and two descriptors for each connection, and 10,000 exceed common limits.
const mostForMicrosocks = 256

// deployedBenchmarks have the server on another host, which a userspace stack
// reaches through its own host's forwarding and NAT.
func deployedBenchmarks() []benchmark {
	var (
		kernel  = contender{"kernel", (*sample).overVeth, job{Stack: "kernel"}}
		gvisor  = contender{"gvisor-offload", (*sample).behindNAT, job{Stack: "gvisor"}}
		library = contender{"library", (*sample).overVeth, job{Stack: "hosted"}}
		usual   = library.variant("no-bypass", func(j *job) { j.NoBypass = true })
		socks   = contender{"proxy", (*sample).behindProxy, job{Stack: "socks"}}
		relay   = contender{"microsocks", (*sample).behindMicrosocks, job{Stack: "socks"}}
		capture = contender{"capture", (*sample).behindCapture, job{Stack: "kernel"}}
		run     = contender{"run", (*sample).underRun, job{Stack: "kernel"}}

		all      = []contender{kernel, gvisor, library, usual, relay, socks, run}
		bulk     = []metric{rate, cpuPerGB}
		requests = []metric{requestRate, cpuPerTrip}
	)
	list := []benchmark{
		{"send", "one connection sends to another host", "send", bulk, all},
		{"receive", "one connection receives from another host", "receive", bulk, all},
		{"receive-cubic", "the same from a sender that runs CUBIC", "receive", bulk, changed(all, func(j *job) { j.Sender = "cubic" })},
	}
	for _, count := range []int{1, 16, 64, 256, 10_000} {
		contenders := changed(all, func(j *job) { j.Busy = count })
		if count > mostForMicrosocks {
			contenders = slices.DeleteFunc(contenders, func(c contender) bool { return c.name == relay.name })
		}
		list = append(list, benchmark{fmt.Sprint("requests-", count), "150 bytes there and back, on so many connections", "requests", requests, contenders})
	}
	kernel4, library4 := kernel, library
	kernel4.setUp, library4.setUp = (*sample).overFourPaths, (*sample).overFourPaths
	return append(list,
		benchmark{"wrk", "wrk asks nginx for a short page, on 64 connections", "wrk", requests, []contender{kernel, capture, run}},
		benchmark{"redis", "redis-benchmark sends GET, on 50 connections", "redis", requests, []contender{kernel, capture, run}},
		benchmark{"sprayed", "one connection sends over four paths of 2 Gbit/s", "send", bulk, []contender{kernel4, library4}})
}

// deviceBenchmarks have the server just behind the device, which leaves the
// stack's own cost.
func deviceBenchmarks(o options) []benchmark {
	var (
		kernel        = contender{"kernel", (*sample).overVeth, job{Stack: "kernel"}}
		gvisor        = contender{"gvisor", (*sample).overTUN, job{Stack: "gvisor", NoOffload: true}}
		gvisorOffload = contender{"gvisor-offload", (*sample).overTUN, job{Stack: "gvisor"}}
		repath        = contender{"repath", (*sample).overTUN, job{Stack: "repath"}}
		twoQueues     = contender{"repath/2queues", (*sample).overManyQueues, job{Stack: "repath", Queues: 2}}
		shortQueue    = contender{"repath/queue500", (*sample).overShortQueue, job{Stack: "repath"}}

		stacks = []contender{kernel, gvisor, gvisorOffload, repath}
		bulk   = []metric{rate, cpuPerGB, allocations}
		many   = func(j *job) { j.Busy = o.busy }
		idle   = func(j *job) { j.Idle = o.idle / 20 }
	)
	policies := []contender{repath.variant("fixed", func(j *job) { j.Path = "fixed" }), repath}
	controllers := []contender{gvisorOffload}
	for _, name := range cc.Names() {
		controllers = append(controllers, repath.variant(name, func(j *job) { j.Controller = name }))
	}
	list := []benchmark{
		{"device-send", "one connection sends", "send", bulk, stacks},
		{"device-receive", "one connection receives", "receive", bulk, stacks},
		{"rtt", "150 bytes there and back", "rtt", []metric{median, tail, cpuPerTrip, allocations},
			[]contender{gvisorOffload, gvisor, kernel, repath}},
		{"queues", "requests on 256 connections, with one queue and with two", "requests", []metric{requestRate, cpuPerTrip},
			changed([]contender{repath, twoQueues}, func(j *job) { j.Busy = 256 })},
		{"connect", "connect, echo 150 bytes and close, one at a time", "connect", []metric{connectRate},
			[]contender{gvisorOffload, gvisor, kernel, repath}},
		{"idle-heap", "heap and stacks for connections that have echoed once", "heap", []metric{heapPerConn},
			[]contender{gvisorOffload.variant("idle", idle), repath.variant("idle", idle)}},
		{"idle-wake-ups", "context switches with 100 idle connections; the kernel's row is the cost of asking", "wake-ups", []metric{wakeUps}, stacks},
		{"controllers", "one connection sends, under each controller", "send", []metric{rate, cpuPerGB}, controllers},
		{"policy-send", "one connection sends on one path, with a fixed label and by default", "send", []metric{rate, cpuPerGB}, policies},
		{"policy-rtt", "the same for round trips", "rtt", []metric{median, cpuPerTrip}, policies},
		{"beside-idle", "one connection sends, alone and beside idle ones", "send", []metric{rate},
			[]contender{repath, repath.variant(fmt.Sprint(o.idle), func(j *job) { j.Idle = o.idle })}},
		{"million", "round trips beside idle connections, while status and metrics are read", "watched", []metric{longest, longestStatus, longestScrape, heapPerConn},
			[]contender{{"repath", (*sample).besideHolder, job{Stack: "hosted", Held: o.held}}}},
	}
	for _, way := range []string{"send", "receive"} {
		count := fmt.Sprint(o.busy)
		list = append(list,
			benchmark{"busy-" + way, "many connections " + way + " at once", way, []metric{rate, fairness, cpuPerGB},
				[]contender{repath, repath.variant(count, many), twoQueues.variant(count, many), shortQueue.variant(count, many), kernel, kernel.variant(count, many)}},
			benchmark{"no-offload-" + way, "one connection " + way + "s on a device without offloads", way, bulk,
				[]contender{gvisor, repath.variant("plain", func(j *job) { j.NoOffload = true })}},
			benchmark{"proxy-" + way, "one connection " + way + "s through a SOCKS5 proxy", way, []metric{rate, cpuPerGB}, []contender{
				{"microsocks", (*sample).behindMicrosocks, job{Stack: "socks"}},
				{"repath", (*sample).behindProxy, job{Stack: "socks"}},
			}})
		for _, guestMTU := range []int{1500, 65520} {
			guest := job{Stack: "kernel", GuestMTU: guestMTU}
			list = append(list, benchmark{
				fmt.Sprintf("run-%d-%s", guestMTU, way), "a program in a namespace with that MTU " + way + "s, over IPv4", way,
				[]metric{rate, cpuPerGB}, []contender{
					{"pasta", (*sample).underPasta, guest},
					{"slirp4netns", (*sample).underSlirp, guest},
					{"repath", (*sample).underRunAsGuest, guest},
				}})
		}
	}
	return list
}
