package coord

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"outrider/api"
	"outrider/coord/decide"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
)

// members is the reign's roster as the engine wants it.
func (c *Coordinator) members() decide.Federation {
	f := decide.Federation{Operators: map[ids.PoP]ids.Operator{}, Quorum: c.quorum}
	for _, member := range c.federation.Roster.Members {
		if f.Operators[member.Name] = member.Operator; member.Coordinator {
			f.Coordinators = append(f.Coordinators, member.Name)
		}
	}
	f.Entitled = func(prefix netip.Prefix) []ids.PoP { return c.registry.Entitled(c.federation.Roster, prefix) }
	return f
}

// followRoster gives the reign the newest members, grants and pools. It runs in the loop.
func (c *Coordinator) followRoster() {
	select {
	case <-c.rosterChanged:
	default:
		return
	}
	c.rosterChanged = c.id.Changed()
	c.federation.Roster = c.id.Current()
	members := c.members()
	maps.DeleteFunc(c.federation.Enrolments, func(name ids.PoP, _ message.Enrolment) bool { return members.Operators[name] == "" })
	maps.DeleteFunc(c.sessions, func(name ids.PoP, _ *session) bool { return members.Operators[name] == "" })
	c.engine.SetFederation(time.Now(), members)
	c.log.Info("the roster has changed", "bulletin", c.id.Serial(), "members", len(members.Operators))
}

func (c *Coordinator) adoptStoredBulletin() {
	if stored := c.store.Bulletin(); stored != nil {
		// One that fails is of another federation, whose backup a box on its own has restored.
		_, _ = c.id.Adopt(stored.Proto())
	}
}

// shareBulletin has the leader pass its bulletin to the other coordinators.
func (c *Coordinator) shareBulletin() error {
	c.adoptStoredBulletin()
	newest, stored := c.id.Bulletin(), c.store.Bulletin()
	if newest == nil || stored != nil && slices.Equal(stored.Signature, newest.GetSignature()) {
		return nil
	}
	return c.store.SaveBulletin(message.Seal{Payload: newest.GetPayload(), Certificate: newest.GetCertificate(), Signature: newest.GetSignature()})
}

// heedBulletin has the leader drop the voters that are coordinators no more, and share the bulletin that says so.
func (c *Coordinator) heedBulletin() error {
	c.heeding.Lock()
	defer c.heeding.Unlock()
	c.adoptStoredBulletin()
	// A roster without a bulletin may be an old copy, and is no ground to drop anyone.
	gone := slices.DeleteFunc(c.store.Voters(), func(name ids.PoP) bool { return c.id.Bulletin() == nil || c.coordinates(name) })
	// The others go first, as the quorum is counted without them from then on.
	for _, name := range gone {
		if name != c.id.Name {
			if err := c.store.RemoveVoter(name); err != nil {
				return err
			}
			c.auditDropped(name)
		}
	}
	if err := c.shareBulletin(); err != nil || !slices.Contains(gone, c.id.Name) || c.store.Alone() {
		return err
	}
	return c.store.RemoveVoter(c.id.Name)
}

func (c *Coordinator) auditDropped(name ids.PoP) {
	c.log.Warn("dropped a voter that the roster no longer has", "coordinator", name)
	c.enqueue(lane{}, func() {
		if c.engine != nil {
			why := fmt.Sprintf("bulletin %d no longer has it as a coordinator", c.id.Serial())
			c.engine.Audit(time.Now(), decide.AuditEntry{Action: "remove-voter", What: fmt.Sprintf("remove voter %s", name), Why: why})
		}
	})
}

func (c *Coordinator) coordinates(name ids.PoP) bool {
	member, _ := c.id.Current().Member(name)
	return member.Coordinator
}

// runsCoordinator says whether a caller's operator has a coordinator.
func (c *Coordinator) runsCoordinator(by identity.Subject) bool {
	return slices.ContainsFunc(c.id.Current().Coordinators(), func(m identity.Member) bool { return m.Operator == by.Operator })
}

// PublishBulletin is for any member, since the CA's signature is the authority.
func (s service) PublishBulletin(ctx context.Context, request *api.PublishBulletinRequest) (*api.PublishBulletinResponse, error) {
	c := s.c
	if !c.serving.Load() {
		// A follower takes it too, as it may revoke the leader.
		if _, err := c.id.Adopt(request.GetBulletin()); err != nil {
			c.drop(caller(ctx).Name, err)
		}
		return nil, errNotLeading
	}
	response, err := ask(ctx, c, true, func() (*api.PublishBulletinResponse, error) {
		news, err := c.id.Adopt(request.GetBulletin())
		if err != nil {
			c.drop(caller(ctx).Name, err)
			return nil, status.Errorf(codes.InvalidArgument, "the bulletin is refused: %v", err)
		}
		if news {
			c.followRoster()
			c.audit(ctx, decide.AuditEntry{Action: "publish", What: fmt.Sprintf("publish bulletin %d", c.id.Serial())})
		}
		return &api.PublishBulletinResponse{Serial: c.id.Serial(), Changed: news}, nil
	})
	if err != nil {
		return nil, err
	}
	if err := c.heedBulletin(); err != nil && c.coordinates(c.id.Name) {
		return nil, notStored(err.Error())
	}
	return response, nil
}
