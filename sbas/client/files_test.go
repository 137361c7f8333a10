package client

import (
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/text/encoding/unicode"

	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

func TestRequestSurvivesMail(t *testing.T) {
	c, dir, _ := grant(t, false)
	name := filepath.Join(dir, "request")
	if err := WriteApplication(name, c.Application); err != nil {
		t.Fatal(err)
	}
	text := string(must(os.ReadFile(name)))
	for form, changed := range map[string]string{
		"as written":    text,
		"quoted":        "Hello,\n> " + strings.ReplaceAll(text, "\n", " \n> ") + "\nThanks",
		"double-spaced": strings.ReplaceAll(text, "\n", "\r\n\r\n"),
		"UTF-16":        must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)),
		"false summary": strings.Replace(text, "shop", "bank", 1),
	} {
		got, err := ReadApplication(testenv.File(t, "request", changed))
		if err != nil {
			t.Fatalf("%s: %v", form, err)
		}
		testenv.Equal(t, got.Seal, c.Seal)
		testenv.Equal(t, got.Name, "shop")
	}
	for want, changed := range map[string]string{"holds no request": "hello", "2 requests": text + text, "cut short": text[:len(text)-60]} {
		_, err := ReadApplication(testenv.File(t, "request", changed))
		testenv.WantError(t, err, want)
	}
}

func TestProfile(t *testing.T) {
	c, dir, _ := grant(t, false)
	testenv.Equal(t, must(ReadProfile(filepath.Join(dir, "profile.yaml"))),
		Profile{Name: "shop", FederationAS: federationAS, PublicKey: c.WireGuardKey, AS: 64512, Prefixes: c.Prefixes, Tunnels: c.Tunnels})
	for _, bad := range [][3]string{
		{"version: 1", "version: 2", "upgrade"},
		{`"shop"`, `"shop\nPostUp = id"`, "is not a name"},
		{`"b"`, `"$(id)"`, "is not a name"},
		{"f1::1]", `f1::1%x\nPostUp = id]`, "not a routable address"},
		{`100::2"`, `100::2%;id"`, "not a routable address"},
		{"198.19.0.1:", "198.18.10.9:", "would loop"},
		{"198.19.100.1/24", "198.19.100.1/16", "would loop"},
		{"198.19.0.1:51820", "pop.example:51820", "not an address and port"},
		{`"b"`, `"a-1"`, "two tunnels"},
		{"\nas: 64512", "", "needs either"},
		{"prefixes:", "prefixs:", "unknown key"},
		{`["198.19.100.2", "2001:db8:100::2"]`, "[]", "needs `addresses`"},
	} {
		_, err := ReadProfile(testenv.File(t, "profile", strings.Replace(string(MarshalProfile(c, federationAS)), bad[0], bad[1], 1)))
		testenv.WantError(t, err, bad[2])
	}
}

