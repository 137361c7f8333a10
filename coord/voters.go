package coord

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"outrider/api"
	"outrider/coord/decide"
	"outrider/internal/identity"
	"outrider/internal/ids"
)

const (
	// maxVoters leaves room to add before removing, from five.
	maxVoters = 7
	// catchUpTime is how long a new voter has to take the state.
	catchUpTime = 2 * time.Minute
	backupPiece = 1 << 20
)

// census is the leader's look at the coordinators.
type census struct {
	voters  []ids.PoP
	answers map[ids.PoP]*api.StandingResponse
}

func (c *Coordinator) takeCensus(ctx context.Context) (census, error) {
	answers := c.askOthers(ctx)
	answers[c.id.Name] = &api.StandingResponse{}
	if !c.serving.Load() {
		return census{}, errNotLeading
	}
	return census{c.store.Voters(), answers}, nil
}

// checkQuorum refuses a set of voters of which too few could vote now.
func (n census) checkQuorum(voters []ids.PoP) error {
	missing := slices.DeleteFunc(slices.Clone(voters), func(name ids.PoP) bool { return n.answers[name] != nil && n.answers[name].GetProblem() == "" })
	if 2*len(missing) >= len(voters) {
		return fmt.Errorf("that would lose the quorum: of the voters %v, %v cannot be reached or cannot store; mend or remove those first", voters, missing)
	}
	return nil
}

func (c *Coordinator) list(n census) *api.ListCoordinatorsResponse {
	response := &api.ListCoordinatorsResponse{}
	for _, m := range c.id.Current().Coordinators() {
		response.Coordinators = append(response.Coordinators, &api.CoordinatorStatus{
			Name: string(m.Name), Operator: string(m.Operator), Address: m.APIAddr().String(), Voter: slices.Contains(n.voters, m.Name),
			Leader: m.Name == c.id.Name && c.store.Leads(), Reachable: n.answers[m.Name] != nil, Problem: n.answers[m.Name].GetProblem(),
		})
	}
	for _, name := range n.voters {
		if !c.coordinates(name) {
			response.Coordinators = append(response.Coordinators, &api.CoordinatorStatus{Name: string(name), Voter: true, Problem: "the roster does not have it"})
		}
	}
	return response
}

func (s service) ListCoordinators(ctx context.Context, _ *api.ListCoordinatorsRequest) (*api.ListCoordinatorsResponse, error) {
	n, err := s.c.takeCensus(ctx)
	return s.c.list(n), err
}

func (c *Coordinator) mayAdminister(ctx context.Context) error {
	if by := caller(ctx); !c.runsCoordinator(by) {
		return status.Errorf(codes.PermissionDenied, "only a coordinator's operator may do that, and %s has none", by.Operator)
	}
	return nil
}

// record stores an entry in the audit log from outside the loop.
func (c *Coordinator) record(ctx context.Context, action, what string) error {
	_, err := ask(ctx, c, true, func() (struct{}, error) {
		c.audit(ctx, decide.AuditEntry{Action: action, What: what})
		return struct{}{}, nil
	})
	return err
}

// changeVoters audits a change before it makes it, since a leader that removes itself can store nothing after.
func (c *Coordinator) changeVoters(ctx context.Context, verb string, name ids.PoP, check func(census, ids.PoP) error, change func() error) (*api.ListCoordinatorsResponse, error) {
	if err := c.mayAdminister(ctx); err != nil {
		return nil, err
	}
	if !c.changingVoters.TryLock() {
		return nil, status.Error(codes.Aborted, "another change of voters is under way; try again when it is done")
	}
	defer c.changingVoters.Unlock()
	n, err := c.takeCensus(ctx)
	if err != nil {
		return nil, err
	}
	if err := check(n, name); err != nil {
		return nil, status.Errorf(codes.FailedPrecondition, "cannot %s %s: %v", verb, name, err)
	}
	if err := c.record(ctx, verb+"-voter", fmt.Sprintf("%s voter %s", verb, name)); err != nil {
		return nil, err
	}
	if err := errors.Join(c.heedBulletin(), change()); err != nil {
		failure := fmt.Sprintf("could not %s voter %s: %v", verb, name, err)
		_ = c.record(ctx, verb+"-voter", failure) // the caller learns of it either way
		return nil, status.Error(codes.Aborted, failure)
	}
	n.voters = c.store.Voters()
	c.log.Info("the voters have changed", "voters", n.voters, "by", caller(ctx).Name)
	return c.list(n), nil
}

