package tunneld_test

import (
	"crypto/ecdh"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/repath-net/repath/internal/test/nstest"
)

// BenchmarkUnequalPaths runs one encrypted flow over four paths that drop.
func BenchmarkUnequalPaths(b *testing.B) {
	const sum = 160 + 120 + 80 + 40
	for _, c := range []struct{ family, cc string }{{"IPv4", "cubic"}, {"IPv6", "cubic"}, {"IPv4", "bbr"}} {
		b.Run(c.family+"/"+c.cc, func(b *testing.B) {
			d := newDiamond(b, 4)
			d.shape(160, 120, 80, 40)
			d.startKeyed(b, c.family)
			var rates float64
			for b.Loop() {
				rates += iperf(b, d.near, d.far, far4, "--time", "5", "--congestion", c.cc)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(rates/float64(b.N), "Mbit/s")
			b.ReportMetric(rates/float64(b.N)/sum, "of-sum")
		})
	}
}

// BenchmarkBadPath runs one encrypted flow over four paths of 100 Mbit/s, of which one is bad.
func BenchmarkBadPath(b *testing.B) {
	for _, cc := range []string{"cubic", "bbr"} {
		for _, percent := range []int{100, 5, 1} {
			b.Run(fmt.Sprintf("%s/loses %d%%", cc, percent), func(b *testing.B) {
				d := newDiamond(b, 4)
				d.shape(100, 100, 100, 100)
				d.lose(3, percent)
				d.startKeyed(b, "IPv4")
				var rates float64
				for b.Loop() {
					rates += iperf(b, d.near, d.far, far4, "--time", "5", "--congestion", cc)
				}
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(rates/float64(b.N), "Mbit/s")
			})
		}
	}
}

// BenchmarkOpenPath runs one flow over a veth pair: directly, through the tunnel
// without and with keys, and through wireguard-go, in turn.
func BenchmarkOpenPath(b *testing.B) {
	nstest.Need(b, "wireguard", "wg") // from "go install golang.zx2c4.com/wireguard@latest"; Debian's has no offloads
	near, far := cable(b)
	startEnd(b, near, 1, "198.18.1.2")
	startEnd(b, far, 2, "198.18.1.1")
	startWireGuard(b, "wireguard", [2]*nstest.NS{near, far}, [2]string{"198.18.1.1", "198.18.1.2"}, 1420)
	keyedNear, keyedFar := cable(b)
	startKeyed(b, keyedNear, keyedFar, "198.18.1.1", "198.18.1.2")
	var direct, plain, keyed, wireguard float64
	for b.Loop() {
		direct += iperf(b, near, far, "198.18.1.2", "--time", "2")
		plain += iperf(b, near, far, far4, "--time", "2")
		keyed += iperf(b, keyedNear, keyedFar, far4, "--time", "2")
		wireguard += iperf(b, near, far, wireGuardFar, "--time", "2")
	}
	b.ReportMetric(0, "ns/op")
	for name, sum := range map[string]float64{"direct": direct, "plain": plain, "keyed": keyed, "wireguard-go": wireguard} {
		b.ReportMetric(sum/1000/float64(b.N), name+"-Gbit/s")
	}
	b.ReportMetric(plain/direct, "plain/direct")
	b.ReportMetric(keyed/wireguard, "keyed/wireguard-go")
}

const wireGuardFar = "198.18.8.2"

// startWireGuard joins two hosts, which reach each other at addrs.
func startWireGuard(t testing.TB, program string, hosts [2]*nstest.NS, addrs [2]string, mtu int) {
	var keys [2]*ecdh.PrivateKey
	for i := range keys {
		keys[i], _ = ecdh.X25519().GenerateKey(rand.Reader) // it cannot fail
	}
	for i, ns := range hosts {
		// The port is below the ephemeral ones, of which the daemon holds some.
		// The control socket is a file named after the device, which all namespaces share.
		device, file := fmt.Sprintf("wg%d-%d", i, os.Getpid()), filepath.Join(t.TempDir(), "wg.conf")
		config := fmt.Sprintf("[Interface]\nPrivateKey=%s\nListenPort=7400\n[Peer]\nPublicKey=%s\nAllowedIPs=198.18.8.0/24\nEndpoint=%s:7400\n",
			base64.StdEncoding.EncodeToString(keys[i].Bytes()), base64.StdEncoding.EncodeToString(keys[1-i].PublicKey().Bytes()), addrs[1-i])
		if err := os.WriteFile(file, []byte(config), 0o600); err != nil {
			t.Fatal(err)
		}
		ns.Start(program, "--foreground", device)
		// wg deletes a control socket that is bound and does not listen yet, so it must not be the one to ask.
		nstest.Eventually(t, "wireguard-go to listen", func() bool {
			control, err := net.Dial("unix", "/var/run/wireguard/"+device+".sock")
			return err == nil && control.Close() == nil
		})
		ns.Run("wg", "setconf", device, file)
		ns.IP("addr add 198.18.8.%d/24 dev %s\nlink set %[2]s mtu %[3]d up", i+1, device, mtu)
	}
}
