package node

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"outrider/internal/bgp"
	"outrider/internal/message"
	"outrider/node/routes"
	"outrider/node/routes/links"
	"outrider/node/sentry"
)

const (
	// flushInterval gathers the peers that join a known alarm. A new alarm does not wait for it.
	flushInterval = 250 * time.Millisecond
	// flushCost is the pause that each published alarm buys, so that a leak of thousands of prefixes comes in batches.
	flushCost = 250 * time.Microsecond
)

// routeWatch runs the route checker on all feeds' updates and publishes its alarms.
type routeWatch struct {
	n      *Node
	urgent chan struct{}
	// unsaved says that the alarms changed since they were written to disk.
	unsaved atomic.Bool
	// saveNow has them written without the usual wait.
	saveNow chan struct{}

	mu      sync.Mutex
	checker *routes.Checker
	history *links.History

	publishedMu sync.Mutex
	// published has the raised alarms as they were signed.
	published map[message.RouteKey]message.RouteAlarm
}

func newRouteWatch(n *Node) *routeWatch {
	return &routeWatch{
		n: n, urgent: make(chan struct{}, 1), saveNow: make(chan struct{}, 1), published: map[message.RouteKey]message.RouteAlarm{},
		checker: routes.New(n.Identity.Name, n.RouteRules(), routes.Options{MaxAlarms: sentry.MaxRaised}),
	}
}

// observe is the feeds' hot path. It waits for no log, disk or network.
func (r *routeWatch) observe(u *bgp.Update) {
	r.mu.Lock()
	urgent := r.checker.Observe(time.Now(), u)
	r.mu.Unlock()
	if urgent {
		offer(r.urgent, struct{}{})
	}
}

// withChecker runs fn under the checker's lock.
func withChecker[T any](r *routeWatch, fn func(*routes.Checker) T) T {
	r.mu.Lock()
	defer r.mu.Unlock()
	return fn(r.checker)
}

func (r *routeWatch) change(fn func(*routes.Checker, time.Time)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	fn(r.checker, time.Now())
}

func (r *routeWatch) run(ctx context.Context) error {
	ticker := time.NewTicker(flushInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
			r.change((*routes.Checker).Tick)
		case <-r.urgent:
		}
		changed := withChecker(r, func(c *routes.Checker) []message.RouteAlarm { return c.Changed(time.Now()) })
		for _, alarm := range changed {
			r.publish(alarm)
			r.unsaved.Store(true)
		}
		time.Sleep(time.Duration(len(changed)) * flushCost)
	}
}

func (r *routeWatch) publish(alarm message.RouteAlarm) {
	alarm = alarm.Signed(r.n.Identity)
	r.publishedMu.Lock()
	_, known := r.published[alarm.RouteKey]
	if r.published[alarm.RouteKey] = alarm; alarm.Ending != "" {
		delete(r.published, alarm.RouteKey)
	}
	r.publishedMu.Unlock()
	r.n.publish(alarm, !known || alarm.Ending != "")
}

func (r *routeWatch) raised() []message.RouteAlarm {
	r.publishedMu.Lock()
	defer r.publishedMu.Unlock()
	return slices.SortedFunc(maps.Values(r.published), func(a, b message.RouteAlarm) int { return a.Started.Compare(b.Started) })
}

// disown clears an alarm of ours that other PoPs still hold, but this one has lost.
func (r *routeWatch) disown(old message.RouteAlarm) {
	r.publishedMu.Lock()
	_, stands := r.published[old.RouteKey]
	r.publishedMu.Unlock()
	if !stands && old.Ending == "" {
		r.publish(old.Ended(time.Now(), message.Outdated))
	}
}
