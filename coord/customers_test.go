package coord

import (
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"outrider/api"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

// takingCustomers returns a federation with a pool, and b's stream after its first assignment.
func takingCustomers(t *testing.T) (*federation, api.Coordinator_AttendClient) {
	f := newFederation(t)
	testenv.Equal(t, identity.AddPool(f.dir, netip.MustParsePrefix("198.18.200.0/24")), nil)
	testenv.Equal(t, f.members["a"].Reload(), nil)
	b := f.hello("b", "b")
	first := f.await(b, anyAssignment).Registry
	testenv.Equal(t, fmt.Sprint(first.Time.UnixNano(), first.Customers), "0 []")
	return f, b
}

func anyAssignment(message.Assignment) bool { return true }

func withCustomers(count int) func(message.Assignment) bool {
	return func(a message.Assignment) bool { return a.Registry != nil && len(a.Registry.Customers) == count }
}

func (f *federation) enrol(by ids.PoP, name string) error {
	seed := sha256.Sum256([]byte(name))
	application := message.Request{
		Name: name, Time: time.Now(), Federation: f.members["a"].Roster.Fingerprint, WireGuardKey: seed,
		PoPs: []ids.PoP{"b"}, Protection: message.OnDemand, Mode: message.Auto,
	}.Sign(ed25519.NewKeyFromSeed(seed[:]))
	_, err := f.client(f.members[by]).EnrolCustomer(f.t.Context(), &api.EnrolCustomerRequest{Application: application.Proto()})
	return err
}

func TestTheRegistryIsSentFirstAndOnChangeAndSurvivesARestart(t *testing.T) {
	f, b := takingCustomers(t)
	const count = 10
	for i := range count {
		testenv.Equal(t, f.enrol("a", fmt.Sprint("c", i)), nil)
	}
	before := f.await(b, withCustomers(count)).Registry
	f.alarm(b, "b", "b")
	testenv.Equal(t, f.await(b, hasWatch).Registry, nil)
	f.stop()
	f.start()
	testenv.Equal(t, f.await(f.hello("c", "c"), anyAssignment).Registry, before)
}

func TestOnlyItsOperatorsManageACustomerAndAllSeeIt(t *testing.T) {
	f, b := takingCustomers(t)
	remove := func(by ids.PoP) codes.Code {
		_, err := f.client(f.members[by]).RemoveCustomer(t.Context(), &api.RemoveCustomerRequest{Name: "acme"})
		return status.Code(err)
	}
	testenv.Equal(t, status.Code(f.enrol("c", "acme")), codes.PermissionDenied)
	testenv.Equal(t, status.Code(f.enrol("b", "c")), codes.FailedPrecondition)
	_, err := f.client(f.members["a"]).EnrolCustomer(t.Context(), &api.EnrolCustomerRequest{})
	testenv.Equal(t, status.Code(err), codes.InvalidArgument)
	for _, operator := range []ids.PoP{"a", "b"} {
		testenv.Equal(t, f.enrol(operator, "acme"), nil)
		f.await(b, withCustomers(1))
		listed := must(must(f.client(f.members["c"]).ListCustomers(t.Context(), &api.ListCustomersRequest{})).Recv())
		testenv.Equal(t, listed.GetEnrolled().GetAddresses(), []string{"198.18.200.1"})
		testenv.Equal(t, []codes.Code{remove("c"), remove(operator), remove(operator)}, []codes.Code{codes.PermissionDenied, codes.OK, codes.NotFound})
		f.await(b, withCustomers(0))
	}
}
