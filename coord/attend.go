package coord

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"io"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"outrider/api"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/latest"
	"outrider/internal/message"
)

const (
	// heartbeat is the longest time between two assignments. By their absence a node knows that the leader is gone.
	heartbeat = 500 * time.Millisecond
	// relayBacklog is how many alarms that a node passes on may wait to be checked.
	relayBacklog = 16_384
)

// session is one node's connection.
type session struct {
	pop         ids.PoP
	assignments latest.Slot[message.Assignment]
	// replaced is closed when the same PoP connects again, and over when the reign ends.
	replaced, over chan struct{}
	// last is the assignment put most recently. Only the loop touches it.
	last *message.Assignment
}

// Attend serves one node until its connection or the reign ends.
func (s service) Attend(stream api.Coordinator_AttendServer) error {
	c, ctx := s.c, stream.Context()
	name := caller(ctx).Name
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	if err := c.pace(ctx, name, first); err != nil {
		return err
	}
	enrolment, err := message.OpenEnrolment(c.id, first.GetHello().GetEnrolment())
	if err != nil {
		c.drop(name, err)
		return status.Errorf(codes.InvalidArgument, "the first message must be a hello: %v", err)
	}
	if name != enrolment.PoP {
		err := status.Errorf(codes.PermissionDenied, "%s sent the enrolment of %s", name, enrolment.PoP)
		c.drop(name, err)
		return err
	}
	own := &session{pop: name, assignments: latest.New[message.Assignment](), replaced: make(chan struct{})}
	defer c.enqueue(lane{member: name}, func() {
		if c.sessions[name] == own {
			delete(c.sessions, name)
			c.engine.Goodbye(name)
			c.log.Warn("PoP disconnected", "pop", name)
		}
	})
	if _, err := ask(ctx, c, false, func() (struct{}, error) { c.admit(own, enrolment); return struct{}{}, nil }); err != nil {
		return err
	}
	received, relayed := make(chan error, 1), make(chan *api.AttendRequest, relayBacklog)
	go func() {
		defer close(relayed)
		received <- c.receive(ctx, own, stream, relayed)
	}()
	go func() {
		for request := range relayed {
			if ctx.Err() == nil {
				c.take(ctx.Done(), own, lane{name, true}, request)
			}
		}
	}()
	return c.assign(own, stream, received)
}

func (c *Coordinator) admit(s *session, enrolment message.Enrolment) {
	if old := c.sessions[s.pop]; old != nil {
		close(old.replaced)
	}
	s.over = c.over
	c.sessions[s.pop], c.federation.Enrolments[s.pop] = s, enrolment
	c.engine.Hello(time.Now(), enrolment)
	c.log.Info("PoP connected", "pop", s.pop, "prefixes", len(enrolment.Prefixes))
}

// assign sends a node each new assignment, and the last one again as a heartbeat.
func (c *Coordinator) assign(s *session, stream api.Coordinator_AttendServer, received <-chan error) error {
	var current *message.Assignment
	// Every assignment in the slot has the registry, so that none is lost with a dropped one. Only here is a repeat left out.
	var registry *message.Registry
	var bulletin *api.Signed
	for changed := c.id.Changed(); ; {
		select {
		case assignment := <-s.assignments:
			current = &assignment
		case <-time.After(heartbeat):
		case <-changed:
			// The certificate that signed it may have been replaced.
			changed, registry = c.id.Changed(), nil
		case <-s.replaced:
			return status.Errorf(codes.Aborted, "another node connected as %s", s.pop)
		case <-s.over:
			return errNotLeading
		case err := <-received:
			return err
		}
		if err := c.checkCaller(stream.Context()); err != nil {
			return err
		}
		if current == nil {
			continue
		}
		next := *current
		if next.Sequence = c.sequence.Add(1); next.Registry == registry {
			next.Registry = nil
		}
		wire := next.Proto(c.id)
		if newest := c.id.Bulletin(); newest != bulletin {
			wire.Bulletin, bulletin = newest, newest
		}
		registry = current.Registry
		if err := stream.Send(wire); err != nil {
			return err
		}
	}
}

func weight(request *api.AttendRequest) int { return 1 + proto.Size(request)/messageUnit }

// pace slows a node that speaks too fast. Nothing of its own is dropped, so an honest one loses no alarm.
func (c *Coordinator) pace(ctx context.Context, from ids.PoP, request *api.AttendRequest) error {
	allowance, n := c.senders.of(from).own, weight(request)
	if allowance.AllowN(time.Now(), n) {
		return nil
	}
	c.drop(from, errFlood)
	return allowance.WaitN(ctx, n)
}

func (c *Coordinator) receive(ctx context.Context, s *session, stream api.Coordinator_AttendServer, relayed chan<- *api.AttendRequest) error {
	for {
		request, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		switch alarm := request.GetAlarm(); {
		case proto.Size(alarm) > maxAlarmSize:
			c.drop(s.pop, errOversized)
			err = c.pace(ctx, s.pop, request)
		case alarm == nil || claimsToBeOwn(ctx, alarm):
			if err = c.pace(ctx, s.pop, request); err == nil {
				c.take(ctx.Done(), s, lane{member: s.pop}, request)
			}
		case len(relayed) < cap(relayed) && c.senders.of(s.pop).relayed.AllowN(time.Now(), weight(request)):
			relayed <- request
		default:
			// To wait would hold up the node's own alarms, and others pass this one on too.
			c.drop(s.pop, errFlood)
		}
		if err != nil {
			return err
		}
	}
}

// claimsToBeOwn sorts an alarm before its signature is checked.
func claimsToBeOwn(ctx context.Context, alarm *api.Signed) bool {
	from := connection(ctx)
	if bytes.Equal(alarm.GetCertificate(), from.Certificate.Raw) {
		return true
	}
	// It may have renewed its certificate. One without its name in it is not worth parsing.
	if !bytes.Contains(alarm.GetCertificate(), []byte(from.Name)) {
		return false
	}
	cert, err := x509.ParseCertificate(alarm.GetCertificate())
	return err == nil && identity.SubjectOf(cert).Name == from.Name
}

// take checks signatures in the connection's goroutine, to spare the loop, and queues what passes.
func (c *Coordinator) take(giveUp <-chan struct{}, s *session, in lane, request *api.AttendRequest) {
	job, err := c.decode(s.pop, request)
	if err != nil {
		c.drop(s.pop, err)
		return
	}
	c.queue.put(giveUp, in, func() {
		if c.sessions[s.pop] == s {
			job(time.Now())
		}
	})
}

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
	case *api.AttendRequest_Bulletin:
		_, err := c.id.Adopt(m.Bulletin)
		return func(time.Time) { c.followRoster() }, err
	}
	return nil, errors.New("unexpected kind of message")
}
