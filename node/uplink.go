package node

import (
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/status"

	"outrider/api"
	"outrider/internal/message"
)

const reconnectWait = 250 * time.Millisecond

// uplink is what waits to go to the coordinator.
type uplink struct {
	own, relayed chan message.AnyAlarm
	measurements chan message.Measurement
	observations chan message.Observation
	// news asks for a report now; again for a new hello.
	news, again chan struct{}
}

func newUplink() *uplink {
	return &uplink{
		own: make(chan message.AnyAlarm, backlog), relayed: make(chan message.AnyAlarm, backlog),
		measurements: make(chan message.Measurement, message.MaxWatches), observations: make(chan message.Observation, message.MaxSurveys),
		news: make(chan struct{}, 1), again: make(chan struct{}, 1),
	}
}

// startOver makes the node say hello again, which restates its enrolment and all its alarms.
func (u *uplink) startOver() { offer(u.again, struct{}{}) }

var errStartOver = errors.New("starting over")

// drain takes what is queued without waiting. Only one goroutine may receive from the queue.
func drain[T any](queue <-chan T) []T {
	var values []T
	for range len(queue) {
		values = append(values, <-queue)
	}
	return values
}

// attend stays connected to the coordinator. Without one, the node goes on
// detecting and keeps its orders until their leases end.
func (n *Node) attend(ctx context.Context) error {
	conn, err := n.Config.DialCoordinator(n.Identity)
	if err != nil {
		return err
	}
	defer conn.Close()
	<-n.configured
	for complained := false; ; {
		connected, err := n.session(ctx, api.NewCoordinatorClient(conn))
		if ctx.Err() != nil {
			return nil
		}
		if !errors.Is(err, errStartOver) && (connected || !complained) {
			complained = true
			n.log.Warn("no coordinator; detection goes on and orders stand until their leases end", "error", status.Convert(err).Message())
		}
		select {
		case <-time.After(reconnectWait):
		case <-ctx.Done():
			return nil
		}
	}
}

func (n *Node) session(ctx context.Context, client api.CoordinatorClient) (connected bool, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	stream, err := client.Attend(ctx)
	if err != nil {
		return false, err
	}
	group.Go(func() error {
		// After a broken stream, Recv has the cause.
		if err := n.speak(ctx, stream); !errors.Is(err, io.EOF) {
			return err
		}
		return nil
	})
	group.Go(func() error {
		for {
			wire, err := stream.Recv()
			if err != nil {
				return err
			}
			if !connected {
				connected = true
				n.log.Info("connected to the coordinator")
			}
			a := assignment{received: true}
			a.Assignment, a.unsound = message.OpenAssignment(n.Identity, wire)
			if a.Registry != nil {
				n.registries.Put(*a.Registry)
			}
			n.assignments.Put(a)
			n.surveyor.requests.Put(a.Surveys)
		}
	})
	err = group.Wait()
	return connected, err
}

func alarmRequest[A message.AnyAlarm](a A) *api.AttendRequest {
	return &api.AttendRequest{Message: &api.AttendRequest_Alarm{Alarm: message.SignedForm(a)}}
}

// greeting is the hello, what happened while there was no coordinator, and what stands now.
func (n *Node) greeting() []*api.AttendRequest {
	drain(n.uplink.again)
	drain(n.uplink.measurements) // their ages are no longer true
	drain(n.uplink.observations)
	enrolment := n.enrolment().Signed(n.Identity)
	alarms := drain(n.uplink.own)
	if len(alarms) == backlog {
		alarms = nil // a full queue may have lost a clearing, and its alarm would stand for ever
	}
	n.mu.Lock()
	raised := n.sentry.Raised()
	n.mu.Unlock()
	requests := []*api.AttendRequest{{Message: &api.AttendRequest_Hello{Hello: &api.Hello{Enrolment: enrolment.Seal.Proto()}}}}
	requests = slices.Concat(requests, message.Map(alarms, alarmRequest), message.Map(raised, alarmRequest), message.Map(n.routes.raised(), alarmRequest))
	requests = append(requests, message.Map(n.surveyor.raised(), alarmRequest)...)
	return append(requests, &api.AttendRequest{Message: &api.AttendRequest_CaughtUp{CaughtUp: &api.CaughtUp{}}}, n.report(message.Report{}, true))
}

func (n *Node) speak(ctx context.Context, stream api.Coordinator_AttendClient) error {
	for _, request := range n.greeting() {
		if err := stream.Send(request); err != nil {
			return err
		}
	}
	ticker := time.NewTicker(message.ReportInterval)
	defer ticker.Stop()
	for u := n.uplink; ; {
		var request *api.AttendRequest
		select {
		case <-ctx.Done():
			return nil
		case <-u.again:
			return errStartOver
		case alarm := <-u.own:
			request = alarmRequest(alarm)
		case alarm := <-u.relayed:
			request = alarmRequest(alarm)
		case m := <-u.measurements:
			request = n.report(message.Report{Measurements: append([]message.Measurement{m}, drain(u.measurements)...)}, false)
		case o := <-u.observations:
			request = n.report(message.Report{Observations: append([]message.Observation{o}, drain(u.observations)...)}, false)
		case <-u.news:
			request = n.report(message.Report{}, false)
		case <-ticker.C:
			request = n.report(message.Report{}, true)
		}
		if err := stream.Send(request); err != nil {
			return err
		}
	}
}

func (n *Node) enrolment() message.Enrolment {
	s := n.settings.Load()
	return message.Enrolment{PoP: n.Identity.Name, AS: n.Identity.Roster.AS, Time: time.Now(), Prefixes: s.prefixes, Tunnel: s.offer, Targets: s.targets}
}
