package node

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"outrider/api"
	"outrider/internal/message"
)

const (
	reconnectWait = 250 * time.Millisecond
	// leaderSilence is four assignments missed.
	leaderSilence = 2 * time.Second
)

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
		own: make(chan message.AnyAlarm, backlog), relayed: make(chan message.AnyAlarm),
		measurements: make(chan message.Measurement, message.MaxWatches), observations: make(chan message.Observation, message.MaxSurveys),
		news: make(chan struct{}, 1), again: make(chan struct{}, 1),
	}
}

// startOver makes the node say hello again, which restates its enrolment and all its alarms.
func (u *uplink) startOver() { offer(u.again, struct{}{}) }

var (
	errStartOver = errors.New("starting over")
	errSilent    = errors.New("the leader has been silent for " + leaderSilence.String())
)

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
func (n *Node) attend(ctx context.Context) (err error) {
	for ctx.Err() == nil && err == nil {
		err = n.attendAs(ctx, n.certificate())
	}
	return err
}

func (n *Node) certificate() []byte {
	certificate, _ := n.Identity.Sign(nil)
	return certificate
}

// attendAs returns once the certificate is renewed: connections made with the old one end when that is revoked.
func (n *Node) attendAs(ctx context.Context, certificate []byte) error {
	conn, err := n.Config.DialCoordinator(n.Identity)
	if err != nil {
		return err
	}
	defer conn.Close()
	<-n.configured
	for complained := false; ; {
		connected, err := n.session(ctx, api.NewCoordinatorClient(conn))
		if ctx.Err() != nil || !bytes.Equal(certificate, n.certificate()) {
			return nil
		}
		if !errors.Is(err, errStartOver) {
			n.duty.loseCoordinator(status.Convert(err).Message())
		}
		if !errors.Is(err, errStartOver) && (connected || !complained) {
			complained = true
			n.log.Warn("looking for the coordinator", "error", status.Convert(err).Message())
		}
		if errors.Is(err, errSilent) {
			continue
		}
		select {
		case <-time.After(reconnectWait):
		case <-ctx.Done():
			return nil
		}
	}
}

func (n *Node) session(ctx context.Context, client api.CoordinatorClient) (connected bool, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	group, ctx := errgroup.WithContext(ctx)
	stream, err := client.Attend(ctx)
	if err != nil {
		return false, err
	}
	silence := time.AfterFunc(leaderSilence, func() { cancel(errSilent) })
	defer silence.Stop()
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
			silence.Stop()
			a, err := n.receive(wire, certificateOf(stream.Context()))
			if err != nil {
				return err
			}
			if silence.Reset(leaderSilence); !connected {
				connected = true
				n.log.Info("connected to the coordinator", "term", a.Term)
			}
			if a.Registry != nil {
				n.registries.Put(*a.Registry)
			}
			n.assignments.Put(a)
			n.surveyor.requests.Put(a.Surveys)
		}
	})
	if err = group.Wait(); errors.Is(context.Cause(ctx), errSilent) {
		err = errSilent
	}
	return connected, err
}

// certificateOf returns the one that the far end of a stream showed.
func certificateOf(stream context.Context) []byte {
	if far, ok := peer.FromContext(stream); ok {
		if info, ok := far.AuthInfo.(credentials.TLSInfo); ok && len(info.State.PeerCertificates) > 0 {
			return info.State.PeerCertificates[0].Raw
		}
	}
	return nil
}

func (n *Node) bulletinRequests() []*api.AttendRequest {
	if bulletin := n.Identity.Bulletin(); bulletin != nil {
		return []*api.AttendRequest{{Message: &api.AttendRequest_Bulletin{Bulletin: bulletin}}}
	}
	return nil
}

func alarmRequest[A message.AnyAlarm](a A) *api.AttendRequest {
	return &api.AttendRequest{Message: &api.AttendRequest_Alarm{Alarm: message.SignedForm(a)}}
}

// greeting is the hello, what happened while there was no coordinator, and what stands now.
func (n *Node) greeting() []*api.AttendRequest {
	drain(n.uplink.again)
	drain(n.uplink.measurements) // their ages are no longer true
	drain(n.uplink.observations)
	drain(n.uplink.own) // each of these has ended and is in the diary, or stands
	enrolment := n.enrolment().Signed(n.Identity)
	requests := []*api.AttendRequest{{Message: &api.AttendRequest_Hello{Hello: &api.Hello{Enrolment: enrolment.Seal.Proto()}}}}
	handover, missed := n.duty.handover()
	handover.Shifts = message.Map(handover.Shifts, func(s message.LocalShift) message.LocalShift {
		return message.LocalShift{Alarm: s.Alarm.Signed(n.Identity), Via: s.Via} // the certificate may have been renewed
	})
	if len(handover.Shifts)+len(handover.Acts) > 0 {
		requests = append(requests, &api.AttendRequest{Message: &api.AttendRequest_Handover{Handover: handover.Proto()}})
	}
	requests = slices.Concat(requests, n.bulletinRequests(), message.Map(n.signedAnew(append(missed, n.raised()...)), alarmRequest))
	return append(requests, &api.AttendRequest{Message: &api.AttendRequest_CaughtUp{CaughtUp: &api.CaughtUp{}}}, n.report(message.Report{}, true))
}

// signedAnew replaces the seals that were made with an earlier certificate.
func (n *Node) signedAnew(alarms []message.AnyAlarm) []message.AnyAlarm {
	certificate := n.certificate()
	for i, alarm := range alarms {
		if bytes.Equal(alarm.Head().Seal.Certificate, certificate) {
			continue
		}
		switch alarm := alarm.(type) {
		case message.Alarm:
			alarms[i] = alarm.Signed(n.Identity)
		case message.RouteAlarm:
			alarms[i] = alarm.Signed(n.Identity)
		case message.ProbeAlarm:
			alarms[i] = alarm.Signed(n.Identity)
		}
	}
	return alarms
}

func (n *Node) speak(ctx context.Context, stream api.Coordinator_AttendClient) error {
	changed, certificate := n.Identity.Changed(), n.certificate()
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
		case <-changed:
			changed = n.Identity.Changed()
			if !bytes.Equal(certificate, n.certificate()) {
				return errStartOver
			}
			requests := n.bulletinRequests()
			if len(requests) == 0 {
				continue
			}
			request = requests[0]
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
