package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/exec"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/repath-net/repath/internal/cli/flagfile"
	"github.com/repath-net/repath/internal/service/hostnet"
	"github.com/repath-net/repath/internal/service/hoststack"
	"github.com/repath-net/repath/internal/service/proxy"
	"github.com/repath-net/repath/internal/service/sandbox"
)

func init() {
	sandbox.RunHelper()
	commands = append(commands, newRunCommand)
}

// The statuses that a shell gives.
const (
	statusCannotRun = 126
	statusNotFound  = 127
)

type runFlags struct {
	serviceFlags
	request   sandbox.Request
	hostPorts []sandbox.Port
}

func newRunCommand() *cobra.Command {
	f := &runFlags{request: sandbox.Request{MTU: hostnet.LocalMTU}}
	cmd := &cobra.Command{
		Use:   "run [flags] -- COMMAND [ARG...]",
		Short: "Run one unmodified program with its TCP carried by the stack",
		Long: `Run a program in a network namespace of its own, and carry its TCP, UDP and ping on the stack.

It gets signals and ends as it would under env. Its loopback is its own, but for --host-port.
Without root, it uses a proxy that is running on this host, or the device that --tun names.`,
		Example: `  sudo repath run -- curl -O https://example.org/big.iso
  repath run -- git fetch
  repath run --publish 8080=80 --host-port 5432 -- ./server`,
		Args: cobra.MinimumNArgs(1),
		RunE: f.run,
	}
	f.register(cmd, "warn")
	flags := cmd.Flags()
	flags.Var(flagfile.Count(&f.request.MTU, 1280, hostnet.LocalMTU), "inner-mtu", "the MTU of the program's device")
	flags.Var(flagfile.List(&f.request.Published, "[ADDR:]PORT[=PORT][/udp]", sandbox.ParsePublication), "publish",
		"open a port on this host for the same port of the program, or for the one after = (repeatable)")
	flags.Var(flagfile.List(&f.hostPorts, "PORT[/udp]", sandbox.ParsePort), "host-port", "let the program reach PORT on this host's loopback (repeatable)")
	flags.SetInterspersed(false)
	return cmd
}

func (f *runFlags) run(cmd *cobra.Command, args []string) error {
	if err := f.readFile(cmd); err != nil {
		return err
	}
	c, err := f.config("run", cmd.ErrOrStderr())
	if err != nil {
		return err
	}
	if f.dryRun {
		return printChanges(cmd, c.Network)
	}
	path, err := exec.LookPath(args[0])
	if err != nil && !errors.Is(err, exec.ErrDot) {
		return cannotStart(err)
	}
	borrowing, err := mustBorrow(cmd, c.Network)
	if err != nil {
		return err
	}
	box, err := sandbox.New(sandbox.Config{Path: path, Args: args, HostPorts: f.hostPorts, Borrowing: borrowing, Logger: c.Logger})
	if err != nil {
		return endLikeProgram(err)
	}
	finish := hoststack.RelayLoopback(box, f.limits, c.Logger)
	if borrowing {
		err = f.borrow(cmd.Context(), box)
	} else {
		err = withInstance(cmd.Context(), c, func(ctx context.Context, n *hoststack.Instance) error { return f.carry(ctx, n, box, c.Logger) })
	}
	finish()
	return endLikeProgram(box.CloseAfter(err))
}

// mustBorrow reports whether a running proxy is to carry the program.
func mustBorrow(cmd *cobra.Command, c hostnet.Config) (bool, error) {
	mode, err := c.Mode()
	if err != nil || mode == hostnet.Attached || hostnet.Privileged() {
		return false, err
	}
	if !sandbox.HasLender() {
		return false, fmt.Errorf(`cannot set up the host's network: permission denied, and %w
Run as root, or ask an administrator for one of these:
  the service:  systemctl enable --now repath
  a device:     ip tuntap add rp0 mode tun user %d, with an address routed to it; then add --tun rp0 --addr ADDR`, sandbox.ErrNoLender, os.Getuid())
	}
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		own := []string{"publish", "host-port", "inner-mtu", "drain", "config", "log-level", "log-format"}
		if flag.Changed && !slices.Contains(own, flag.Name) {
			err = badUsage(fmt.Errorf("--%s needs root or a device of your own; the running proxy carries programs with its settings", flag.Name))
		}
	})
	return true, err
}

func (f *runFlags) borrow(ctx context.Context, box *sandbox.Sandbox) error {
	f.request.Password = os.Getenv(proxy.PasswordVariable)
	device, err := box.Borrow(ctx, f.request)
	if err != nil {
		return err
	}
	err = box.Run(context.Background())
	draining, cancel := context.WithTimeout(context.Background(), min(f.drain, 5*time.Second))
	defer cancel()
	device.Return(draining)
	return err
}

func (f *runFlags) carry(ctx context.Context, n *hoststack.Instance, box *sandbox.Sandbox, logger *slog.Logger) error {
	stopMetrics, err := f.serveMetrics(n)
	if err != nil {
		return err
	}
	defer stopMetrics()
	carrier, err := n.Carry(ctx, box, f.request, f.limits)
	if err != nil {
		return err
	}
	defer carrier.Close()
	err = box.Run(n.Failure())

	draining, cancel := drainContext(n, f.drain)
	defer cancel()
	notice := time.AfterFunc(2*time.Second, func() {
		logger.Warn("the program has ended; waiting for its connections to finish", "limit", f.drain.String())
	})
	defer notice.Stop()
	carrier.Drain(draining)
	return err
}

// endLikeProgram gives this process the program's end, unless something else has failed too.
func endLikeProgram(err error) error {
	if _, failed := errors.AsType[sandbox.StartError](err); failed {
		return cannotStart(err)
	}
	exit, ended := errors.AsType[sandbox.ExitError](err)
	if !ended || err.Error() != exit.Error() {
		return err
	}
	exit.Raise()
	return exitError{status: exit.Status()}
}

func cannotStart(err error) error {
	if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		return exitError{statusNotFound, err}
	}
	return exitError{statusCannotRun, err}
}
