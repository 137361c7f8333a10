// Package coord is the coordinator daemon. It feeds the logic in decide with
// what nodes send, stores each result, and only then tells the nodes.
package coord

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"path/filepath"
	"reflect"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"

	"outrider/api"
	"outrider/coord/decide"
	"outrider/coord/registry"
	"outrider/coord/store"
	"outrider/internal/config"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
)

const (
	tick = 200 * time.Millisecond
	// batch is how many events share one write to disk.
	batch = 1024
)

// Coordinator is a coordinator that has its store and its port.
type Coordinator struct {
	id       *identity.Identity
	log      *slog.Logger
	store    *store.Store
	listener net.Listener
	work     chan func()
	// stopped is closed when the loop has ended.
	stopped chan struct{}

	// Only the loop touches these.
	engine     *decide.Engine
	registry   *registry.Registry
	federation registry.Federation
	sessions   map[ids.PoP]*session
	followers  map[chan decide.Event]struct{}
	// waiting are the calls that return once their changes are stored.
	waiting      []chan<- error
	storeFailing bool
}

// Open reads the store and binds the API's port. Run releases both.
func Open(ctx context.Context, cfg config.Config, id *identity.Identity, log *slog.Logger) (*Coordinator, error) {
	if !id.Coordinator {
		return nil, fmt.Errorf("%s is not the federation's coordinator; that member is added with --coordinator", id.Name)
	}
	kept, err := store.Open(ctx, filepath.Join(cfg.StateDir, "incidents"), id.Name, log)
	if err != nil {
		return nil, err
	}
	customers := registry.New()
	stored, err := kept.Load()
	if err == nil {
		err = customers.Apply(stored.Registry)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("reading the incident store: %w", err), kept.Close())
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", cfg.Bind(id.APIAddr()).String())
	if err != nil {
		return nil, errors.Join(fmt.Errorf("coordinator: %w", config.ExplainBind(err)), kept.Close())
	}
	federation := decide.Federation{Operators: map[ids.PoP]ids.Operator{}, Coordinators: []ids.PoP{id.Name}, Quorum: cfg.Quorum}
	for _, member := range id.Roster.Members {
		federation.Operators[member.Name] = member.Operator
	}
	var c *Coordinator
	federation.Entitled = func(prefix netip.Prefix) []ids.PoP { return c.registry.Entitled(c.federation.Roster, prefix) }
	c = &Coordinator{
		id: id, log: log, store: kept, listener: listener, work: make(chan func(), batch), stopped: make(chan struct{}),
		engine:   decide.New(cfg.Policy, federation, stored.Changes, time.Now()),
		registry: customers, federation: registry.Federation{Roster: id.Roster, Verifier: id, Enrolments: map[ids.PoP]message.Enrolment{}},
		sessions: map[ids.PoP]*session{}, followers: map[chan decide.Event]struct{}{},
	}
	return c, nil
}

// Run serves until ctx ends.
func (c *Coordinator) Run(ctx context.Context) error {
	server := grpc.NewServer(
		grpc.Creds(credentials.NewTLS(c.id.TLS())),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: identity.Keepalive / 2}),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: identity.Keepalive, Timeout: identity.Keepalive / 2}),
		grpc.WaitForHandlers(true),
	)
	api.RegisterCoordinatorServer(server, service{c: c})
	ctx, stop := context.WithCancel(ctx)
	served := make(chan error, 1)
	go func() {
		defer stop()
		served <- server.Serve(c.listener)
	}()
	c.log.Info("coordinator is listening", "address", c.listener.Addr())
	c.loop(ctx)
	close(c.stopped)
	server.Stop()
	err := <-served
	if errors.Is(err, grpc.ErrServerStopped) {
		err = nil
	}
	return errors.Join(err, c.store.Close())
}

// SetPolicy changes the timings of a running coordinator.
func (c *Coordinator) SetPolicy(policy config.Policy) {
	c.enqueue(func() { c.engine.SetPolicy(policy) })
}

func (c *Coordinator) loop(ctx context.Context) {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			c.engine.Tick(time.Now())
		case job := <-c.work:
			job()
			for range len(c.work) {
				(<-c.work)()
			}
		}
		err := c.commit()
		for _, call := range c.waiting {
			call <- err
		}
		c.waiting = nil
	}
}

// commit sends nothing that is not on disk. After a failure the changes stay
// pending, and nodes keep the orders that they have.
func (c *Coordinator) commit() error {
	changes := c.engine.Changes()
	if !changes.Empty() {
		if err := c.store.Save(changes); err != nil {
			if !c.storeFailing {
				c.log.Error("cannot write the incident store; no order changes until it works again", "error", err)
			}
			c.storeFailing = true
			return fmt.Errorf("the incident store cannot be written; the change waits for it: %w", err)
		}
		c.engine.Stored()
		c.storeFailing = false
	}
	for name, assignment := range c.engine.Assignments() {
		assignment.Registry = c.registry.Published()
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

// submit queues a job for the loop.
func (c *Coordinator) submit(ctx context.Context, job func()) error {
	select {
	case c.work <- job:
		return nil
	case <-ctx.Done():
		return status.FromContextError(ctx.Err()).Err()
	}
}

// enqueue queues a job that no context may cancel, such as the clean-up after a call.
func (c *Coordinator) enqueue(job func()) {
	select {
	case c.work <- job:
	case <-c.stopped:
	}
}

// ask runs a job in the loop and returns its result. With durable set, it
// also waits until what the job changed is stored.
func ask[T any](ctx context.Context, c *Coordinator, durable bool, job func() (T, error)) (T, error) {
	var result, none T
	done := make(chan error, 1)
	err := c.submit(ctx, func() {
		var err error
		if result, err = job(); err == nil && durable {
			c.waiting = append(c.waiting, done)
		} else {
			done <- err
		}
	})
	if err != nil {
		return none, err
	}
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return none, status.FromContextError(ctx.Err()).Err()
	}
}
