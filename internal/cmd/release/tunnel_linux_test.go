package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/repath-net/repath/internal/test/nstest"
	"github.com/repath-net/repath/tunnel"
)

func TestTheTunnelUnderSystemd(t *testing.T) {
	nstest.Need(t, "/usr/lib/systemd/systemd", "deb-systemd-invoke", "dpkg", "ping", "curl", "unshare", "nsenter", "pgrep")
	nstest.NeedTUN(t)
	host, peer := nstest.New(t), nstest.New(t)
	nstest.Veth("eth0", host, "198.18.5.2/24", peer, "198.18.5.1/24")
	hostKey, peerKey, peerFile := tunnel.NewPrivateKey(), tunnel.NewPrivateKey(), filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(peerFile, []byte(peerKey.Base64()), 0o600); err != nil {
		t.Fatal(err)
	}
	peer.Start(nstest.Binary(t), "tunnel", "--key-file", peerFile, "--addr", "198.18.9.1/24", "--addr", "198.18.9.3/24",
		"--peer", "198.18.9.2=="+hostKey.Public().String()).AwaitOutput("tunnel is up")
	m := boot(t, host, realPackage(t, nstest.Binary(t)))
	expect := func(script, want string) {
		t.Helper()
		if out, err := m.try(script); err != nil || !strings.Contains(out, want) {
			t.Fatalf("%s gave %q (%v), want %q", script, out, err, want)
		}
	}
	expect(fmt.Sprintf(`dpkg -i /root/*.deb; cd /etc/repath; umask 077; echo %s >tunnel.key
		printf 'key-file = "tunnel.key"\naddr = ["198.18.9.2/24"]\nmetrics = "127.0.0.1:9465"\npeer = ["198.18.9.1=198.18.5.1=%s"]\n' >tunnel.toml
		systemctl enable --now repath-tunnel; ping -c1 -W50 198.18.9.1`, hostKey.Base64(), peerKey.Public()), "1 received")
	expect("repath status", "198.18.9.1")
	expect("curl -sS 127.0.0.1:9465/metrics", "repath_tunnel")
	expect("sed -i 's/9.1=/9.1,198.18.9.3=/' /etc/repath/tunnel.toml; systemctl reload repath-tunnel; ping -c1 -W50 198.18.9.3", "1 received")
	expect("dpkg --purge repath >/dev/null 2>&1; echo left: $(ip -br addr | grep 198.18.9; find /etc/systemd -name 'repath-tunnel*').", "left: .")
}
