package hoststack_test

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/repath-net/repath/internal/test/nstest"
)

const (
	ordinaryUser = "65534"
	serviceUser  = "61234"
)

// asUser returns the arguments with which unshare runs repath as a user. Within it,
// /dev/net/tun has a given mode.
func (s *site) asUser(user, tunMode string, args ...string) []string {
	binary := filepath.Join(s.dir, "repath")
	if _, err := os.Stat(binary); err != nil {
		s.host.Run("cp", s.binary, binary)
		s.host.Run("chmod", "-R", "a+rX", filepath.Dir(s.dir))
	}
	setpriv := []string{"setpriv", "--reuid", user, "--regid", user, "--clear-groups"}
	if user == serviceUser { // as the packaged unit has it
		setpriv = append(setpriv, "--inh-caps=+net_admin", "--ambient-caps=+net_admin")
	}
	const script = `mount -t tmpfs none /dev/net; mknod -m "$0" /dev/net/tun c 10 200; cd /; exec "$@"`
	return s.command(append(append(append([]string{"sh", "-ec", script, tunMode}, setpriv...), binary), args...)...)
}

func (s *site) startService(args ...string) *nstest.Process {
	p := s.host.Start("unshare", s.asUser(serviceUser, "666", append([]string{"proxy", "--drain=5s"}, args...)...)...)
	p.AwaitOutput("listening")
	return p
}

// runner gives the arguments with which unshare does "repath run".
type runner func(args ...string) []string

// inEachWay runs test as root, as a user through the service, and as a user with a device.
func inEachWay(t *testing.T, test func(*site, runner), tools ...string) {
	t.Parallel()
	tools = append(tools, "setpriv", "python3")
	t.Run("root", func(t *testing.T) {
		s := newSite(t, tools...)
		test(s, func(args ...string) []string { return s.command(append([]string{s.binary, "run"}, args...)...) })
	})
	t.Run("service", func(t *testing.T) {
		s := newSite(t, tools...)
		s.startService()
		test(s, func(args ...string) []string {
			return s.asUser(ordinaryUser, "600", append([]string{"run"}, args...)...)
		})
	})
	t.Run("device", func(t *testing.T) {
		s := newSite(t, tools...)
		s.host.Forward()
		s.host.IP("tuntap add rp0 mode tun user %s\nlink set rp0 up\nroute add fd00:1::9 dev rp0\nroute add 198.18.1.9 dev rp0", ordinaryUser)
		s.Near.IP("route add fd00:1::9 via fd00:1::2\nroute add 198.18.1.9 via 198.18.1.2")
		test(s, func(args ...string) []string {
			return s.asUser(ordinaryUser, "666", append([]string{"run", "--tun=rp0", "--addr=fd00:1::9", "--addr=198.18.1.9"}, args...)...)
		})
	})
}

func (s *site) shell(run runner, script string) string {
	s.t.Helper()
	return s.host.Run("unshare", run("--", "sh", "-ec", script)...)
}

// python runs a script once for each family, with "server" and a UDP socket "u".
func (s *site) python(run runner, script string) string {
	s.t.Helper()
	return s.host.Run("unshare", run("--", "/usr/bin/python3", "-c", `import socket, errno
for family, server in (socket.AF_INET6, "fd00:2::2"), (socket.AF_INET, "198.18.2.2"):
  u = socket.socket(family, socket.SOCK_DGRAM); u.settimeout(50)
  `+strings.ReplaceAll(script, "\n", "\n  "))...)
}

// answerUDP has answer called for each datagram to a port of the server.
func (s *site) answerUDP(port int, answer func(socket net.PacketConn, b []byte, from *net.UDPAddr)) {
	socket := s.Server.ListenPacket("udp", fmt.Sprint("[::]:", port))
	go func() {
		for b := make([]byte, 1<<16); ; {
			n, from, err := socket.ReadFrom(b)
			if err != nil {
				return
			}
			answer(socket, b[:n], from.(*net.UDPAddr))
		}
	}()
}

func TestRunPingTracerouteAndTFTP(t *testing.T) {
	inEachWay(t, func(s *site, run runner) {
		for _, ns := range []*nstest.NS{s.Near, s.Far, s.Server} {
			ns.Sysctl("net.ipv4.icmp_ratemask", "0")
			ns.Sysctl("net.ipv6.icmp.ratelimit", "0")
		}
		// Each hop has a traceroute of its own. Linux queues an ICMP error before it sets
		// the socket's pending error, and traceroute loses its next probes on that socket
		// if it reads the queue in between.
		const probes = `for host in fd00:2::2 198.18.2.2; do
				for size in 56 5000; do ping -n -c1 -W50 -s $size $host | grep -o '.* bytes from .* ttl=[0-9]*'; done
				ping -n -c1 -W50 -t1 $host | grep -o 'From .*'
				for method in -U -I; do for hop in 1 2 3; do
					traceroute -n -q1 -w50 -f$hop -m$hop $method $host | awk 'NR > 1 { print $1, ($1 == 2 && $2 != "*" ? "far" : $2) }'
				done; done
			done`
		got := s.shell(run, probes)
		s.expect(got, "3 fd00:2::2")
		if want := s.host.Run("sh", "-ec", probes); got != want {
			s.t.Errorf("under run:\n%s\non the kernel:\n%s", got, want)
		}

		s.write("boot", string(file[:5000]))
		s.Server.Start("dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--port=0", "--enable-tftp", "--tftp-root="+s.dir).AwaitOutput("TFTP root")
		s.host.Run("chmod", "-R", "a+rX", filepath.Dir(s.dir))
		s.expect(s.shell(run, "for host in [fd00:2::2] 198.18.2.2; do curl -gsS -m 50 tftp://$host/boot | wc -c; done"), "5000\n5000\n")
	}, "ping", "traceroute", "dnsmasq")
}

