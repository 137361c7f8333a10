package main

import (
	"fmt"
	"io"
	"sync"
	"time"
)

const (
	maxLogQueued = 4 << 20
	// logFlushWait is how long a daemon that stops waits for its log's reader.
	logFlushWait = 2 * time.Second
)

// logQueue is a writer that never waits, so that a log which nobody reads stops no detection and no order.
type logQueue struct {
	done chan struct{}

	mu      sync.Mutex
	more    *sync.Cond
	queued  []byte
	dropped int
	closed  bool
}

func newLogQueue(out io.Writer) *logQueue {
	q := &logQueue{done: make(chan struct{})}
	q.more = sync.NewCond(&q.mu)
	go func() {
		defer close(q.done)
		for text := q.take(); len(text) > 0; text = q.take() {
			_, _ = out.Write(text) // there is nowhere to report a failure
		}
	}()
	return q
}

// Write takes one whole line.
func (q *logQueue) Write(line []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.dropped > 0 || len(q.queued)+len(line) > maxLogQueued {
		q.dropped++
	} else {
		q.queued = append(q.queued, line...)
	}
	q.more.Signal()
	return len(line), nil
}

// take waits for text, and returns none once the queue is closed and empty.
func (q *logQueue) take() (text []byte) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.queued) == 0 && q.dropped == 0 && !q.closed {
		q.more.Wait()
	}
	if text = q.queued; q.dropped > 0 {
		text = fmt.Appendf(text, "time=%s level=WARN msg=\"the log was not read fast enough\" lines_lost=%d\n", time.Now().Format(time.RFC3339), q.dropped)
	}
	q.queued, q.dropped = nil, 0
	return text
}

func (q *logQueue) close() {
	q.mu.Lock()
	q.closed = true
	q.more.Signal()
	q.mu.Unlock()
	select {
	case <-q.done:
	case <-time.After(logFlushWait):
	}
}
