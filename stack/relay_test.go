package stack

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// choosy takes a random part of what it is offered without waiting.
type choosy struct {
	bytes.Buffer
	random         *rand.Rand
	eager, patient int
}

func (c *choosy) WriteNow(buffers [][]byte) int {
	all := bytes.Join(buffers, nil)
	n, _ := c.Write(all[:min(c.random.IntN(2*len(all)), len(all))])
	c.eager += n
	return n
}

func (c *choosy) WriteBuffers(buffers *net.Buffers) (int64, error) {
	n, err := buffers.WriteTo(&c.Buffer)
	c.patient += int(n)
	return n, err
}

// dribble writes data in pieces of all sizes, with pauses, and closes.
func dribble(c net.Conn, data []byte) {
	defer c.Close()
	for random := rand.New(rand.NewPCG(3, 4)); len(data) > 0; time.Sleep(time.Duration(random.IntN(3)) * time.Millisecond) {
		n, _ := c.Write(data[:min(1<<random.IntN(19), len(data))])
		data = data[n:]
	}
}

func noise(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

func TestRelayKeepsOrderWhoeverWrites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, connect := polled(t)
		near, far := connect()
		data, w := noise(4<<20), &choosy{random: rand.New(rand.NewPCG(1, 2))}
		go dribble(far, data)
		n, err := near.(*Conn).WriteTo(w)
		if err != nil || int(n) != len(data) || !bytes.Equal(w.Bytes(), data) {
			t.Errorf("%d of %d bytes, intact: %t, error %v", n, len(data), bytes.Equal(w.Bytes(), data), err)
		}
		if w.eager == 0 || w.patient == 0 {
			t.Errorf("%d bytes were passed on at once, and %d by the caller", w.eager, w.patient)
		}
	})
}

// checkRelay sends from source to sink, through a copy from in to out.
func checkRelay(t *testing.T, all *sync.WaitGroup, source, in, out, sink net.Conn) {
	t.Helper()
	data := noise(8 << 20)
	all.Go(func() { dribble(source, data) })
	all.Go(func() {
		defer out.Close()
		if n, err := io.Copy(out, in); err != nil || int(n) != len(data) {
			t.Errorf("relayed %d bytes, error %v", n, err)
		}
	})
	all.Go(func() {
		time.Sleep(200 * time.Millisecond) // the window shuts
		if got, err := io.ReadAll(sink); err != nil || !bytes.Equal(got, data) {
			t.Errorf("read %d bytes that differ, error %v", len(got), err)
		}
	})
}

func TestRelaysBetweenConnectionsSurviveASlowReader(t *testing.T) {
	_, connect := polled(t)
	_, connectOther := polled(t)
	var all sync.WaitGroup
	for _, connectOut := range []func() (near, far net.Conn){connect, connect, connectOther, connectOther} {
		in, source := connect()
		out, sink := connectOut()
		checkRelay(t, &all, source, in, out, sink)
	}
	all.Wait()
}

// checkRequests relays between two sides. Its pauses have the polling of both begin and end often.
func checkRequests(t *testing.T, inner, outer func() (near, far net.Conn)) {
	t.Helper()
	var all sync.WaitGroup
	for range 20 {
		in, client := inner()
		out, server := outer()
		for _, pair := range [][2]net.Conn{{out, in}, {in, out}, {server, server}} {
			go func() { _, _ = io.Copy(pair[0], pair[1]) }()
		}
		all.Go(func() {
			_ = client.SetDeadline(time.Now().Add(time.Minute))
			for i, answer := byte(1), []byte{0}; i != 0; i++ {
				if i%16 == 0 {
					time.Sleep(2 * time.Millisecond)
				}
				_, _ = client.Write([]byte{i})
				if _, err := client.Read(answer); err != nil || answer[0] != i {
					t.Errorf("request %d got %d, error %v", i, answer[0], err)
					return
				}
			}
		})
	}
	all.Wait()
}

func TestRequestsThroughTwoStacksAreAnswered(t *testing.T) {
	for _, processors := range []int{2, ampleProcessors} {
		_, inner := polled(t)
		_, outer := polled(t)
		was := runtime.GOMAXPROCS(processors)
		checkRequests(t, inner, outer)
		runtime.GOMAXPROCS(was)
	}
}

func TestRelayMeetsDeadlines(t *testing.T) {
	for name, expire := range map[string]func(in, out net.Conn){
		"read":  func(in, _ net.Conn) { _ = in.SetReadDeadline(time.Now()) },
		"write": func(_, out net.Conn) { _ = out.SetWriteDeadline(time.Now()) },
	} {
		synctest.Test(t, func(t *testing.T) {
			_, connect := polled(t)
			in, source := connect()
			out, _ := connect()
			go func() {
				_, _ = source.Write([]byte("first"))
				time.Sleep(time.Second)
				expire(in, out)
				_, _ = source.Write([]byte("second"))
			}()
			if n, err := io.Copy(out, in); n != int64(len("first")) || !errors.Is(err, os.ErrDeadlineExceeded) {
				t.Errorf("%s: %d bytes, error %v", name, n, err)
			}
		})
	}
}

func TestTheLastRunnableCallerFlushes(t *testing.T) {
	var r runnable
	var first, second sleepers
	if r.takesFlush() {
		t.Error("a flush was left to nobody")
	}
	r.onWake(&first)
	r.onWake(&first)
	r.onWake(&second)
	for n := range mostDeferred + 2 {
		if r.takesFlush() == (n == mostDeferred) {
			t.Errorf("flush %d went the wrong way", n)
		}
	}
	if r.onResume(&first) || !r.onResume(&second) || r.any() {
		t.Error("the second should flush, and only it")
	}
}
