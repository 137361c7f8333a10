package identity_test

import (
	"bytes"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"outrider/api"
	"outrider/internal/identity"
	"outrider/internal/identity/identitytest"
	"outrider/internal/ids"
	"outrider/internal/testenv"
)

func member(dir string, name ids.PoP) *identity.Identity {
	return must(identity.Load(identity.MemberDir(dir, name)))
}

func newest(dir string) *api.Signed { return must(identity.ReadBulletin(identity.BulletinFile(dir))) }

func publish(t *testing.T, dir string, to ...*identity.Identity) {
	t.Helper()
	for _, id := range to {
		changed := id.Changed()
		testenv.Equal(t, must(id.Adopt(newest(dir))), true)
		select {
		case <-changed:
		default:
			t.Error("Changed is still open")
		}
	}
}

// signature returns a check of something that id signs now.
func signature(id *identity.Identity) func(by *identity.Identity) error {
	certificate, signature := id.Sign([]byte("content"))
	return func(by *identity.Identity) error {
		_, err := by.Verify([]byte("content"), certificate, signature)
		return err
	}
}

func wantRevoked(t *testing.T, err error) {
	t.Helper()
	if !errors.Is(err, identity.ErrRevoked) {
		t.Errorf("got %v, want ErrRevoked", err)
	}
}

// hears says whether what one member gossips at a time is readable for another.
func hears(from, to *identity.Identity, after time.Duration) bool {
	at := time.Now().Add(after)
	primary, _ := from.GossipKeys(at)
	_, all := to.GossipKeys(at)
	return slices.ContainsFunc(all, func(key []byte) bool { return bytes.Equal(key, primary) })
}

func handshake(t *testing.T, client, server *tls.Config) error {
	listener := must(tls.Listen("tcp", "127.0.0.1:0", server))
	defer listener.Close()
	served := make(chan error, 1)
	go func() {
		conn, err := listener.Accept()
		if err == nil {
			defer conn.Close()
			err = conn.(*tls.Conn).HandshakeContext(t.Context())
		}
		served <- err
	}()
	conn := tls.Client(must(net.Dial("tcp", listener.Addr().String())), client)
	defer conn.Close()
	return errors.Join(conn.HandshakeContext(t.Context()), <-served)
}

func TestARemovedMemberIsOut(t *testing.T) {
	dir := identitytest.Dir(t, "a", "b", "c")
	a, b, c := member(dir, "a"), member(dir, "b"), member(dir, "c")
	old, server, byB := newest(dir), a.TLS(), signature(b)
	testenv.Equal(t, errors.Join(byB(a), handshake(t, b.TLS(), server)), nil)

	testenv.Equal(t, identity.Remove(dir, "b"), nil)
	publish(t, dir, a, b, c)
	testenv.Equal(t, must(a.Adopt(old)) || must(a.Adopt(newest(dir))), false)
	wantRevoked(t, byB(a))
	wantRevoked(t, handshake(t, b.TLS(), server))
	certificate, _ := b.Sign(nil)
	wantRevoked(t, a.CheckPeer(must(x509.ParseCertificate(certificate))))
	testenv.Equal(t, errors.Join(signature(c)(a), handshake(t, c.TLS(), server)), nil)
	testenv.Equal(t, []int{len(a.Roster.Members), len(a.Current().Members)}, []int{3, 2})
	testenv.Equal(t, []bool{hears(a, c, 0), hears(a, b, 0), hears(b, a, identity.RevokedKeyGrace)}, []bool{true, false, false})
	testenv.Equal(t, len(a.Warnings(time.Now())), 0)
	testenv.WantError(t, errors.New(strings.Join(b.Warnings(time.Now()), "")), "refuse this one", "revoked")

	// The name can be given again, but not to the old key.
	testenv.Equal(t, identity.Add(dir, identity.Member{Subject: b.Subject, Address: b.Address}), nil)
	wantRevoked(t, signature(member(dir, "b"))(a))
	publish(t, dir, a)
	testenv.Equal(t, signature(member(dir, "b"))(a), nil)
	wantRevoked(t, byB(a))
}

func TestOnlyPresentCoordinatorsServe(t *testing.T) {
	dir := identitytest.Dir(t, "a", "b")
	second := pop("c", "198.18.0.3")
	second.Coordinator = true
	testenv.Equal(t, identity.Add(dir, second), nil)
	a, b, c := member(dir, "a"), member(dir, "b"), member(dir, "c")
	testenv.Equal(t, len(a.Roster.Coordinators()), 2)
	testenv.Equal(t, handshake(t, a.TLS(), c.TLS()), nil)
	testenv.WantError(t, handshake(t, a.TLS(), b.TLS()), api.CoordinatorName)

	demoted := c.Member
	demoted.Coordinator = false
	renew(t, dir, identity.MemberDir(dir, "c"), demoted)
	publish(t, dir, a)
	wantRevoked(t, handshake(t, a.TLS(), c.TLS()))
}