func (s service) AddVoter(ctx context.Context, request *api.VoterRequest) (*api.ListCoordinatorsResponse, error) {
	c, name := s.c, ids.PoP(request.GetName())
	return c.changeVoters(ctx, "add", name, c.checkNewVoter, func() error {
		member, _ := c.id.Current().Member(name)
		return c.store.AddVoter(ctx, name, func(ctx context.Context, index uint64) error { return c.awaitIndex(ctx, member, index) })
	})
}

func (c *Coordinator) checkNewVoter(n census, name ids.PoP) error {
	switch answer := n.answers[name]; {
	case slices.Contains(n.voters, name):
		return errors.New("it is a voter already")
	case !c.coordinates(name):
		return errors.New("the roster has no such coordinator; add it with `outrider federation add --coordinator`, and publish the bulletin")
	case len(n.voters) >= maxVoters:
		return fmt.Errorf("there are %d voters, which is the limit", maxVoters)
	case answer == nil:
		return errors.New("the leader cannot reach it; start it first")
	case answer.GetProblem() != "":
		return errors.New(answer.GetProblem())
	case answer.GetLeads() || answer.GetLastIndex() > 0 && !c.store.Knows(answer.GetRaftTerm()):
		return errors.New("it has the store of another cluster; stop it, move `incidents` out of its state_dir, and start it again")
	}
	return n.checkQuorum(append(slices.Clone(n.voters), name))
}

func (c *Coordinator) awaitIndex(ctx context.Context, m identity.Member, index uint64) error {
	ctx, cancel := context.WithTimeout(ctx, catchUpTime)
	defer cancel()
	for {
		answer, err := c.host.Standing(ctx, m)
		if problem := answer.GetProblem(); problem != "" {
			return errors.New(problem)
		} else if err == nil && answer.GetLastIndex() >= index && answer.GetLeader() == string(c.id.Name) {
			return nil
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("check that its Raft port %s is open to the other coordinators", m.RaftAddr())
		case <-time.After(upkeep):
		}
	}
}

func (s service) RemoveVoter(ctx context.Context, request *api.VoterRequest) (*api.ListCoordinatorsResponse, error) {
	name := ids.PoP(request.GetName())
	return s.c.changeVoters(ctx, "remove", name, checkRemoval, func() error { return s.c.store.RemoveVoter(name) })
}

func checkRemoval(n census, name ids.PoP) error {
	rest := slices.DeleteFunc(slices.Clone(n.voters), func(voter ids.PoP) bool { return voter == name })
	switch len(rest) {
	case len(n.voters):
		return fmt.Errorf("it is no voter; those are %v", n.voters)
	case 0:
		return errors.New("it is the only voter; add another first")
	}
	return n.checkQuorum(rest)
}

func (s service) Backup(_ *api.BackupRequest, stream api.Coordinator_BackupServer) error {
	c, ctx := s.c, stream.Context()
	if err := c.mayAdminister(ctx); err != nil {
		return err
	}
	if !c.backingUp.TryLock() {
		return status.Error(codes.ResourceExhausted, "another backup is under way; try again when it is done")
	}
	defer c.backingUp.Unlock()
	if err := c.record(ctx, "backup", "make a backup"); err != nil {
		return err
	}
	file, err := c.store.Backup(time.Now(), c.id.Current().Fingerprint.String())
	if err != nil {
		return status.Errorf(codes.Unavailable, "the backup failed: %v", err)
	}
	for piece := range slices.Chunk(file, backupPiece) {
		if err := stream.Send(&api.BackupPiece{Data: piece}); err != nil {
			return err
		}
	}
	return nil
}
