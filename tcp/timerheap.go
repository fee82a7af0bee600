package tcp

// timerHeap orders connections by when their timers are next looked at. The times
// are in the heap itself, so that a comparison touches no connection's memory.
type timerHeap []queuedTimer

type queuedTimer struct {
	at   Time
	conn *Conn
}

// next returns the earliest time, or Never.
func (h timerHeap) next() Time {
	if len(h) == 0 {
		return Never
	}
	return h[0].at
}

func (h *timerHeap) push(t queuedTimer) {
	*h = append(*h, t)
	h.settle(len(*h)-1, t)
}

func (h *timerHeap) remove(i int) {
	n := len(*h) - 1
	last := (*h)[n]
	(*h)[n], *h = queuedTimer{}, (*h)[:n]
	if i < n {
		h.settle(i, last)
	}
}

// settle puts t in the place of entry i, and moves it to where it belongs.
func (h timerHeap) settle(i int, t queuedTimer) {
	for child := 2*i + 1; child < len(h); child = 2*i + 1 {
		if child+1 < len(h) && h[child+1].at < h[child].at {
			child++
		}
		if h[child].at >= t.at {
			break
		}
		h.put(i, h[child])
		i = child
	}
	for ; i > 0 && t.at < h[(i-1)/2].at; i = (i - 1) / 2 {
		h.put(i, h[(i-1)/2])
	}
	h.put(i, t)
}

func (h timerHeap) put(i int, t queuedTimer) { h[i], t.conn.timers.index = t, int32(i) }
