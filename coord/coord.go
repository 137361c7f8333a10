// Package coord is the coordinator daemon. While it leads, it feeds the logic in
// decide with what nodes send, stores each result, and only then tells the nodes.
package coord

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"outrider/api"
	"outrider/coord/decide"
	"outrider/coord/registry"
	"outrider/coord/store"
	"outrider/internal/config"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/reach"
)

// Coordinator is a coordinator that has its store and its ports.
type Coordinator struct {
	id       *identity.Identity
	host     reach.Host
	log      *slog.Logger
	store    *store.Store
	listener *reach.Listener
	mesh     reach.Mesh
	queue    *queue
	senders  senders
	// serving is set while the loop has an engine.
	serving atomic.Bool
	// sequence numbers the assignments.
	sequence atomic.Uint64
	// Each of these allows one at a time.
	changingVoters, backingUp, heeding sync.Mutex
	// stopped is closed when the loop has ended.
	stopped chan struct{}

	// Only the loop touches the rest.
	policy config.Policy
	quorum int
	// rosterChanged is closed when the reign's roster is out of date.
	rosterChanged <-chan struct{}
	// unfitUntil keeps one that could not read its store from trying again at once.
	unfitUntil time.Time
	reign
}

// reign is what a coordinator holds only while it leads.
type reign struct {
	term       ids.Term
	raftTerm   uint64
	engine     *decide.Engine
	registry   *registry.Registry
	federation registry.Federation
	sessions   map[ids.PoP]*session
	followers  map[chan decide.Event]ids.PoP
	// waiting are the calls that return once their changes are stored.
	waiting []chan<- error
	// over is closed when the reign ends.
	over chan struct{}
}

// StoreDir is where a coordinator keeps its store.
func StoreDir(cfg config.Config) string { return filepath.Join(cfg.StateDir, "incidents") }

// Open opens the store and binds the ports, without waiting for other coordinators. Run releases both.
func Open(ctx context.Context, cfg config.Config, id *identity.Identity, log *slog.Logger) (*Coordinator, error) {
	if !id.Coordinator {
		return nil, fmt.Errorf("%s is not the federation's coordinator; such a member is added with --coordinator", id.Name)
	}
	c := &Coordinator{id: id, host: cfg.Host(id), log: log, policy: cfg.Policy, quorum: cfg.Quorum, queue: newQueue(), stopped: make(chan struct{})}
	// It rises across a restart too, in case a store that is made anew begins with the same term.
	c.sequence.Store(uint64(time.Now().UnixMicro()))
	c.listener = reach.NewListener(id, reach.Policy{Protocols: []string{"h2"}, Refused: c.drop})
	c.mesh = c.host.Mesh(func() error {
		if c.store.Alone() {
			return errors.New("a lone voter follows nobody") // least of all the cluster from before its restore
		}
		return nil
	})
	var err error
	if c.store, err = store.Open(ctx, StoreDir(cfg), store.Cluster{Self: id.Name, Alone: len(c.others()) == 0, Network: c.mesh}, log); err != nil {
		return nil, err
	}
	if err = c.bindPublic(); err != nil {
		err = fmt.Errorf("coordinator: %w", config.ExplainBind(err))
	} else if c.store.Alone() {
		err = c.takeOver()
	}
	if err != nil {
		return nil, errors.Join(err, c.listener.Close(), c.store.Close())
	}
	return c, nil
}

// Run serves until ctx ends.
func (c *Coordinator) Run(ctx context.Context) error {
	server := grpc.NewServer(c.serverOptions()...)
	api.RegisterCoordinatorServer(server, service{c: c})
	ctx, stop := context.WithCancel(ctx)
	var parts sync.WaitGroup
	var served error
	parts.Go(func() {
		defer stop()
		if err := server.Serve(c.listener); !errors.Is(err, grpc.ErrServerStopped) {
			served = err
		}
	})
	parts.Go(func() { c.keepPorts(ctx) })
	parts.Go(func() { c.keepCluster(ctx) })
	c.log.Info("coordinator is listening", "address", c.host.Bind(c.id.APIAddr()))
	c.loop(ctx)
	close(c.stopped)
	server.Stop()
	// Raft waits for its calls to end, and a silent peer would draw that out.
	err := errors.Join(c.mesh.Close(), c.store.Close())
	parts.Wait()
	return errors.Join(served, err)
}

// SetPolicy changes the timings of a running coordinator.
func (c *Coordinator) SetPolicy(policy config.Policy) {
	c.enqueue(lane{}, func() {
		if c.policy = policy; c.engine != nil {
			c.engine.SetPolicy(policy)
		}
	})
}
