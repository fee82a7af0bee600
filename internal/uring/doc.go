// Package uring makes many short writes with one system call, through Linux's io_uring.
//
// Beside the calls that it saves, a reader on this host that the first write wakes
// cannot take the processor until the last is done, and then finds them all.
package uring
