package main

import (
	"crypto/ed25519"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"outrider/api"
	"outrider/coord"
	"outrider/internal/config"
	"outrider/internal/identity"
	"outrider/internal/identity/identitytest"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
	"outrider/internal/textfile"
	"outrider/sbas/client"
)

// customerDesk is a real coordinator at PoP ams, whose node the test plays.
type customerDesk struct {
	t           *testing.T
	dir, config string
	id          *identity.Identity
	coordinator *coord.Coordinator
	node        api.Coordinator_AttendClient
}

func (d *customerDesk) must(err error) {
	d.t.Helper()
	if err != nil {
		d.t.Fatal(err)
	}
}

func (d *customerDesk) run(args ...string) outcome {
	return outrider(d.t, append(args, "--config", d.config)...)
}

func newCustomerDesk(t *testing.T) *customerDesk {
	d := &customerDesk{t: t, dir: t.TempDir()}
	outrider(t, "federation", "init", d.dir, "--as", "64512", "--pool", "198.18.200.0/24").want(t, 0)
	outrider(t, "federation", "add", d.dir, "ams", "--coordinator", "--address", fmt.Sprintf("127.%d.%d.1", 1+rand.N(254), rand.N(256)),
		"--backbone-ip", "198.19.0.2:31000", "--prefix", "198.18.30.0/24", "198.18.31.0/24").want(t, 0)
	d.config = testenv.File(t, "c.yaml", "state_dir: state\nidentity: "+identity.MemberDir(d.dir, "ams"))
	cfg, err := config.Load(d.config)
	d.must(err)
	d.id, err = cfg.LoadIdentity()
	d.must(err)
	d.coordinator, err = coord.Open(t.Context(), cfg, d.id, slog.New(slog.DiscardHandler))
	d.must(err)
	testenv.Background(t, d.coordinator.Run)
	conn, err := cfg.DialCoordinator(d.id)
	d.must(err)
	t.Cleanup(func() { _ = conn.Close() })
	d.node, err = api.NewCoordinatorClient(conn).Attend(t.Context())
	d.must(err)
	enrolment := message.Enrolment{PoP: "ams", Time: time.Now(), Tunnel: &message.TunnelOffer{
		Port: 51820, Addresses: []netip.Prefix{netip.MustParsePrefix("198.18.240.1/24")},
		Configured: []message.ConfiguredCustomer{{Name: "legacy", AS: 65011, Prefixes: []netip.Prefix{netip.MustParsePrefix("198.18.30.0/24")}}},
	}}.Signed(d.id)
	d.must(d.node.Send(&api.AttendRequest{Message: &api.AttendRequest_Hello{Hello: &api.Hello{Enrolment: enrolment.Seal.Proto()}}}))
	_, err = d.node.Recv()
	d.must(err)
	return d
}

func (d *customerDesk) request(name string, as ids.ASN, prefixes ...string) string {
	public, key, err := ed25519.GenerateKey(nil)
	d.must(err)
	file := filepath.Join(d.t.TempDir(), name+".request")
	d.must(client.WriteApplication(file, message.Request{
		Name: name, Time: time.Now(), Federation: d.id.Roster.Fingerprint, WireGuardKey: [32]byte(public), PoPs: []ids.PoP{"ams"},
		AS: as, Prefixes: message.Map(prefixes, netip.MustParsePrefix), Protection: message.Always, Mode: message.Auto,
	}.Sign(key)))
	return file
}

// shows reports health, as a node keeps doing, until a command's output has all the words.
func (d *customerDesk) shows(health message.Health, args []string, words ...string) {
	d.t.Helper()
	testenv.Eventually(d.t, func() error {
		d.must(d.node.Send(&api.AttendRequest{Message: &api.AttendRequest_Report{Report: message.Report{Health: &health}.Proto()}}))
		output := d.run(args...).want(d.t, 0).stdout
		for _, word := range words {
			if !strings.Contains(output, word) {
				return fmt.Errorf("%q is not in:\n%s", word, output)
			}
		}
		return nil
	})
}

