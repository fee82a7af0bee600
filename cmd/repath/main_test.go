package main

import (
	"strings"
	"testing"
)

func runRepath(t *testing.T, args ...string) (stdout, stderr string, status int) {
	t.Helper()
	var out, errs strings.Builder
	root := newRoot()
	root.SetArgs(args)
	root.SetOut(&out)
	root.SetErr(&errs)
	status = execute(t.Context(), root)
	return out.String(), errs.String(), status
}

func TestAMisspeltShellIsBadUsage(t *testing.T) {
	if out, errs, status := runRepath(t, "completion", "bsh"); status != statusUsage || out != "" {
		t.Errorf("status %d: %s%s", status, out, errs)
	}
}

func TestHelpForAMisspeltCommandIsBadUsage(t *testing.T) {
	if out, errs, status := runRepath(t, "help", "prxy"); status != statusUsage || !strings.Contains(errs, "proxy") {
		t.Errorf("status %d: %s%s", status, out, errs)
	}
	for _, args := range [][]string{{"help"}, {"help", "perf", "client"}} {
		if out, errs, status := runRepath(t, args...); status != 0 || !strings.Contains(out, "Usage:") {
			t.Errorf("%v: status %d: %s%s", args, status, out, errs)
		}
	}
}

func TestFilesAreCompletedOnlyWhereOneIsWanted(t *testing.T) {
	for line, wanted := range map[string]bool{
		"proxy --password-file ": true, "perf client --pcap ": true, "run ": true,
		"proxy ": false, "proxy --listen ": false, "perf client ": false, "status --tun ": false,
	} {
		_, directive, _ := runRepath(t, strings.Split("__complete "+line, " ")...)
		if strings.Contains(directive, "NoFileComp") == wanted {
			t.Errorf("%q: %s", line, directive)
		}
	}
}
