package identity_test

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"outrider/internal/identity"
	"outrider/internal/identity/identitytest"
	"outrider/internal/ids"
	"outrider/internal/testenv"
)

func pop(name ids.PoP, address string) identity.Member {
	return identity.Member{Subject: identity.Subject{Name: name, Operator: "op", PoP: true}, Address: netip.MustParseAddr(address)}
}

func TestMembersKnowEachOtherAndNoStranger(t *testing.T) {
	members, stranger := identitytest.Federation(t, "a", "b"), identitytest.Federation(t, "b")["b"]
	a, content := members["a"], []byte("content")
	certificate, signature := members["b"].Sign(content)
	signer, err := a.Verify(content, certificate, signature)
	if err != nil {
		t.Fatal(err)
	}
	testenv.Equal(t, signer, identity.Subject{Name: "b", Operator: "b", PoP: true})
	_, err = a.Verify([]byte("other"), certificate, signature)
	testenv.WantError(t, err, "signature is not b's")
	certificate, signature = stranger.Sign(content)
	_, err = a.Verify(content, certificate, signature)
	testenv.WantError(t, err, "not a valid certificate of this federation")

	// a was added first, and must have been told of b.
	b, _ := a.Roster.Member("b")
	v4, v6 := a.Roster.InternalAddrs(b)
	testenv.Equal(t, fmt.Sprint(v4, v6), "100.127.255.2 fd6f:7574:7269::2")
	testenv.Equal(t, b.PublicKey, members["b"].WireGuardKey.PublicKey())
}

func TestSecretsAreTheOwnersAloneAndTheCAKeyStaysHome(t *testing.T) {
	dir := identitytest.Dir(t, "a")
	for _, name := range []string{"ca-key.pem", "members/a/key.pem", "members/a/wireguard.key"} {
		if info, err := os.Stat(filepath.Join(dir, name)); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("%s: %v, %v", name, info, err)
		}
	}
	if _, err := os.Stat(filepath.Join(dir, "members/a/ca-key.pem")); err == nil {
		t.Error("a member has the CA's key")
	}
}

func TestNothingIsOverwritten(t *testing.T) {
	dir := identitytest.Dir(t, "a")
	before, err := identity.Load(identity.MemberDir(dir, "a"))
	if err != nil {
		t.Fatal(err)
	}
	second := pop("b", before.Address.String())
	second.Coordinator = true
	testenv.WantError(t, identity.Init(dir, identity.Roster{}), "already holds a federation")
	testenv.WantError(t, identity.Add(dir, pop("a", "192.0.2.1")), "already has a member named a")
	testenv.WantError(t, identity.Add(dir, second), "a already coordinates on")
	testenv.WantError(t, identity.Add(dir, pop("b", before.Address.String())), "already gossips")
	testenv.WantError(t, identity.Add(dir, pop("b", "0.0.0.0")), "cannot reach")
	testenv.WantError(t, identity.Add(t.TempDir(), pop("b", "192.0.2.2")), "federation init")
	after, err := identity.Load(identity.MemberDir(dir, "a"))
	if err != nil {
		t.Fatal(err)
	}
	testenv.Equal(t, after.Roster, before.Roster)
}

func TestAddsAtOnceAllCount(t *testing.T) {
	dir := identitytest.Dir(t, "a")
	var adds sync.WaitGroup
	for i := range 6 {
		adds.Go(func() {
			if err := identity.Add(dir, pop(ids.PoP(fmt.Sprint("p", i)), fmt.Sprint("192.0.2.", i+1))); err != nil {
				t.Error(err)
			}
		})
	}
	adds.Wait()
	if id, err := identity.Load(identity.MemberDir(dir, "a")); err != nil || len(id.Roster.Members) != 7 {
		t.Fatalf("%v, %v", id, err)
	}
}

func TestLoadNamesTheFileAtFault(t *testing.T) {
	other := identity.MemberDir(identitytest.Dir(t, "a"), "a")
	for file, want := range map[string]string{
		"key.pem": "is not the Ed25519 key", "ca.pem": "not a valid certificate",
		"federation.yaml": "copy it again", "wireguard.key": "copy it again",
	} {
		dir := identity.MemberDir(identitytest.Dir(t, "a"), "a")
		rewrite(t, filepath.Join(other, file), filepath.Join(dir, file), strings.NewReplacer())
		_, err := identity.Load(dir)
		testenv.WantError(t, err, want)
	}
	_, err := identity.Load(t.TempDir())
	testenv.WantError(t, err, "cert.pem", "federation add")
	roster := filepath.Join(other, "federation.yaml")
	rewrite(t, roster, roster, strings.NewReplacer("version: 1", "version: 2"))
	_, err = identity.Load(other)
	testenv.WantError(t, err, "format 2", "upgrade")
}

func TestFilesThatWentThroughWindowsLoad(t *testing.T) {
	dir := identity.MemberDir(identitytest.Dir(t, "a"), "a")
	files, _ := filepath.Glob(dir + "/*")
	for _, file := range files {
		rewrite(t, file, file, strings.NewReplacer("\n", "\r\n"))
	}
	if _, err := identity.Load(dir); err != nil || len(files) == 0 {
		t.Fatal(err, files)
	}
}

func TestOneBoxKeepsItsKeys(t *testing.T) {
	state := t.TempDir()
	load := func() *identity.Identity {
		if err := identity.EnsureOneBox(state); err != nil {
			t.Fatal(err)
		}
		id, err := identity.Load(identity.OneBoxDir(state))
		if err != nil {
			t.Fatal(err)
		}
		return id
	}
	first := load()
	testenv.Equal(t, load().Member, first.Member)
	testenv.Equal(t, first.APIAddr(), identity.OneBoxOutline().APIAddr())
}

func rewrite(t *testing.T, from, to string, change *strings.Replacer) {
	content, err := os.ReadFile(from)
	if err == nil {
		err = os.WriteFile(to, []byte(change.Replace(string(content))), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
}
