package node

import (
	"context"
	"sync"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/node/sentry"
)

const (
	// relayShare is how many alarms of one PoP may wait.
	relayShare = sentry.MaxRaised
	// relayPause keeps another's flood from using up what the coordinator takes from this PoP.
	relayPause = 5 * time.Millisecond
)

// relay queues other PoPs' alarms for the coordinator. The PoPs take turns, so a flood delays only its own.
type relay struct {
	wake chan struct{}

	mu      sync.Mutex
	waiting map[ids.PoP][]message.AnyAlarm
	turns   []ids.PoP
}

func newRelay() *relay {
	return &relay{wake: make(chan struct{}, 1), waiting: map[ids.PoP][]message.AnyAlarm{}}
}

// put never waits. A PoP's oldest alarm makes room for its newest.
func (r *relay) put(alarm message.AnyAlarm) {
	r.mu.Lock()
	defer r.mu.Unlock()
	pop := alarm.Head().Key.PoP
	queue := r.waiting[pop]
	if len(queue) == 0 {
		r.turns = append(r.turns, pop)
	} else if len(queue) == relayShare {
		queue = queue[1:]
	}
	r.waiting[pop] = append(queue, alarm)
	offer(r.wake, struct{}{})
}

// take returns nil if nothing waits.
func (r *relay) take() message.AnyAlarm {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.turns) == 0 {
		return nil
	}
	pop := r.turns[0]
	queue := r.waiting[pop]
	if r.turns = r.turns[1:]; len(queue) > 1 {
		r.waiting[pop], r.turns = queue[1:], append(r.turns, pop)
	} else {
		delete(r.waiting, pop)
	}
	return queue[0]
}

func (r *relay) run(ctx context.Context, out chan<- message.AnyAlarm) error {
	for ctx.Err() == nil {
		alarm := r.take()
		if alarm == nil {
			select {
			case <-r.wake:
			case <-ctx.Done():
			}
			continue
		}
		select {
		case out <- alarm:
			time.Sleep(relayPause)
		case <-ctx.Done():
		}
	}
	return nil
}