func TestKeysAreMadeOnce(t *testing.T) {
	dir := t.TempDir()
	testenv.Equal(t, must(EnsureKeys(dir)), must(EnsureKeys(dir)))
	entries := must(os.ReadDir(dir))
	testenv.Equal(t, len(entries), 2)
	for _, entry := range entries {
		testenv.Equal(t, must(entry.Info()).Mode(), 0o600)
	}
	if err := os.WriteFile(filepath.Join(dir, ownerKeyFile), []byte("damaged"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := EnsureKeys(dir)
	testenv.WantError(t, err, ownerKeyFile, "backup")
}

func TestPrintGuards(t *testing.T) {
	_, dir, _ := grant(t, false)
	good := must(setupIn(dir))
	secret := must(readWireGuardKey(dir)).String()
	for _, file := range must(Print(good)) {
		if strings.Contains(string(file.Content), secret) || !IsPrinted(file.Content) {
			t.Errorf("%s holds the private key, or lacks its mark", file.Name)
		}
	}
	_, otherDir, _ := grant(t, false)
	odd := filepath.Join(t.TempDir(), "it's")
	if err := os.Symlink(dir, odd); err != nil {
		t.Fatal(err)
	}
	for want, change := range map[string]func(*Setup){
		"another key":            func(s *Setup) { s.Dir = otherDir },
		"holds no wireguard.key": func(s *Setup) { s.Dir = t.TempDir() },
		"move the keys":          func(s *Setup) { s.Dir = odd },
		"not among":              func(s *Setup) { s.SBASOnly = prefixes("198.18.10.0/25") },
		"default route":          func(s *Setup) { s.Local = prefixes("::/0") },
	} {
		s := good
		change(&s)
		_, err := Print(s)
		testenv.WantError(t, err, want)
	}
}

func TestApply(t *testing.T) {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	at := netip.MustParseAddrPort(listener.Addr().String())
	pop := func(name ids.PoP, address string) identity.Member {
		return identity.Member{Subject: identity.Subject{Name: name, PoP: true}, Address: netip.MustParseAddr(address), GossipPort: at.Port()}
	}
	// A link-local address without a zone cannot be dialled; the second PoP refuses and the third accepts.
	roster := identity.Roster{
		AS: federationAS, Fingerprint: identity.Fingerprint{1}, Pools: prefixes("198.18.10.0/24"),
		Members: []identity.Member{pop("silent", "fe80::1"), pop("a", "127.0.0.2"), pop("b", "127.0.0.1")},
	}
	dir := t.TempDir()
	request := message.Request{Name: "shop", Protection: message.Always, Mode: message.Auto}
	got := must(message.ParseApplication(must(Apply(t.Context(), roster, dir, request)).Proto()))
	testenv.Equal(t, got.PoPs, []ids.PoP{"a", "b"}, cmpopts.SortSlices(func(a, b ids.PoP) bool { return a < b }))
	testenv.Equal(t, got.Federation, roster.Fingerprint)
	testenv.Equal(t, got.WireGuardKey, must(readWireGuardKey(dir)).PublicKey())

	for want, change := range map[string]func(*message.Request){
		"no PoP named c":   func(r *message.Request) { r.PoPs = []ids.PoP{"c"} },
		"twice":            func(r *message.Request) { r.PoPs = []ids.PoP{"a", "a"} },
		"would loop":       func(r *message.Request) { r.AS, r.Prefixes = 64512, prefixes("127.0.0.0/24") },
		"overlaps":         func(r *message.Request) { r.AS, r.Prefixes = 64512, prefixes("198.18.0.0/16") },
		"federation's own": func(r *message.Request) { r.AS, r.Prefixes = federationAS, prefixes("198.18.1.0/24") },
	} {
		r := request
		change(&r)
		_, err := Apply(t.Context(), roster, dir, r)
		testenv.WantError(t, err, want)
	}
}

func TestChoose(t *testing.T) {
	ways := []*way{{pop: "a"}, {pop: "b"}, {pop: "c"}}
	var current *way
	for _, step := range []struct {
		second, way int
		works       bool
		want        ids.PoP
	}{
		{0, 1, true, "b"}, {1, 0, true, "a"}, // a primary that never failed is taken at once
		{2, 0, false, "b"}, {3, 0, true, "b"}, {8, 0, false, "b"}, {9, 0, true, "b"}, {18, 0, true, "b"}, {19, 0, true, "a"},
		{20, 0, false, "b"}, {21, 0, true, "b"}, {22, 1, false, "a"}, // an unsteady one beats none
		{23, 2, true, "a"}, {24, 0, false, "c"}, {25, 2, false, ""},
	} {
		now := time.Unix(int64(step.second), 0)
		ways[step.way].set(step.works, now)
		var got ids.PoP
		if current = choose(ways, current, now); current != nil {
			got = current.pop
		}
		if got != step.want {
			t.Fatalf("at second %d: got %q, want %q", step.second, got, step.want)
		}
	}
}
