package coord

import (
	"context"
	"fmt"
	"reflect"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"outrider/coord/decide"
	"outrider/coord/registry"
	"outrider/internal/ids"
	"outrider/internal/message"
)

const (
	tick = 200 * time.Millisecond
	// batchTime is how long jobs are run before they share one write to disk, unless that write takes longer.
	batchTime = 20 * time.Millisecond
	unfitTime = 10 * time.Second
)

var errNotLeading = status.Error(codes.Unavailable, "this coordinator no longer leads; try again")

func (c *Coordinator) loop(ctx context.Context) {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for budget := batchTime; ; {
		select {
		case <-ctx.Done():
			return
		case <-c.store.Elections():
		case <-c.rosterChanged:
			c.followRoster()
		case <-ticker.C:
			if c.engine != nil {
				c.engine.Tick(time.Now())
			}
		case <-c.queue.ready:
			c.queue.run(budget)
		}
		start := time.Now()
		c.followElections()
		if c.engine != nil {
			_ = c.commit() // a failure ends the reign
		}
		budget = min(max(batchTime, time.Since(start)), tick)
	}
}

func (c *Coordinator) followElections() {
	if c.engine != nil && (!c.store.Leads() || c.store.RaftTerm() != c.raftTerm) {
		c.resign("it has lost the other voters, or they have chosen another")
	}
	if c.engine != nil || !c.store.Leads() {
		return
	}
	if time.Now().After(c.unfitUntil) {
		if err := c.takeOver(); err != nil {
			c.log.Error("this coordinator is elected, but cannot lead", "error", err)
			c.unfitUntil = time.Now().Add(unfitTime)
		}
	}
	if c.engine == nil && c.store.Leads() && !c.store.Alone() {
		_ = c.store.GiveWay() // tried again at the next tick
	}
}

// takeOver begins a reign from what is stored. It is no error if the store cannot lead after all.
func (c *Coordinator) takeOver() error {
	if c.store.Problem() != nil {
		return nil //nolint:nilerr // keepCluster reports it
	}
	raftTerm := c.store.RaftTerm()
	term, err := c.store.Lead(time.Now())
	if err != nil {
		c.log.Debug("the lead was lost at once", "error", err)
		return nil
	}
	c.adoptStoredBulletin()
	customers := registry.New()
	stored, err := c.store.Load()
	if err == nil {
		err = customers.Apply(stored.Registry)
	}
	if err != nil {
		return fmt.Errorf("reading the incident store: %w", err)
	}
	c.rosterChanged = c.id.Changed()
	c.reign = reign{
		term: term, raftTerm: raftTerm, registry: customers, over: make(chan struct{}),
		federation: registry.Federation{Roster: c.id.Current(), Verifier: c.id, DeedRevoked: c.id.DeedRevoked, Enrolments: map[ids.PoP]message.Enrolment{}},
		sessions:   map[ids.PoP]*session{}, followers: map[chan decide.Event]ids.PoP{},
	}
	// The store may still hold the alarms of members that left under another leader, or under none.
	before := c.members()
	for _, name := range alarmed(stored.Changes) {
		if _, listed := before.Operators[name]; !listed {
			before.Operators[name] = ""
		}
	}
	c.engine = decide.New(c.policy, before, stored.Changes, time.Now())
	c.engine.SetFederation(time.Now(), c.members())
	c.serving.Store(true)
	c.log.Info("this coordinator leads", "term", term, "voters", c.store.Voters())
	return nil
}

// alarmed returns the PoPs that have an alarm in the store.
func alarmed(stored decide.Changes) (pops []ids.PoP) {
	for _, w := range stored.Witnesses {
		pops = append(pops, w.PoP)
	}
	for _, hijack := range stored.Cases {
		for _, alarm := range hijack.Alarms {
			pops = append(pops, alarm.PoP)
		}
	}
	return pops
}

// resign drops the sessions and whatever is not stored. Nodes keep their orders, and tell the next leader what stands.
func (c *Coordinator) resign(why string) {
	c.serving.Store(false)
	for _, call := range c.waiting {
		call <- notStored(why)
	}
	close(c.over)
	c.reign, c.rosterChanged = reign{}, nil
	c.log.Warn("this coordinator no longer leads", "why", why)
}

func notStored(why string) error {
	return status.Errorf(codes.Unavailable, "the coordinator lost the lead while it stored the change, which may or may not stand; look, and try again (%s)", why)
}

// commit sends nothing that is not stored, so a leader without a quorum renews no lease.
func (c *Coordinator) commit() error {
	changes := c.engine.Changes()
	if !changes.Empty() {
		if err := c.store.Save(changes); err != nil {
			c.resign(err.Error())
			return errNotLeading
		}
		c.engine.Stored()
	}
	for _, call := range c.waiting {
		call <- nil
	}
	c.waiting = nil
	for name, assignment := range c.engine.Assignments() {
		assignment.Term, assignment.Registry = c.term, c.registry.Published()
		if s := c.sessions[name]; s != nil && (s.last == nil || !reflect.DeepEqual(*s.last, assignment)) {
			s.last = &assignment
			s.assignments.Put(assignment)
		}
	}
	for _, event := range changes.Events {
		c.log.Info(event.Text, "incident", event.Incident, "kind", event.Kind, "pop", event.PoP)
		for follower := range c.followers {
			select {
			case follower <- event:
			default:
				close(follower)
				delete(c.followers, follower)
			}
		}
	}
	return nil
}

// enqueue queues a job that no context may cancel, such as the clean-up after a call.
func (c *Coordinator) enqueue(in lane, job func()) { c.queue.put(c.stopped, in, job) }

// ask runs a job in the leader's loop and returns its result. With durable set, it
// also waits until what the job changed is stored.
func ask[T any](ctx context.Context, c *Coordinator, durable bool, job func() (T, error)) (T, error) {
	var result, none T
	done := make(chan error, 1)
	c.queue.put(ctx.Done(), lane{member: caller(ctx).Name}, func() {
		c.followRoster()
		err := c.checkCaller(ctx)
		if err == nil && c.engine == nil {
			err = errNotLeading
		}
		if err == nil {
			result, err = job()
		}
		if err == nil && durable {
			c.waiting = append(c.waiting, done)
		} else {
			done <- err
		}
	})
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return none, status.FromContextError(ctx.Err()).Err()
	}
}
