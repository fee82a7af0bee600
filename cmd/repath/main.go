// Command repath runs the stack behind a proxy or a tunnel, and runs
// experiments on it in a simulator or in network namespaces.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

// commands holds the constructor of each subcommand. Each file adds its own,
// so that a command exists on just the platforms that its file builds for.
var commands []func() *cobra.Command

// exitError ends the process with a status other than 1. With a nil cause,
// nothing is printed.
type exitError struct {
	status int
	cause  error
}

func (e exitError) Error() string {
	if e.cause == nil {
		return fmt.Sprintf("exit status %d", e.status)
	}
	return e.cause.Error()
}

func (e exitError) Unwrap() error { return e.cause }

const (
	statusFailed = 1
	statusUsage  = 2
)

// badUsage marks an error as the fault of the command line or of a user's file.
func badUsage(err error) error { return exitError{statusUsage, err} }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	status := execute(ctx, newRoot())
	stop()
	os.Exit(status)
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:           "repath",
		Short:         "A userspace TCP stack for networks with many paths",
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	for _, command := range commands {
		root.AddCommand(command())
	}
	return root
}

func showHelp(cmd *cobra.Command, _ []string) error { return cmd.Help() }

func namesACommand(help *cobra.Command, args []string) error {
	_, _, err := help.Root().Find(args)
	return err
}

// execute runs the command line and returns the exit status.
func execute(ctx context.Context, root *cobra.Command) int {
	// Only a command that runs checks its arguments, and help must not pass for
	// the script of a misspelt shell.
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		completion.RunE = showHelp
	}
	root.InitDefaultHelpCmd()
	if help, _, err := root.Find([]string{"help"}); err == nil {
		help.Args = namesACommand
	}
	started := false
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		err := errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
		started = err == nil
		return err
	}
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if !started {
		err = badUsage(fmt.Errorf("%w\nRun '%s --help' for usage", err, cmd.CommandPath()))
	}
	exit := exitError{statusFailed, err}
	errors.As(err, &exit)
	if exit.cause != nil {
		root.PrintErrln("repath:", err)
	}
	return exit.status
}