func TestOnlyTheCAMakesBulletins(t *testing.T) {
	dir := identitytest.Dir(t, "a")
	a := member(dir, "a")
	testenv.Equal(t, identity.RotateGossip(dir), nil)
	change := func(edit func(*api.Signed)) *api.Signed {
		signed := proto.CloneOf(newest(dir))
		edit(signed)
		return signed
	}
	for want, forgeries := range map[string][]*api.Signed{
		"not signed by this federation's CA": {nil, newest(identitytest.Dir(t, "a", "b", "c")), change(func(s *api.Signed) {
			s.Certificate, s.Signature = a.Sign(append([]byte("outrider.v1.Bulletin\x00"), s.GetPayload()...))
		})},
		"changed after": {change(func(s *api.Signed) { s.Payload[1]++ }), change(func(s *api.Signed) { s.Signature = nil })},
		"is over":       {change(func(s *api.Signed) { s.Payload = make([]byte, identity.MaxBulletinSize+1) })},
	} {
		for _, forged := range forgeries {
			_, err := a.Adopt(forged)
			testenv.WantError(t, err, want)
		}
	}
	testenv.Equal(t, a.Serial(), 2)
}

func TestRotationLosesNoMessage(t *testing.T) {
	dir := identitytest.Dir(t, "a", "b", "late")
	a, b, late := member(dir, "a"), member(dir, "b"), member(dir, "late")
	old, _ := a.GossipKeys(time.Now())
	testenv.Equal(t, identity.RotateGossip(dir), nil)
	// Going back in time keeps the test apart from how long it takes.
	before := -time.Minute
	publish(t, dir, a, b)
	restarted := member(dir, "b")
	for _, other := range []*identity.Identity{b, restarted, late} {
		testenv.Equal(t, hears(a, other, before) && hears(other, a, before), true)
	}
	testenv.Equal(t, []bool{hears(a, b, time.Minute), hears(late, a, time.Minute), hears(a, late, time.Minute)}, []bool{true, true, false})
	primary, all := a.GossipKeys(time.Now().Add(identity.GossipKeyGrace))
	testenv.Equal(t, all, [][]byte{primary})
	testenv.Equal(t, bytes.Equal(primary, old) || bytes.Contains(newest(dir).GetPayload(), primary), false)

	// A member that missed a revocation leaves the old key at once, whatever came after.
	testenv.Equal(t, errors.Join(identity.Remove(dir, "b"), identity.RotateGossip(dir)), nil)
	publish(t, dir, late)
	testenv.Equal(t, hears(late, b, 0), false)
}

func TestRevocationsOutliveRestartsAndABrokenDisk(t *testing.T) {
	dir, home, state := identitytest.Dir(t, "a", "b"), t.TempDir(), filepath.Join(t.TempDir(), "state")
	testenv.Equal(t, os.CopyFS(home, os.DirFS(identity.MemberDir(dir, "a"))), nil)
	a, byB := must(identity.Load(home)), signature(member(dir, "b"))
	testenv.Equal(t, a.Keep(state), nil)
	owner := ed25519.PublicKey(bytes.Repeat([]byte{1}, ed25519.PublicKeySize))
	testenv.Equal(t, errors.Join(identity.Remove(dir, "b"), identity.RevokeDeeds(dir, owner), os.RemoveAll(state), os.WriteFile(state, nil, 0o600)), nil)
	publish(t, dir, a)
	wantRevoked(t, byB(a))
	testenv.WantError(t, errors.New(strings.Join(a.Warnings(time.Now()), "")), "a restart would forget")
	testenv.Equal(t, os.Remove(state), nil)
	testenv.Equal(t, len(a.Warnings(time.Now())), 0)

	again := must(identity.Load(home))
	testenv.Equal(t, again.DeedRevoked(owner), false)
	testenv.Equal(t, again.Keep(state), nil)
	wantRevoked(t, byB(again))
	testenv.Equal(t, again.Roster, a.Current())
	testenv.Equal(t, again.DeedRevoked(owner) && hears(again, a, time.Hour), true)

	testenv.Equal(t, os.Truncate(identity.BulletinFile(state), 400), nil)
	testenv.WantError(t, must(identity.Load(home)).Keep(state), "damaged", "replace it")
	testenv.Equal(t, os.Remove(identity.BulletinFile(dir)), nil)
	testenv.WantError(t, identity.RotateGossip(dir), "all revocations")
}

