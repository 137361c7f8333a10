package coord

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp/cmpopts"
	"go.uber.org/goleak"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"

	"outrider/api"
	"outrider/internal/config"
	"outrider/internal/identity"
	"outrider/internal/identity/identitytest"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var pair = message.Pair{Home: netip.MustParsePrefix("198.18.16.0/23"), Remote: netip.MustParsePrefix("198.18.101.0/24")}

const ms = time.Millisecond

// federation is a coordinator at a, and PoPs b and c that the test plays.
type federation struct {
	t       *testing.T
	cfg     config.Config
	dir     string
	members map[ids.PoP]*identity.Identity
	stop    func()

	coordinator *Coordinator
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newFederation(t *testing.T) *federation {
	f := &federation{t: t, cfg: config.Default(), dir: identitytest.Dir(t, "a", "b", "c"), members: map[ids.PoP]*identity.Identity{}}
	for _, name := range []ids.PoP{"a", "b", "c"} {
		f.members[name] = must(identity.Load(identity.MemberDir(f.dir, name)))
	}
	f.cfg.StateDir, f.cfg.Policy.VerifyShift = t.TempDir(), time.Hour
	f.start()
	return f
}

func (f *federation) start() {
	f.coordinator = must(Open(f.t.Context(), f.cfg, f.members["a"], slog.New(slog.DiscardHandler)))
	f.stop = testenv.Background(f.t, f.coordinator.Run)
}

func (f *federation) client(id *identity.Identity) api.CoordinatorClient {
	conn := must(id.Dial(f.members["a"].APIAddr()))
	f.t.Cleanup(func() { _ = conn.Close() })
	return api.NewCoordinatorClient(conn)
}

func (f *federation) hello(as, enrolled ids.PoP) api.Coordinator_AttendClient {
	stream := must(f.client(f.members[as]).Attend(f.t.Context()))
	enrolment := message.Enrolment{PoP: enrolled, Time: time.Now(), Prefixes: []message.EnrolledPrefix{{Prefix: pair.Home, Mode: message.Auto, MaxLength: 24}}}
	enrolment.Tunnel = &message.TunnelOffer{Port: 51820, Addresses: []netip.Prefix{netip.MustParsePrefix("198.18.240.1/24")}}
	f.send(stream, &api.AttendRequest{Message: &api.AttendRequest_Hello{Hello: &api.Hello{Enrolment: enrolment.Signed(f.members[enrolled]).Seal.Proto()}}})
	return stream
}

func (f *federation) send(stream api.Coordinator_AttendClient, request *api.AttendRequest) {
	if err := stream.Send(request); err != nil {
		f.t.Fatal(err)
	}
}

func (f *federation) alarm(stream api.Coordinator_AttendClient, at, signer ids.PoP) {
	alarm := message.Alarm{
		PoP: at, Time: time.Now(), Raised: true, Pair: pair, Peer: netip.MustParseAddrPort("198.18.101.1:443"),
		Before: 30 * ms, After: 110 * ms, Threshold: 40 * ms, Surge: 10 * ms,
	}.Signed(f.members[signer])
	f.send(stream, &api.AttendRequest{Message: &api.AttendRequest_Alarm{Alarm: alarm.Seal.Proto()}})
}

// await reads assignments until one fits.
func (f *federation) await(stream api.Coordinator_AttendClient, fits func(message.Assignment) bool) message.Assignment {
	for {
		assignment, refused := message.OpenAssignment(f.members["b"], must(stream.Recv()))
		testenv.Equal(f.t, refused, nil)
		if fits(assignment) {
			return assignment
		}
	}
}

func hasWatch(a message.Assignment) bool { return len(a.Watches) > 0 }
func hasOrder(a message.Assignment) bool { return len(a.Orders) > 0 }

// shift plays an interception at b until the order comes.
func (f *federation) shift() message.Order {
	b, c := f.hello("b", "b"), f.hello("c", "c")
	f.alarm(b, "b", "b")
	watch := f.await(b, hasWatch).Watches[0].ID
	testenv.Eventually(f.t, func() error {
		for stream, probe := range map[api.Coordinator_AttendClient]time.Duration{b: 110 * ms, c: 30 * ms} {
			report := message.Report{
				Measurements: []message.Measurement{{
					Watch: watch, Probe: probe, References: []message.Reference{{Remote: pair.Home, Baseline: ms, Probe: ms}},
					Levels: []message.Level{{Pair: pair, RTT: probe}},
				}},
				Health: &message.Health{Links: []message.Link{{To: "c", Up: true, RTT: 5 * ms}}},
			}
			f.send(stream, &api.AttendRequest{Message: &api.AttendRequest_Report{Report: report.Proto()}})
		}
		if len(must(f.client(f.members["c"]).Status(f.t.Context(), &api.StatusRequest{})).GetOrders()) == 0 {
			return errors.New("no order")
		}
		return nil
	})
	return f.await(b, hasOrder).Orders[0]
}

func TestAnOrderSurvivesARestartAndOnlyItsOperatorReleasesIt(t *testing.T) {
	f := newFederation(t)
	order := f.shift()
	testenv.Equal(t, order.Shift, &message.Shift{PoP: "b", Via: "c", Homes: []netip.Prefix{pair.Home}, Remote: pair.Remote})
	f.stop()
	f.start()
	b := f.hello("b", "b")
	// The very first assignment must hold it, or the node would drop the cure.
	testenv.Equal(t, f.await(b, func(message.Assignment) bool { return true }).Orders, []message.Order{order}, cmpopts.IgnoreFields(message.Order{}, "Term"))

	request := &api.ReleaseRequest{Incident: uint64(order.Incident)}
	_, err := f.client(f.members["c"]).Release(t.Context(), request)
	testenv.Equal(t, status.Code(err), codes.PermissionDenied)
	_, err = f.client(f.members["b"]).Release(t.Context(), &api.ReleaseRequest{Incident: 99})
	testenv.Equal(t, status.Code(err), codes.NotFound)
	testenv.Equal(t, len(must(f.client(f.members["b"]).Release(t.Context(), request)).GetOrders()), 0)
	testenv.Equal(t, len(f.await(b, func(a message.Assignment) bool { return !hasOrder(a) }).Relearn), 1)
}

func TestAFollowerGetsThePastThenThePresent(t *testing.T) {
	f := newFederation(t)
	order := f.shift()
	client := f.client(f.members["a"])
	events := must(client.FollowEvents(t.Context(), &api.FollowEventsRequest{}))
	var kinds []string
	for kind := ""; kind != "release"; {
		kind = must(events.Recv()).GetKind()
		if kinds = append(kinds, kind); kind == "order" {
			must(client.Release(t.Context(), &api.ReleaseRequest{Incident: uint64(order.Incident)}))
		}
	}
	testenv.Equal(t, kinds[0]+" "+fmt.Sprint(kinds[len(kinds)-4:]), "alarm [verdict order note release]")
}

func TestAPassedOnAlarmCountsAndAForgedOneDoesNot(t *testing.T) {
	f := newFederation(t)
	c := f.hello("c", "c")
	f.alarm(c, "a", "c")
	f.alarm(c, "b", "b")
	testenv.Eventually(t, func() error {
		incident, err := must(f.client(f.members["c"]).ListIncidents(t.Context(), &api.ListIncidentsRequest{})).Recv()
		if err == nil {
			testenv.Equal(t, incident.GetPops(), []string{"b"})
		}
		return err
	})
}

func TestAPoPSpeaksOnlyForItselfAndOnlyOnce(t *testing.T) {
	f := newFederation(t)
	_, err := f.hello("c", "b").Recv()
	testenv.Equal(t, status.Code(err), codes.PermissionDenied)
	first := f.hello("b", "b")
	must(first.Recv())
	f.hello("b", "b")
	for err = nil; err == nil; {
		_, err = first.Recv()
	}
	testenv.Equal(t, status.Code(err), codes.Aborted)
}

func TestBothEndsCheckCertificates(t *testing.T) {
	f := newFederation(t)
	call := func(conn *grpc.ClientConn) error {
		defer conn.Close()
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		_, err := api.NewCoordinatorClient(conn).Status(ctx, &api.StatusRequest{})
		return err
	}
	// The stranger trusts the coordinator, so the refusal can only be the coordinator's.
	stranger := f.members["b"].TLS()
	stranger.GetClientCertificate = identitytest.Federation(t, "b")["b"].TLS().GetClientCertificate
	conn := must(grpc.NewClient(f.members["a"].APIAddr().String(), grpc.WithNoProxy(), grpc.WithTransportCredentials(credentials.NewTLS(stranger))))
	testenv.Equal(t, status.Code(call(conn)), codes.Unavailable)

	// A mere PoP cannot pose as the coordinator.
	impostor := f.members["c"]
	_, err := Open(t.Context(), f.cfg, impostor, nil)
	testenv.WantError(t, err, "not the federation's coordinator")
	impostor.Coordinator, f.cfg.StateDir = true, t.TempDir()
	testenv.Background(t, must(Open(t.Context(), f.cfg, impostor, slog.New(slog.DiscardHandler))).Run)
	testenv.WantError(t, call(must(f.members["b"].Dial(impostor.APIAddr()))), "certificate")
}
