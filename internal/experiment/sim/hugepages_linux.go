package sim

import (
	"runtime"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"
)

var hugePages sync.Once

// preferHugePages asks for huge pages for the next so many bytes of the heap, once
// in a process. Go asks for none, and a large run misses the TLB at most events.
// The block is never touched, and its advice stays when the heap reuses it.
func preferHugePages(size int) {
	if strconv.IntSize < 64 {
		return
	}
	hugePages.Do(func() {
		_ = unix.Madvise(make([]byte, size), unix.MADV_HUGEPAGE) // the kernel may have none
		runtime.GC()
	})
}