func TestAStateDirectoryServesANewFederation(t *testing.T) {
	state, second := t.TempDir(), member(identitytest.Dir(t, "a"), "a")
	testenv.Equal(t, errors.Join(member(identitytest.Dir(t, "a", "b"), "a").Keep(state), second.Keep(state)), nil)
	testenv.Equal(t, second.Serial() == 2 && proto.Equal(newest(state), second.Bulletin()), true)
}

func renew(t *testing.T, dir, home string, m identity.Member) {
	t.Helper()
	must(identity.WriteRequest(home, m, false))
	request, answer := must(identity.ReadRequest(identity.RequestFile(home))), filepath.Join(t.TempDir(), "answer")
	testenv.Equal(t, identity.Answer(dir, request, answer, func(s identity.Standing) (identity.Member, error) {
		testenv.Equal(t, s.Endorsed, true)
		return request.Member, nil
	}), nil)
	must(identity.Join(home, answer, identity.Fingerprint{}))
}

func TestRenewalNeedsNoRestart(t *testing.T) {
	dir := identitytest.Dir(t, "a", "b")
	a, b := member(dir, "a"), member(dir, "b")
	thief, byOld, client := member(dir, "b"), signature(b), b.TLS()
	renew(t, dir, identity.MemberDir(dir, "b"), b.Member)
	testenv.Equal(t, b.Reload(), nil)
	testenv.Equal(t, errors.Join(byOld(a), signature(b)(a)), nil)

	testenv.Equal(t, identity.RevokeCertificate(dir, "b", 3), nil)
	publish(t, dir, a, b, thief)
	wantRevoked(t, byOld(a))
	testenv.Equal(t, errors.Join(signature(b)(a), handshake(t, client, a.TLS())), nil)
	testenv.Equal(t, []bool{hears(a, b, 0), hears(a, thief, 0)}, []bool{true, false})
	testenv.Equal(t, len(b.Warnings(time.Now())), 0)
	testenv.Equal(t, len(b.Warnings(time.Now().AddDate(10, 0, -1))), 1)
	testenv.Equal(t, len(b.Warnings(time.Now().AddDate(20, 0, -1))), 2)

	testenv.Equal(t, os.Truncate(filepath.Join(identity.MemberDir(dir, "b"), "key.pem"), 0), nil)
	testenv.WantError(t, b.Reload(), "key.pem")
	testenv.Equal(t, signature(b)(a), nil)
}

func TestAFederationWithoutABulletinGetsOne(t *testing.T) {
	dir := t.TempDir()
	testenv.Equal(t, identity.WriteWithoutBulletin(dir, []byte(base64.StdEncoding.EncodeToString(make([]byte, 32))),
		pop("a", "198.18.0.1"), pop("b", "198.18.0.2"), pop("c", "198.18.0.3")), nil)
	a, b, c := member(dir, "a"), member(dir, "b"), member(dir, "c")
	testenv.Equal(t, a.Bulletin() == nil && a.Serial() == 0 && hears(a, b, 0), true)
	testenv.Equal(t, errors.Join(a.Keep(t.TempDir()), a.Reload(), signature(b)(a)), nil)

	must(identity.Grant(dir, "a", prefixes("198.18.1.0/24")))
	publish(t, dir, a)
	testenv.Equal(t, hears(a, b, 2*time.Hour), true)
	testenv.Equal(t, identity.Remove(dir, "b"), nil)
	publish(t, dir, a, b, c)
	wantRevoked(t, signature(b)(a))
	testenv.Equal(t, []bool{hears(a, c, 0), hears(a, member(dir, "c"), 0), hears(a, b, 0)}, []bool{true, true, false})
}

func TestABulletinSurvivesMail(t *testing.T) {
	dir := identitytest.Dir(t, "a")
	text := string(must(os.ReadFile(identity.BulletinFile(dir))))
	for _, mailed := range []string{
		"Hello,\r\n> > " + strings.ReplaceAll(text, "\n", "\r\n\r\n> > ") + "Regards",
		"\uFEFF" + strings.ReplaceAll(text, "\n", " "),
		"\xff\xfe" + strings.Join(strings.Split(text, ""), "\x00") + "\x00",
	} {
		testenv.Equal(t, proto.Equal(must(identity.ReadBulletin(testenv.File(t, "mail", mailed))), newest(dir)), true)
	}
	for want, broken := range map[string]string{
		"holds no bulletin": "", "more than one": text + text, "cut short": text[:len(text)-40], "8 MiB": strings.Repeat(" ", 8<<20) + text,
	} {
		_, err := identity.ReadBulletin(testenv.File(t, "mail", broken))
		testenv.WantError(t, err, want)
	}
}