// The script waits for the pending error, which Linux sets last, and only then reads the queue.
func TestRunAnswersEveryHopOnOnePingSocket(t *testing.T) {
	inEachWay(t, func(s *site, run runner) {
		for _, ns := range []*nstest.NS{s.Near, s.Far} {
			ns.Sysctl("net.ipv4.icmp_ratemask", "0")
			ns.Sysctl("net.ipv6.icmp.ratelimit", "0")
		}
		s.expect(s.python(run, `proto, level, recverr, hops, request = (58, 41, 25, 16, 128) if family == socket.AF_INET6 else (1, 0, 11, 2, 8)
p = socket.socket(family, socket.SOCK_DGRAM, proto); p.settimeout(50); p.setsockopt(level, recverr, 1)
for seq in range(6):
  p.setsockopt(level, hops, seq % 3 + 1); p.sendto(bytes([request, 0, 0, 0, 0, 0, 0, seq]), (server, 0))
  try: print("reply", p.recv(99)[7], end=" ")
  except OSError as e: print(errno.errorcode[e.errno], p.recvmsg(99, 256, socket.MSG_ERRQUEUE)[0][7], end=" ")`),
			strings.Repeat("EHOSTUNREACH 0 EHOSTUNREACH 1 reply 2 EHOSTUNREACH 3 EHOSTUNREACH 4 reply 5 ", 2))
	})
}

func TestRunKeepsOnePortAndPassesErrors(t *testing.T) {
	inEachWay(t, func(s *site, run runner) {
		for _, port := range []int{7001, 7002} {
			s.answerUDP(port, func(socket net.PacketConn, b []byte, from *net.UDPAddr) {
				_, _ = socket.WriteTo(fmt.Append(nil, len(b), " from ", from.Port), from)
			})
		}
		s.expect(s.python(run, `u.bind(("", 5000 + family))
for port, size in (7001, 1), (7002, 4000): u.sendto(bytes(size), (server, port)); print(u.recv(99).decode())
u.connect((server, 9)); u.send(b"")
try: u.recv(1)
except ConnectionRefusedError: print("refused")`), "1 from 5010\n4000 from 5010\nrefused\n1 from 5002\n4000 from 5002\nrefused\n")

		s.Far.IP("link set lan mtu 1300")
		s.expect(s.python(run, `u.connect((server, 7001)); u.send(bytes(1400))
try: u.recv(1)
except OSError as e: print(errno.errorcode[e.errno], u.getsockopt(*((41, 24) if family == socket.AF_INET6 else (0, 14))))
u.send(bytes(1400)); print(u.recv(99).split()[0].decode())`), "EMSGSIZE 1300\n1400\nEMSGSIZE 1300\n1400\n")
	})
}

func TestRunDeliversTheLastDatagrams(t *testing.T) {
	inEachWay(t, func(s *site, run runner) {
		const burst = 300
		arrived := make(chan int, 2*burst)
		socket := s.Server.ListenPacket("udp", "[::]:514").(*net.UDPConn)
		raw, _ := socket.SyscallConn()
		s.check(raw.Control(func(fd uintptr) {
			s.check(syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUFFORCE, 4<<20))
		}))
		s.host.Run("sh", "-ec", "ping -c1 fd00:2::2; ping -c1 198.18.2.2") // neighbours queue only a little
		go func() {
			for n, err := socket.Read(make([]byte, 1)); err == nil; n, err = socket.Read(make([]byte, 1)) {
				arrived <- n
			}
		}()
		s.python(run, fmt.Sprintf("for i in range(%d): u.sendto(b'x', (server, 514))\nif family == socket.AF_INET: import os; os._exit(0)", burst))
		nstest.Eventually(s.t, "every datagram", func() bool { return len(arrived) == 2*burst })
	}, "ping")
}

