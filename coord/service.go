package coord

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"outrider/api"
	"outrider/coord/decide"
	"outrider/internal/ids"
	"outrider/internal/message"
)

// followerBacklog is how far a follower may fall behind before it is cut off.
const followerBacklog = 16 * 1024

// service is the gRPC face of a Coordinator.
type service struct {
	api.UnimplementedCoordinatorServer
	c *Coordinator
}

func (s service) Status(ctx context.Context, _ *api.StatusRequest) (*api.StatusResponse, error) {
	return ask(ctx, s.c, false, func() (*api.StatusResponse, error) {
		response := &api.StatusResponse{Leader: string(s.c.id.Name), Term: uint64(s.c.term), Warnings: s.c.id.Warnings(time.Now()), Senders: s.c.senders.proto()}
		for _, member := range s.c.federation.Roster.PoPs() {
			pop := s.c.engine.PoP(member.Name)
			row := &api.PopStatus{
				Pop: string(member.Name), Operator: string(member.Operator), Online: pop.Online,
				Health: pop.Health.Proto(), Prefixes: message.Map(pop.Prefixes, message.EnrolledPrefix.Proto), ClockSkew: durationpb.New(pop.Skew),
			}
			if !pop.HeldUntil.IsZero() {
				row.HeldUntil = timestamppb.New(pop.HeldUntil)
			}
			response.Pops = append(response.Pops, row)
		}
		for _, incident := range s.c.engine.OpenIncidents() {
			response.OpenIncidents++
			response.Orders = append(response.Orders, message.Map(incident.Orders, message.Order.Summary)...)
		}
		return response, nil
	})
}

func (s service) ListIncidents(request *api.ListIncidentsRequest, stream api.Coordinator_ListIncidentsServer) error {
	incidents, err := ask(stream.Context(), s.c, false, func() ([]decide.Incident, error) {
		if request.GetId() == 0 {
			return s.c.engine.Incidents(), nil
		}
		if incident, ok := s.c.engine.Incident(ids.Incident(request.GetId())); ok {
			return []decide.Incident{incident}, nil
		}
		return nil, refusal(request.GetId(), decide.ErrNoIncident)
	})
	if err != nil {
		return err
	}
	for _, incident := range incidents {
		if err := stream.Send(incident.Proto()); err != nil {
			return err
		}
	}
	return nil
}

func (s service) FollowEvents(_ *api.FollowEventsRequest, stream api.Coordinator_FollowEventsServer) error {
	c, ctx := s.c, stream.Context()
	events := make(chan decide.Event, followerBacklog)
	name := caller(ctx).Name
	defer c.enqueue(lane{member: name}, func() { delete(c.followers, events) })
	var over <-chan struct{}
	past, err := ask(ctx, c, false, func() (past []decide.Event, err error) {
		if len(slices.DeleteFunc(slices.Collect(maps.Values(c.followers)), func(by ids.PoP) bool { return by != name })) >= maxFollowers {
			return nil, status.Errorf(codes.ResourceExhausted, "%s follows the events %d times, which is the limit for a member", name, maxFollowers)
		}
		// Events still pending would otherwise come twice: in the timelines, and live.
		if err := c.commit(); err != nil {
			return nil, err
		}
		for _, incident := range c.engine.OpenIncidents() {
			past = append(past, incident.Timeline...)
		}
		c.followers[events], over = name, c.over
		return past, nil
	})
	if err != nil {
		return err
	}
	slices.SortStableFunc(past, func(a, b decide.Event) int { return a.Time.Compare(b.Time) })
	for _, event := range past {
		if err := stream.Send(event.Proto()); err != nil {
			return err
		}
	}
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-over:
			return errNotLeading
		case event, ok := <-events:
			if !ok {
				return status.Error(codes.ResourceExhausted, "events came faster than they were read")
			}
			if err := stream.Send(event.Proto()); err != nil {
				return err
			}
		}
	}
}

func (s service) Mitigate(ctx context.Context, request *api.MitigateRequest) (*api.Incident, error) {
	return s.act(ctx, request.GetIncident(), "mitigate", (*decide.Engine).Mitigate)
}

func (s service) Release(ctx context.Context, request *api.ReleaseRequest) (*api.Incident, error) {
	return s.act(ctx, request.GetIncident(), "release", (*decide.Engine).Release)
}

type action func(*decide.Engine, time.Time, ids.Incident, ids.PoP, decide.Authority) error

func (s service) act(ctx context.Context, id uint64, verb string, do action) (*api.Incident, error) {
	by := caller(ctx)
	return ask(ctx, s.c, true, func() (*api.Incident, error) {
		if err := do(s.c.engine, time.Now(), ids.Incident(id), by.Name, s.c.authority(ctx)); err != nil {
			return nil, refusal(id, err)
		}
		s.c.audit(ctx, decide.AuditEntry{Action: verb, Incident: ids.Incident(id), What: fmt.Sprintf("%s incident %d", verb, id)})
		incident, ok := s.c.engine.Incident(ids.Incident(id))
		if !ok {
			return nil, refusal(id, decide.ErrNoIncident)
		}
		return incident.Proto(), nil
	})
}

func refusal(incident uint64, err error) error {
	code := codes.FailedPrecondition
	switch {
	case errors.Is(err, decide.ErrNoIncident):
		code = codes.NotFound
	case errors.Is(err, decide.ErrNotAllowed):
		code = codes.PermissionDenied
	}
	return status.Errorf(code, "incident %d: %v", incident, err)
}