func TestACustomerIsVouchedForEnrolledListedAndRemoved(t *testing.T) {
	d := newCustomerDesk(t)
	acme, phone := d.request("acme", 65010, "198.18.1.0/24"), d.request("phone", 0)
	d.run("customers", "add", acme).want(t, 1, "acme is refused", "federation vouch")
	outrider(t, "federation", "vouch", d.dir, acme, "--for", "2y").want(t, 0, "acme", "AS65010", "198.18.1.0/24", "owner key", "checked")
	profile := d.run("customers", "add", acme).want(t, 0, "Enrolled acme", "198.18.240.2", "federation_as: 64512").stdout
	d.run("customers", "add", acme).want(t, 0, "nothing has changed")
	testenv.Equal(t, d.run("customers", "profile", "ACME").want(t, 0).stdout, profile)
	outrider(t, "federation", "vouch", d.dir, phone).want(t, 0, "needs no deed")
	d.run("customers", "add", phone, "--output", filepath.Join(d.dir, "none", "p.yaml")).want(t, 1, "is enrolled, but", "customers profile phone")
	d.run("customers", "profile", "phone", "--output", filepath.Join(d.dir, "p.yaml")).want(t, 0)
	saved, err := textfile.Read(filepath.Join(d.dir, "p.yaml"))
	d.must(err)
	testenv.Equal(t, string(saved), d.run("customers", "profile", "phone").want(t, 0, "198.18.200.1").stdout)

	health := message.Health{
		Sessions: []message.Session{
			{Kind: "customer", Name: "acme", Address: netip.MustParseAddr("198.18.240.2"), Established: true, Routes: 1},
			{Kind: "customer", Name: "legacy", Address: netip.MustParseAddr("198.18.240.9")},
		},
		Refusals: []message.Refusal{{Kind: "customer", From: "acme", Prefix: netip.MustParsePrefix("198.18.9.0/24"), Reason: "it has no ROA"}},
		Links:    []message.Link{{To: "sfo", Up: true, RTT: 5 * time.Millisecond, Path: "1-ff00:0:110 1>2 1-ff00:0:120"}}, BackboneDropped: 7,
	}
	const refused = `"kind":"customer","from":"acme","prefix":"198.18.9.0/24","reason":"it has no ROA"}]`
	d.shows(health, []string{"customers"}, "ams:up", "ams:static", "ams:down", "configured", "acme: ams refuses 198.18.9.0/24 from customer acme: it has no ROA.")
	d.shows(health, []string{"customers", "--json"}, `"sessions":[{"pop":"ams","state":"up","up":1,"total":1,"routes":1}],"refusals":[{"pop":"ams",`+refused, `"refusals":[]`)
	d.shows(health, []string{"status"}, "it has no ROA", "1>2", "backbone port: 7")
	d.shows(health, []string{"status", "--json"}, `"refusals":[{`+refused, `"rtt_ms":5,"path":"1-ff00:0:110 1>2`, `"backbone_dropped":7`)

	d.run("customers", "remove", "legacy").want(t, 1, "config file of PoP ams")
	d.run("customers", "remove", "acme").want(t, 0, "Removed acme")
	d.run("customers", "profile", "acme").want(t, 1, "no customer of that name")
	d.run("customers", "ad").want(t, 2, `did you mean "add"`)
	testenv.Equal(t, len(rows[customerRow](t, d.run("customers", "--json"))), 2)
}

func TestARevokedGrantFreesItsPrefixWithoutARestart(t *testing.T) {
	d := newCustomerDesk(t)
	acme := d.request("acme", 65010, "198.18.31.0/24")
	outrider(t, "federation", "vouch", d.dir, acme).want(t, 0, "warning", "granted to PoP ams")
	d.run("customers", "add", acme).want(t, 1, "granted to PoP ams")
	outrider(t, "federation", "grant", d.dir, "ams", "198.18.31.0/24", "--revoke").want(t, 0, "redistribute 198.18.30.0/24.")
	d.must(d.id.Reload())
	d.run("customers", "add", acme).want(t, 0)

	outrider(t, "federation", "pool", d.dir, "198.18.201.0/24").want(t, 1, "one pool a family")
	outrider(t, "federation", "grant", d.dir, "ams", "198.18.31.1/24").want(t, 2, "host bits")
	outrider(t, "federation", "vouch", d.dir, acme, "--for", "5").want(t, 2, "5y")
	outrider(t, "federation", "vouch", identitytest.Dir(t, "a"), acme).want(t, 1, "another federation")
}
