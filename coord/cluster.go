package coord

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"outrider/api"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
)

const (
	upkeep = 250 * time.Millisecond
	// askTime is how long another coordinator has to say how it stands.
	askTime = 3 * time.Second
	// lonelyInterval is how often a coordinator without a leader looks for a newer roster.
	lonelyInterval = 5 * time.Second
	standingWait   = time.Second
)

func (c *Coordinator) others() []identity.Member {
	return slices.DeleteFunc(c.id.Current().Coordinators(), func(m identity.Member) bool { return m.Name == c.id.Name })
}

// bindPublic opens the Raft port only where there is someone to meet on it.
func (c *Coordinator) bindPublic() error {
	err := c.listener.Bind(c.host.Bind(c.id.APIAddr()))
	if err == nil && len(c.others()) > 0 {
		err = c.mesh.Bind(c.host.Bind(c.id.RaftAddr()))
	}
	return err
}

// keepPorts follows the roster and the backbone, whose addresses come only with its devices.
func (c *Coordinator) keepPorts(ctx context.Context) {
	for complained := false; ; {
		changed := c.id.Changed()
		c.listener.CutRevoked()
		c.mesh.CutRevoked()
		err := c.bindPublic()
		// A wildcard has the internal addresses already.
		for _, addr := range c.host.Internal() {
			if !c.host.Bind(c.id.APIAddr()).Addr().IsUnspecified() {
				err = errors.Join(err, c.listener.Bind(netip.AddrPortFrom(addr, c.id.APIPort)))
				if len(c.others()) > 0 {
					err = errors.Join(err, c.mesh.Bind(netip.AddrPortFrom(addr, c.id.RaftPort)))
				}
			}
		}
		if err != nil && !complained && ctx.Err() == nil {
			c.log.Warn("the coordinator cannot listen everywhere yet, and keeps trying", "error", err)
		}
		complained = err != nil
		select {
		case <-ctx.Done():
			return
		case <-changed:
		case <-time.After(2 * upkeep):
		}
	}
}

// keepCluster founds the cluster if there is none, and passes bulletins between the log and the identity.
func (c *Coordinator) keepCluster(ctx context.Context) {
	var said string
	say := func(trouble string) {
		if trouble != said && trouble != "" {
			c.log.Warn("this coordinator does not serve", "why", trouble)
		}
		said = trouble
	}
	for asked := time.Now(); ; {
		changed := c.id.Changed()
		c.adoptStoredBulletin()
		switch problem := c.store.Problem(); {
		case problem != nil:
			say(problem.Error())
		case c.serving.Load():
			say("")
			if err := c.heedBulletin(); err != nil {
				c.log.Debug("the bulletin waits for the next leader", "error", err)
			}
		case c.store.LastIndex() == 0:
			say(c.found(ctx))
		case c.store.Leader() != "":
			asked = time.Now()
			say("")
		case time.Since(asked) > lonelyInterval:
			// The leader may be one that this roster lacks. The answers bring the bulletin.
			c.askOthers(ctx)
			asked = time.Now()
			say("it has no leader; it is no voter, or too few voters run and reach each other")
		}
		select {
		case <-ctx.Done():
			return
		case <-changed:
		case <-time.After(upkeep):
		}
	}
}

// found starts the cluster on the roster's first coordinator, once every other has said that it is in none.
// A majority would not do: those may be newcomers, and the silent one the cluster. It returns what it waits for.
func (c *Coordinator) found(ctx context.Context) string {
	serial, all := c.id.Serial(), c.id.Current().Coordinators()
	answers := c.askOthers(ctx)
	for _, answer := range answers {
		if answer.GetLastIndex() > 0 {
			// A voter is sent the state within moments, so there is no need to keep asking.
			select {
			case <-ctx.Done():
			case <-time.After(lonelyInterval - upkeep):
			}
			if c.store.LastIndex() > 0 {
				return ""
			}
			return "the federation has a cluster, and this coordinator waits for `outrider coordinators add " + string(c.id.Name) + "` or for its leader"
		}
	}
	for _, m := range all {
		if m.Name != c.id.Name && answers[m.Name] == nil {
			return "its store is empty, and it starts no cluster until coordinator " + string(m.Name) + " says that there is none"
		}
	}
	if len(all) == 0 || all[0].Name != c.id.Name || c.id.Serial() != serial {
		return ""
	}
	if err := c.store.Found(message.Map(all, func(m identity.Member) ids.PoP { return m.Name })); err != nil {
		return "it cannot start the cluster: " + err.Error()
	}
	c.log.Info("started the coordinators' cluster", "voters", c.store.Voters())
	return ""
}

// askOthers returns the standing of each other coordinator that answers.
func (c *Coordinator) askOthers(ctx context.Context) map[ids.PoP]*api.StandingResponse {
	ctx, cancel := context.WithTimeout(ctx, askTime)
	defer cancel()
	var mu sync.Mutex
	var asks sync.WaitGroup
	answers := map[ids.PoP]*api.StandingResponse{}
	for _, m := range c.others() {
		asks.Go(func() {
			if answer, err := c.host.Standing(ctx, m); err == nil {
				mu.Lock()
				defer mu.Unlock()
				answers[m.Name] = answer
			}
		})
	}
	asks.Wait()
	return answers
}

func (s service) Standing(ctx context.Context, request *api.StandingRequest) (*api.StandingResponse, error) {
	c := s.c
	leads := func() bool { return c.serving.Load() && c.store.Leads() }
	for start := time.Now(); request.GetWait() && !leads() && ctx.Err() == nil && time.Since(start) < standingWait; {
		time.Sleep(standingWait / 50)
	}
	response := &api.StandingResponse{Leads: leads(), LastIndex: c.store.LastIndex(), RaftTerm: c.store.RaftTerm()}
	if leader := c.store.Leader(); leader != c.id.Name {
		response.Leader = string(leader)
	}
	if problem := c.store.Problem(); problem != nil {
		response.Problem = problem.Error()
	}
	if c.id.Serial() > request.GetSerial() {
		response.Bulletin = c.id.Bulletin()
	}
	return response, nil
}