func TestRunPublishesPortsAndReachesLoopback(t *testing.T) {
	inEachWay(t, func(s *site, run runner) {
		s.serveWeb(s.host, "127.0.0.1:81")
		s.serveWeb(s.host, "127.0.0.1:82")
		statsd := s.host.ListenPacket("udp", "127.0.0.1:8125")
		s.check(statsd.SetDeadline(time.Now().Add(nstest.Timeout)))
		s.expect(s.host.Run("unshare", run("--host-port=81", "--host-port=8125/udp", "--", "bash", "-c",
			"for to in 127.0.0.1:81 [::1]:81 127.0.0.1:82 192.0.0.1:82; do curl -gs --noproxy '*' $to >/dev/null; echo $?; done; printf last >/dev/udp/127.0.0.1/8125")...), "0\n0\n7\n7\n")
		b := make([]byte, 99)
		n, _, err := statsd.ReadFrom(b)
		s.check(err)
		s.expect(string(b[:n]), "last")

		p := s.host.Start("unshare", run("--publish=8080=2080", "--publish=4433/udp", "--", "/usr/bin/python3", "-uc", `import select, socket
t = socket.create_server(("", 2080), family=socket.AF_INET6, dualstack_ipv6=True)
u = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM); u.bind(("", 4433)); print("ready")
while True:
  for ready in select.select([t, u], [], [])[0]:
    if ready is t: c, peer = t.accept(); c.send(peer[0].encode()); c.close()
    else: peer = u.recvfrom(9)[1]; u.sendto(peer[0].encode(), peer)`)...)
		p.AwaitOutput("ready")
		for _, c := range []struct {
			from       *nstest.NS
			host, seen string
		}{{s.Server, host6, "fd00:2::2"}, {s.Server, host4, server4}, {s.host, "127.0.0.1", "192.0.0.1"}, {s.host, "[::1]", "fd72:6570:6174:ffff::1"}} {
			got, err := io.ReadAll(s.tcp(c.from.DialContext(s.t.Context(), "tcp", c.host+":8080")))
			s.check(err)
			s.expect(string(got), c.seen)
			conn, err := c.from.DialContext(s.t.Context(), "udp", c.host+":4433")
			s.check(err)
			defer conn.Close()
			s.check(conn.SetDeadline(time.Now().Add(nstest.Timeout)))
			_, _ = conn.Write([]byte("who?"))
			n, err := conn.Read(b)
			s.check(err)
			s.expect(string(b[:n]), c.seen)
		}
		if s.t.Name() == "TestRunPublishesPortsAndReachesLoopback/root" && s.status().Totals.Opened != 2 {
			s.t.Errorf("the stack carried %+v", s.status().Totals)
		}
	})
}

func TestRunShowsTheProgramItsOwnInterfacesAndNoPrivilege(t *testing.T) {
	inEachWay(t, func(s *site, run runner) {
		got := s.shell(run, `ls /sys/class/net | xargs; ip -o link | awk -F': ' '{print $2}' | xargs; cat /sys/class/net/repath*/mtu; id -u; grep CapEff /proc/self/status`)
		lines := strings.Split(got, "\n")
		if lines[0] != lines[1] || lines[2] != "65520" || lines[3] != "0" && (lines[3] != ordinaryUser || lines[4] != "CapEff:\t0000000000000000") {
			s.t.Error(got)
		}
	})
}

func TestRunWithoutRootSaysWhatToAskFor(t *testing.T) {
	s := newSite(t, "setpriv")
	password := s.write("password", "sesame")
	expect := func(status int, want string, args ...string) {
		t.Helper()
		out, err := s.host.Try("unshare", s.asUser(ordinaryUser, "600", append([]string{"run"}, args...)...)...)
		s.expect(out, want)
		if exitStatus(err) != status {
			t.Errorf("%v: %v", args, err)
		}
	}
	expect(1, "systemctl enable --now repath", "true")
	s.startService("--password-file", password)
	expect(1, "$REPATH_PASSWORD", "true")
	expect(2, "--cc needs root", "--cc=reno", "true")
	expect(1, "only root may publish port 80", "--publish=80", "true")
	s.expect(s.host.Run("env", append([]string{"REPATH_PASSWORD=sesame", "unshare"}, s.asUser(ordinaryUser, "600", "run", "echo", "in")...)...), "in")
}

func TestRunFollowsTheServiceThroughARestartAndACrash(t *testing.T) {
	s := newSite(t, "setpriv")
	s.serveWeb(s.Server, ":80")
	service := s.startService()
	p := s.host.Start("unshare", s.asUser(ordinaryUser, "600", "run", "sh", "-c",
		"for step in 1 2 3; do until [ -e $0/go$step ] && curl -gs -m 5 --noproxy '*' "+server6+"; do sleep 0.05; done; echo \" step $step\"; done", s.dir)...)
	step := func(n int) {
		s.write(fmt.Sprint("go", n), "")
		p.AwaitOutput(fmt.Sprint(" step ", n))
	}
	step(1)
	next := s.startService()
	s.check(service.Wait())
	step(2)
	s.check(next.Kill())
	_ = next.Wait()
	s.startService()
	step(3)
	s.check(p.Wait())
}
