// Package fdwait waits for a descriptor that is not in the runtime's poller. There,
// every arrival would wake an idle thread, even while a busy one is reading. It is
// for Linux only.
package fdwait
