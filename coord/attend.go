package coord

import (
	"context"
	"errors"
	"io"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"outrider/api"
	"outrider/internal/ids"
	"outrider/internal/latest"
	"outrider/internal/message"
)

// session is one node's connection.
type session struct {
	pop         ids.PoP
	assignments latest.Slot[message.Assignment]
	// replaced is closed when the same PoP connects again.
	replaced chan struct{}
	// last is the assignment put most recently. Only the loop touches it.
	last *message.Assignment
}

// Attend serves one node until its connection ends.
func (s service) Attend(stream api.Coordinator_AttendServer) error {
	c, ctx := s.c, stream.Context()
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	enrolment, err := message.OpenEnrolment(c.id, first.GetHello().GetEnrolment())
	if err != nil {
		return status.Errorf(codes.InvalidArgument, "the first message must be a hello: %v", err)
	}
	if name := caller(ctx).Name; name != enrolment.PoP {
		return status.Errorf(codes.PermissionDenied, "%s sent the enrolment of %s", name, enrolment.PoP)
	}
	own := &session{pop: enrolment.PoP, assignments: latest.New[message.Assignment](), replaced: make(chan struct{})}
	if err := c.submit(ctx, func() { c.admit(own, enrolment) }); err != nil {
		return err
	}
	defer c.enqueue(func() {
		if c.sessions[own.pop] == own {
			delete(c.sessions, own.pop)
			c.engine.Goodbye(own.pop)
			c.log.Warn("PoP disconnected", "pop", own.pop)
		}
	})
	received := make(chan error, 1)
	go func() { received <- c.receive(ctx, own, stream) }()
	// Every assignment in the slot has the registry, so that none is lost with a dropped one. Only here is a repeat left out.
	var sent *message.Registry
	for {
		select {
		case assignment := <-own.assignments:
			if assignment.Registry == sent {
				assignment.Registry = nil
			} else {
				sent = assignment.Registry
			}
			if err := stream.Send(assignment.Proto(c.id)); err != nil {
				return err
			}
		case <-own.replaced:
			return status.Errorf(codes.Aborted, "another node connected as %s", own.pop)
		case err := <-received:
			return err
		}
	}
}

func (c *Coordinator) admit(s *session, enrolment message.Enrolment) {
	if old := c.sessions[s.pop]; old != nil {
		close(old.replaced)
	}
	c.sessions[s.pop], c.federation.Enrolments[s.pop] = s, enrolment
	c.engine.Hello(time.Now(), enrolment)
	c.log.Info("PoP connected", "pop", s.pop, "prefixes", len(enrolment.Prefixes))
}

func (c *Coordinator) receive(ctx context.Context, s *session, stream api.Coordinator_AttendServer) error {
	for {
		request, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		job, err := c.decode(s.pop, request)
		if err != nil {
			c.log.Warn("dropped a message", "from", s.pop, "error", err)
			continue
		}
		if err := c.submit(ctx, func() {
			if c.sessions[s.pop] == s {
				job(time.Now())
			}
		}); err != nil {
			return err
		}
	}
}

// decode checks signatures in the connection's goroutine, to spare the loop.
func (c *Coordinator) decode(from ids.PoP, request *api.AttendRequest) (func(time.Time), error) {
	switch m := request.GetMessage().(type) {
	case *api.AttendRequest_Alarm:
		alarm, err := message.OpenAlarm(c.id, m.Alarm)
		return func(now time.Time) { c.engine.Alarm(now, from, alarm) }, err
	case *api.AttendRequest_Report:
		report, err := message.ParseReport(m.Report)
		return func(now time.Time) { c.engine.Report(now, from, report) }, err
	case *api.AttendRequest_Handover:
		handover, err := message.OpenHandover(c.id, m.Handover)
		return func(now time.Time) { c.engine.Handover(now, from, handover) }, err
	case *api.AttendRequest_CaughtUp:
		return func(now time.Time) { c.engine.CaughtUp(now, from) }, nil
	}
	return nil, errors.New("unexpected kind of message")
}
