package tunneld

import (
	"net/netip"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/repath-net/repath/internal/fdwait"
)

const sourcePorts = 64

// sockets are the tunnel's port and its source ports. Any of them may be written
// and read: a peer answers to a source port when we are behind a NAT.
//
// They have an epoll set of their own, since Go's poller takes a queued ICMP
// error for a broken socket.
type sockets struct {
	byPort  map[uint16]int
	port    uint16
	sources []uint16
	addr    netip.Addr

	epollFD int
	epoll   *os.File
	poller  syscall.RawConn
}

// openSockets binds to at, whose address may be the zero Addr for all of both families.
func openSockets(at netip.AddrPort, offload bool) (*sockets, error) {
	if !at.Addr().IsValid() {
		s, err := openSockets(netip.AddrPortFrom(netip.IPv6Unspecified(), at.Port()), offload)
		if err == nil {
			return s, nil
		}
		at = netip.AddrPortFrom(netip.IPv4Unspecified(), at.Port()) // the host may have no IPv6
	}
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	_ = unix.SetNonblock(epoll, true) // has NewFile add it to the poller; the descriptor is good
	s := &sockets{byPort: map[uint16]int{}, addr: at.Addr(), epollFD: epoll, epoll: os.NewFile(uintptr(epoll), "epoll")}
	s.poller, _ = s.epoll.SyscallConn() // fails only for a nil file

	options := socketOptions(offload)
	s.port, err = s.add(at, append(options, option{unix.IPPROTO_IP, unix.IP_PKTINFO, 1}, option{unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1}))
	for err == nil && len(s.sources) < sourcePorts {
		var port uint16
		port, err = s.add(netip.AddrPortFrom(at.Addr(), 0), options)
		s.sources = append(s.sources, port)
	}
	if err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func socketOptions(offload bool) []option {
	options := []option{
		{unix.SOL_SOCKET, unix.SO_SNDBUF, socketBuffer},
		{unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer},
		{unix.SOL_SOCKET, unix.SO_RCVBUF, socketBuffer},
		{unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer},
		{unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1},
		{unix.IPPROTO_IP, unix.IP_RECVTOS, 1},
		{unix.IPPROTO_IP, unix.IP_RECVTTL, 1},
		{unix.IPPROTO_IP, unix.IP_RECVERR, 1},
		{unix.IPPROTO_IPV6, unix.IPV6_RECVTCLASS, 1},
		{unix.IPPROTO_IPV6, unix.IPV6_RECVHOPLIMIT, 1},
		{unix.IPPROTO_IPV6, unix.IPV6_RECVERR, 1},
		// Never fragment: the tunnel hears of a smaller MTU and tells the inner sender.
		{unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_PROBE},
		{unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_PROBE},
	}
	if offload {
		options = append(options, option{unix.IPPROTO_UDP, unix.UDP_GRO, 1})
	}
	return options
}

func (s *sockets) add(at netip.AddrPort, options []option) (uint16, error) {
	fd, port, err := openUDP(at, options)
	if err != nil {
		return 0, err
	}
	s.byPort[port] = fd
	event := unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd), Pad: int32(port)}
	return port, os.NewSyscallError("epoll_ctl", unix.EpollCtl(s.epollFD, unix.EPOLL_CTL_ADD, fd, &event))
}

// setMark gives outer packets a firewall mark.
func (s *sockets) setMark(mark int) {
	for _, fd := range s.byPort {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, mark) // without the privilege, the rule that needs it fails too
	}
}

// ready fills events with the sockets that have datagrams or errors.
func (s *sockets) ready(events []unix.EpollEvent) []unix.EpollEvent {
	return fdwait.Ready(s.epollFD, events)
}

// wait returns when a socket is ready, or with an error after interrupt.
func (s *sockets) wait() error {
	return s.poller.Read(func(uintptr) bool {
		var event [1]unix.EpollEvent
		return len(s.ready(event[:])) > 0
	})
}

func (s *sockets) interrupt() { _ = s.epoll.SetReadDeadline(time.Unix(0, 1)) }

// close must wait until nobody uses the sockets, whose numbers may be given out again.
func (s *sockets) close() {
	_ = s.epoll.Close()
	for _, fd := range s.byPort {
		_ = unix.Close(fd)
	}
}
