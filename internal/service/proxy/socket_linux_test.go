package proxy

import (
	"net"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/repath-net/repath/internal/pollset"
	"github.com/repath-net/repath/stack"
)

func TestALoopbackSocketBesideTheStackIsPolledAndNotPaced(t *testing.T) {
	s := New(Config{})
	defer s.Close()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer ln.Close()
	c, err := net.Dial("tcp", ln.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	if s.besideStack(c, c) != c {
		t.Error("two sockets of the kernel's are no longer spliced")
	}
	c = s.besideStack(c, new(stack.Conn))
	defer c.Close()
	var controller string
	onSocket(c, func(fd int) { controller, _ = unix.GetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION) })
	if _, polled := c.(*pollset.Socket); !polled || controller != "reno" {
		t.Errorf("it is a %T, with the controller %q", c, controller)
	}
}
