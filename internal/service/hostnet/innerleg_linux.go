package hostnet

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// servedPort is a server's port, and the port that our sockets reach it from.
type servedPort struct {
	number, source uint16
	reservation    int // a socket that is bound to source
}

// examplePorts stands in for the ports that the kernel would pick.
func examplePorts(numbers []uint16) (ports []servedPort) {
	for i, number := range numbers {
		ports = append(ports, servedPort{number: number, source: uint16(49152 + i)})
	}
	return ports
}

func (s *server) reserved() []servedPort {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.ports
}

func (s *server) find(number uint16) (servedPort, bool) {
	ports := s.reserved()
	if i := slices.IndexFunc(ports, func(p servedPort) bool { return p.number == number }); i >= 0 {
		return ports[i], true
	}
	return servedPort{}, false
}

func (s *server) reservePorts(numbers []uint16) error {
	for _, number := range numbers {
		if _, ok := s.find(number); ok {
			continue
		}
		port, err := reservePort(number)
		if err != nil {
			return fmt.Errorf("--serve %d: reserve a port: %w", number, err)
		}
		s.mu.Lock()
		s.ports = append(s.ports, port)
		s.mu.Unlock()
	}
	return nil
}

func reservePort(number uint16) (servedPort, error) {
	var wildcard unix.Sockaddr = new(unix.SockaddrInet6)
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if errors.Is(err, unix.EAFNOSUPPORT) {
		wildcard = new(unix.SockaddrInet4)
		fd, err = unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	}
	if err != nil {
		return servedPort{}, err
	}
	_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0) // fails for IPv4
	if err := errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1), unix.Bind(fd, wildcard)); err != nil {
		return servedPort{}, errors.Join(err, unix.Close(fd))
	}
	port := servedPort{number: number, reservation: fd}
	bound, err := unix.Getsockname(fd)
	switch bound := bound.(type) {
	case *unix.SockaddrInet6:
		port.source = uint16(bound.Port)
	case *unix.SockaddrInet4:
		port.source = uint16(bound.Port)
	default:
		err = errors.Join(err, unix.Close(fd))
	}
	return port, err
}

func (s *server) releasePorts() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, port := range s.ports {
		_ = unix.Close(port.reservation)
	}
	s.ports = nil
}

// DialServer connects to a served port in the name of a client of the serve
// device. The server sees the client's address and port.
//
// Binding the client's port would take that port from all of the host's programs.
// So every socket binds one reserved port and connects to the client's, and the
// table puts the two right.
func (u *Attachment) DialServer(ctx context.Context, client, to netip.AddrPort) (net.Conn, error) {
	var port servedPort
	s, served := u.host.serve.Load(), false
	if s != nil {
		port, served = s.find(to.Port())
	}
	if !served {
		return nil, fmt.Errorf("port %d is not served: %w", to.Port(), syscall.ECONNREFUSED)
	}
	dialer := net.Dialer{KeepAlive: -1, Control: s.impersonate}
	from, target := netip.AddrPortFrom(client.Addr(), port.source), netip.AddrPortFrom(to.Addr(), client.Port())
	for pause := time.Millisecond; ; pause = min(2*pause, time.Second) {
		conn, err := dialer.DialTCP(ctx, "tcp", from, target)
		if err == nil {
			return conn, nil
		}
		// The client's last connection from this port may be closing still, and
		// descriptors come back as others close.
		if !errors.Is(err, unix.EADDRNOTAVAIL) && !errors.Is(err, unix.EMFILE) {
			return nil, err
		}
		select {
		case <-ctx.Done():
			return nil, err
		case <-time.After(pause):
		}
	}
}

func (s *server) impersonate(_, _ string, socket syscall.RawConn) error {
	var failure error
	err := socket.Control(func(fd uintptr) {
		_ = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno") // on loopback, pacing only costs timers
		failure = errors.Join(
			unix.SetsockoptInt(int(fd), unix.SOL_IP, unix.IP_TRANSPARENT, 1), // it covers IPv6 too
			unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_MARK, int(s.mark)),
			unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEADDR, 1))
	})
	return errors.Join(err, os.NewSyscallError("setsockopt", failure))
}
