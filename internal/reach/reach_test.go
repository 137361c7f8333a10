package reach

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"testing"

	"go.uber.org/goleak"

	"outrider/internal/identity"
	"outrider/internal/identity/identitytest"
	"outrider/internal/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func hostOf(id *identity.Identity) Host {
	return Host{ID: id, Bind: func(public netip.AddrPort) netip.AddrPort { return public }}
}

func listening(t *testing.T, id *identity.Identity) Mesh {
	mesh := hostOf(id).Mesh(func() error { return nil })
	t.Cleanup(func() { _ = mesh.Close() })
	testenv.Equal(t, mesh.Bind(id.RaftAddr()), nil)
	return mesh
}

func TestRaftTakesOnlyCoordinatorsAndOnlyTheOneThatWasMeant(t *testing.T) {
	members := identitytest.Federation(t, "a", "b")
	a := members["a"]
	mesh := listening(t, a)
	pop := must(tls.Dial("tcp", a.RaftAddr().String(), members["b"].TLS()))
	defer pop.Close()
	_, err := pop.Read(make([]byte, 1))
	testenv.WantError(t, err, "bad certificate")

	_, err = mesh.Dial(t.Context(), "b")
	testenv.WantError(t, err, "no coordinator b")
	_, err = mesh.handshake(t.Context(), way{name: "other", to: a.RaftAddr()})
	testenv.WantError(t, err, "is a's, not other's")
	must(mesh.Dial(t.Context(), "a"))
	testenv.Equal(t, must(mesh.Accept()).(*Peer).Name, "a")
}

func TestIdleStrangersDoNotLockAMemberOut(t *testing.T) {
	a := identitytest.Federation(t, "a")["a"]
	mesh := listening(t, a)
	for range MaxStrangersPerHost + 10 {
		conn := must((&net.Dialer{LocalAddr: &net.TCPAddr{IP: a.Address.AsSlice()}}).Dial("tcp", a.RaftAddr().String()))
		t.Cleanup(func() { _ = conn.Close() })
	}
	conn := must(mesh.Dial(t.Context(), "a"))
	must(conn.Write([]byte("x")))
	must(io.ReadFull(must(mesh.Accept()), make([]byte, 1)))
	mesh.mu.Lock()
	defer mesh.mu.Unlock()
	testenv.Equal(t, len(mesh.strangers) <= MaxStrangersPerHost, true)
}

func TestAHostWithoutABackboneDialsNoInternalAddress(t *testing.T) {
	members := identitytest.Federation(t, "a", "b")
	a := members["a"].Member
	ways := hostOf(members["b"]).ways(a, a.APIAddr())
	testenv.Equal(t, len(ways), 1)
	testenv.Equal(t, ways[0].to, a.APIAddr())
}

func TestAWayThatHangsDoesNotHoldUpAnother(t *testing.T) {
	ways := []way{{name: "a"}, {name: "a", backbone: true}}
	winner, err := race(t.Context(), ways, func(ctx context.Context, w way) (bool, error) {
		if !w.backbone {
			<-ctx.Done()
		}
		return w.backbone, ctx.Err()
	}, nil)
	testenv.Equal(t, []bool{winner, err == nil}, []bool{true, true})

	_, err = race(t.Context(), ways, func(_ context.Context, w way) (bool, error) {
		return false, errors.New(map[bool]string{true: "backbone", false: "public"}[w.backbone])
	}, nil)
	testenv.WantError(t, err, "public")
}
