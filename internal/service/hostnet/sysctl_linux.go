package hostnet

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
)

// ReadSysctl returns the value of a file under /proc/sys.
func ReadSysctl(name string) (string, error) {
	value, err := os.ReadFile("/proc/sys/" + name)
	return strings.TrimSpace(string(value)), err
}

func isSet(name, value string) bool {
	current, err := ReadSysctl(name)
	return err == nil && current == value
}

// writeSysctl does nothing if the interface has gone.
func writeSysctl(name, value string) error {
	err := os.WriteFile("/proc/sys/"+name, []byte(value), 0)
	switch {
	case errors.Is(err, os.ErrNotExist):
		return nil
	case errors.Is(err, syscall.EROFS) && strings.HasSuffix(name, "forwarding"):
		return fmt.Errorf("%w; in a container, start it with %s and %s set to 1", err, globalIPv4, globalIPv6)
	case errors.Is(err, syscall.EROFS):
		// A new device takes the default's value.
		parts := strings.Split(name, "/")
		parts[3] = "default"
		return fmt.Errorf("%w; in a container, start it with %s set to %s", err, strings.Join(parts, "."), value)
	}
	return err
}

func setSysctl(name, value string) change {
	return change{"sysctl -w " + shellQuote(name+"="+value), func() error { return writeSysctl(name, value) }}
}

// loosenReversePath lets in IPv4 from a device that the route back does not lead
// to. The greater of the two settings counts, and only 1 is strict.
func loosenReversePath(device string) []change {
	name := "net/ipv4/conf/" + device + "/rp_filter"
	own, err := ReadSysctl(name)
	if err != nil {
		own, _ = ReadSysctl("net/ipv4/conf/default/rp_filter")
	}
	if all, _ := ReadSysctl("net/ipv4/conf/all/rp_filter"); max(own, all) != "1" {
		return nil
	}
	return []change{setSysctl(name, "2")}
}
