package coord

import (
	"sync"
	"time"

	"outrider/internal/ids"
)

// laneDepth is how many jobs wait in one lane.
const laneDepth = 1024

// lane holds one member's jobs in order. What it passes on for others has a lane of its own.
type lane struct {
	member  ids.PoP
	relayed bool
}

// queue feeds the loop. The lanes take turns, so a full one delays another by one job.
type queue struct {
	ready chan struct{}

	mu    sync.Mutex
	lanes map[lane]*backlog
	turns []*backlog
}

type backlog struct {
	jobs    chan func()
	hasTurn bool
}

func newQueue() *queue { return &queue{ready: make(chan struct{}, 1), lanes: map[lane]*backlog{}} }

// put waits for room, and says whether there was any before giveUp was closed.
func (q *queue) put(giveUp <-chan struct{}, in lane, job func()) bool {
	q.mu.Lock()
	b := q.lanes[in]
	if b == nil {
		b = &backlog{jobs: make(chan func(), laneDepth)}
		q.lanes[in] = b
	}
	q.mu.Unlock()
	select {
	case b.jobs <- job:
	case <-giveUp:
		return false
	}
	q.mu.Lock()
	if !b.hasTurn {
		b.hasTurn, q.turns = true, append(q.turns, b)
	}
	q.mu.Unlock()
	q.wake()
	return true
}

func (q *queue) wake() {
	select {
	case q.ready <- struct{}{}:
	default:
	}
}

func (q *queue) next() func() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.turns) > 0 {
		b := q.turns[0]
		q.turns = q.turns[1:]
		select {
		case job := <-b.jobs:
			q.turns = append(q.turns, b)
			return job
		default:
			b.hasTurn = false
		}
	}
	return nil
}

// run runs jobs until there is none, or the time is up.
func (q *queue) run(budget time.Duration) {
	for start := time.Now(); time.Since(start) < budget; {
		job := q.next()
		if job == nil {
			return
		}
		job()
	}
	q.wake()
}
