package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	sinkPort = 7000 + iota
	sourcePort
	echoPort
	controlPort // answers each byte with the sink's tally
	programPort // nginx's or redis's
	firstHolderPort
)

const (
	messageLen = 150

	// idlePerHolder stays under common limits on descriptors and ephemeral ports.
	idlePerHolder = 15_000
)

// scratch is what all of a process's bulk connections read into or write from.
// Its contents do not matter, and one for each would measure the cache.
var scratch [128 << 10]byte

// meter counts what each of many connections has received.
type meter struct {
	mu     sync.Mutex
	counts []*atomic.Int64
}

type tally struct {
	At    time.Duration // since the process began
	Bytes []int64
}

var began = time.Now()

// drain reads c to its end.
func (m *meter) drain(c net.Conn) error {
	count := new(atomic.Int64)
	m.mu.Lock()
	m.counts = append(m.counts, count)
	m.mu.Unlock()
	for {
		n, err := c.Read(scratch[:])
		count.Add(int64(n))
		if err != nil {
			return err
		}
	}
}

func (m *meter) tally() tally {
	m.mu.Lock()
	defer m.mu.Unlock()
	t := tally{time.Since(began), make([]int64, len(m.counts))}
	for i, count := range m.counts {
		t.Bytes[i] = count.Load()
	}
	return t
}

func askTally(control net.Conn) (t tally, err error) {
	if _, err = control.Write([]byte{0}); err == nil {
		err = json.NewDecoder(control).Decode(&t)
	}
	return t, err
}

func pour(c net.Conn) error {
	for {
		if _, err := c.Write(scratch[:]); err != nil {
			return err
		}
	}
}

func listen(port int) net.Listener {
	config := net.ListenConfig{KeepAlive: -1}
	config.SetMultipathTCP(false)
	return must(config.Listen(context.Background(), "tcp", fmt.Sprint(":", port)))
}

func accept(l net.Listener, handle func(net.Conn) error) {
	for {
		c := must(l.Accept())
		go func() {
			defer c.Close()
			_ = handle(c) // ends when the client does
		}()
	}
}

// useController sets a socket's congestion controller, unless name is empty.
func useController(c net.Conn, name string) {
	if name != "" {
		check(must(c.(*net.TCPConn).SyscallConn()).Control(func(fd uintptr) {
			check(unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, name))
		}))
	}
}

func serve(sender string) {
	var sink meter
	go accept(listen(sinkPort), sink.drain)
	go accept(listen(sourcePort), func(c net.Conn) error {
		useController(c, sender)
		// A byte starts it, so that all connections are open before any is busy.
		if _, err := c.Read(make([]byte, 1)); err != nil {
			return err
		}
		return pour(c)
	})
	go accept(listen(echoPort), func(c net.Conn) (err error) {
		for message := make([]byte, messageLen); err == nil; {
			if _, err = io.ReadFull(c, message); err == nil {
				_, err = c.Write(message)
			}
		}
		return err
	})
	accept(listen(controlPort), func(c net.Conn) (err error) {
		for err == nil {
			if _, err = c.Read(make([]byte, 1)); err == nil {
				err = json.NewEncoder(c).Encode(sink.tally())
			}
		}
		return err
	})
}

// hold echoes one message on each connection, and then keeps it open.
func hold(l net.Listener) {
	var held sync.Map
	for {
		c := must(l.Accept())
		held.Store(c, nil)
		go func() {
			message := make([]byte, messageLen)
			must(io.ReadFull(c, message))
			must(c.Write(message))
		}()
	}
}
