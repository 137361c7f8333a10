package coord

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"outrider/api"
	"outrider/coord/decide"
	"outrider/internal/ids"
	"outrider/internal/message"
)

// audit logs what a caller did. It runs in the loop.
func (c *Coordinator) audit(ctx context.Context, entry decide.AuditEntry) {
	said := func(key string) string { return append(metadata.ValueFromIncomingContext(ctx, key), "")[0] }
	entry.Who, entry.User, entry.Why = caller(ctx).Name, said(api.UserKey), said(api.ReasonKey)
	c.engine.Audit(time.Now(), entry)
}

// authority lets a coordinator's operator act for every PoP, and each other operator for its own.
func (c *Coordinator) authority(ctx context.Context) decide.Authority {
	by, own := caller(ctx), c.ownPoPs(ctx)
	return func(name ids.PoP) bool { return by.Coordinator || own(name) }
}

func (s service) ReleaseAll(ctx context.Context, request *api.ReleaseAllRequest) (*api.ReleaseAllResponse, error) {
	return ask(ctx, s.c, true, func() (*api.ReleaseAllResponse, error) {
		hold, may := request.GetHold().AsDuration(), s.c.authority(ctx)
		if request.GetOwnOnly() {
			may = s.c.ownPoPs(ctx)
		}
		ended, err := s.c.engine.ReleaseAll(time.Now(), hold, caller(ctx).Name, may)
		if err != nil {
			return nil, status.Error(codes.InvalidArgument, err.Error())
		}
		s.c.audit(ctx, decide.AuditEntry{Action: "release-all", What: fmt.Sprintf("end %d orders, and give no new one for %s", len(ended), hold)})
		return &api.ReleaseAllResponse{Orders: message.Map(ended, message.Order.Summary)}, nil
	})
}

func (c *Coordinator) ownPoPs(ctx context.Context) decide.Authority {
	by := caller(ctx)
	return func(name ids.PoP) bool {
		member, _ := c.federation.Roster.Member(name)
		return by.Operator == member.Operator
	}
}

func (s service) Resume(ctx context.Context, _ *api.ResumeRequest) (*api.ResumeResponse, error) {
	return ask(ctx, s.c, true, func() (*api.ResumeResponse, error) {
		s.c.engine.Resume(time.Now(), s.c.authority(ctx))
		s.c.audit(ctx, decide.AuditEntry{Action: "resume", What: "give orders again"})
		return &api.ResumeResponse{}, nil
	})
}

func (s service) ListAudit(request *api.ListAuditRequest, stream api.Coordinator_ListAuditServer) error {
	entries, err := ask(stream.Context(), s.c, false, func() ([]decide.AuditEntry, error) { return s.c.engine.AuditLog(), nil })
	for _, entry := range entries {
		if err == nil && uint64(entry.ID) > request.GetAfter() {
			err = stream.Send(entry.Proto())
		}
	}
	return err
}
