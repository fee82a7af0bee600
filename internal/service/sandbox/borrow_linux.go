package sandbox

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// ErrNoLender means that no proxy is running in this network namespace.
var ErrNoLender = errors.New("no repath proxy is running")

// BorrowedDevice is a device that a running proxy carries.
type BorrowedDevice struct {
	box     *Sandbox
	request Request
	lender  channel
	network Network

	stop context.CancelFunc
	done chan struct{}
}

// HasLender reports whether Borrow has a proxy to ask.
func HasLender() bool {
	lender, err := dialLender()
	if err == nil {
		_ = lender.Close()
	}
	return err == nil
}

// Borrow connects the program through a running proxy. When that one leaves or dies, the
// program moves to the next.
func (b *Sandbox) Borrow(ctx context.Context, r Request) (*BorrowedDevice, error) {
	d := &BorrowedDevice{box: b, request: r, done: make(chan struct{})}
	if err := d.move(ctx); err != nil {
		return nil, err
	}
	ctx, d.stop = context.WithCancel(context.WithoutCancel(ctx))
	go d.follow(ctx)
	return d, nil
}

// move leaves the old proxy only once the new one has the program.
func (d *BorrowedDevice) move(ctx context.Context) error {
	next, err := dialLender()
	if err != nil {
		return err
	}
	_ = next.SetDeadline(time.Now().Add(requestTime))
	var answer offer
	_ = next.send(d.request, d.box.namespace) // a refusal may come first
	if _, err = next.receive(&answer); errors.Is(err, unix.ECONNRESET) {
		_, err = next.receive(&answer)
	}
	switch {
	case err != nil || answer.Failure == nil && (answer.Network == nil || len(answer.Network.Gateways()) == 0):
		err = errors.Join(errors.New("the running proxy does not answer"), err)
	case answer.Failure != nil:
		err = fmt.Errorf("the running proxy cannot carry the program: %w", answer.Failure)
	default:
		err = d.box.Connect(ctx, *answer.Network)
	}
	if err != nil {
		_ = next.Close()
		return err
	}
	_ = next.SetDeadline(time.Time{})
	if d.lender.UnixConn != nil {
		_ = d.lender.Close()
	}
	d.lender, d.network = next, *answer.Network
	return nil
}

func (d *BorrowedDevice) follow(ctx context.Context) {
	defer close(d.done)
	for ctx.Err() == nil {
		lender := d.lender
		stop := context.AfterFunc(ctx, func() { _ = lender.SetReadDeadline(time.Unix(1, 0)) })
		_, _ = lender.receive(new(offer))
		stop()
		for attempts := 1; ctx.Err() == nil; attempts++ {
			err := d.move(ctx)
			if err == nil {
				break
			}
			const attemptsBeforeWarning = 20
			if attempts == attemptsBeforeWarning {
				d.box.logger.Warn("the program has no network until a proxy runs again", "error", err)
			}
			select {
			case <-ctx.Done():
			case <-time.After(min(time.Duration(attempts)*10*time.Millisecond, time.Second)):
			}
		}
	}
}

// Return gives the device back, once the program's last datagrams have left or ctx has
// ended. The proxy finishes its connections.
func (d *BorrowedDevice) Return(ctx context.Context) {
	d.stop()
	<-d.done
	d.box.Flush(ctx, d.network)
	_ = d.lender.Close()
}

func dialLender() (channel, error) {
	table, _ := os.ReadFile("/proc/thread-self/net/unix")
	names := slices.DeleteFunc(strings.Fields(string(table)), func(word string) bool { return !strings.HasPrefix(word, lenderPrefix) })
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		conn, err := net.DialUnix("unixpacket", nil, &net.UnixAddr{Name: name})
		if err != nil {
			continue
		}
		if peer, err := (channel{conn}).peer(); err == nil && isTrusted(peer) {
			return channel{conn}, nil
		}
		_ = conn.Close()
	}
	return channel{}, ErrNoLender
}

// isTrusted keeps a program's traffic from other users, any of whom can take an abstract
// name. A lender is root, this user, or a service that was granted CAP_NET_ADMIN here.
func isTrusted(peer *unix.Ucred) bool {
	if peer.Uid == 0 || int(peer.Uid) == os.Geteuid() {
		return true
	}
	// A program can gain other capabilities by executing a file, but not ambient ones.
	ambient, _ := strconv.ParseUint(statusField(int(peer.Pid), "CapAmb"), 16, 64)
	users := strings.Fields(statusField(int(peer.Pid), "Uid"))
	theirs, _ := os.ReadFile(fmt.Sprintf("/proc/%d/uid_map", peer.Pid))
	ours, _ := os.ReadFile("/proc/self/uid_map")
	return ambient&(1<<unix.CAP_NET_ADMIN) != 0 && string(theirs) == string(ours) && slices.Contains(users, strconv.Itoa(int(peer.Uid)))
}
