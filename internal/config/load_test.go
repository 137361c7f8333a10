package config

import (
	"net/netip"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
)

const whole = `# Zürich
identity: /etc/outrider/identity
state_dir: /state
listen: 10.0.0.1
mitigation: manual
quorum: 3
prefixes:
  - 198.18.0.0/24
  - {prefix: "2001:db8:a::/47", customer: acme, mitigation: auto, protect: always}
detector:
  engine: ebpf
  interfaces: [eth0]
  window: 50ms
  min_samples: 3
  profile: 1m
  surge: 5ms
  max_prefixes: 1000
  max_flows: 2000
rpki: {file: /vrps.json}
upstreams:
  - {address: 198.19.1.1, as: 65546, password: "s3 #cret", max_prefixes: 7, hold_time: 3s, graceful_restart: 2m}
backbone: {scion_daemon: "127.0.0.1:30255", allow: [1, 2-ff00:0:210], deny: 1-ff00:0:130}
tunnel: {listen_port: 51000, addresses: [198.19.250.1/24]}
customers:
  - name: acme
    as: 65010
    public_key: AQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=
    addresses: [198.19.250.2]
    password: 007
    max_prefixes: 9
coordinator: {embed: false, hold_down: 10s, lease: 1h, verify_shift: 2s, verify_announce: 30s}
egress: {metric: as-path, avoid: [sfo]}
`

var wholeWant = Config{
	Identity: "/etc/outrider/identity", StateDir: "/state", Listen: netip.MustParseAddr("10.0.0.1"), Quorum: 3,
	Prefixes: []Prefix{
		{Prefix: netip.MustParsePrefix("198.18.0.0/24"), Mode: message.Manual},
		{Prefix: netip.MustParsePrefix("2001:db8:a::/47"), Mode: message.Auto, Customer: "acme", Origin: 65010, Always: true},
	},
	Probes: Default().Probes,
	Detector: Detector{
		Engine: "ebpf", Interfaces: []string{"eth0"}, Window: 50 * time.Millisecond, MinSamples: 3,
		Profile: time.Minute, Surge: 5 * time.Millisecond, MaxPrefixes: 1000, MaxFlows: 2000, P4: Default().Detector.P4,
	},
	RPKIFile: "/vrps.json", Backbone: Backbone{Kind: BackboneSCION, SCIONDaemon: "127.0.0.1:30255", Allow: []string{"1", "2-ff00:0:210"}, Deny: []string{"1-ff00:0:130"}},
	Egress:    Egress{Metric: "as-path", Avoid: []ids.PoP{"sfo"}, Distrust: 15 * time.Minute},
	Upstreams: []Upstream{{Address: netip.MustParseAddr("198.19.1.1"), AS: 65546, Password: "s3 #cret", MaxPrefixes: 7, HoldTime: 3 * time.Second, GracefulRestart: 2 * time.Minute}},
	Tunnel:    Tunnel{51000, []netip.Prefix{netip.MustParsePrefix("198.19.250.1/24")}},
	Customers: []Customer{{"acme", 65010, wgtypes.Key{1}, []netip.Addr{netip.MustParseAddr("198.19.250.2")}, "007", 9}},
	Policy:    Policy{HoldDown: 10 * time.Second, Lease: time.Hour, VerifyShift: 2 * time.Second, VerifyAnnounce: 30 * time.Second, DormantAfter: 24 * time.Hour, Monitors: 8, MaxMitigations: 64},
	Rules:     Default().Rules, ScriptTimeout: 30 * time.Second,
}

func TestAFileAsPeopleSaveItReadsTheSame(t *testing.T) {
	encoded := func(e encoding.Encoding) string {
		text, err := e.NewEncoder().String(whole)
		if err != nil {
			t.Fatal(err)
		}
		return text
	}
	swap := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(whole) }
	for name, text := range map[string]string{
		"clean":           whole,
		"BOM":             "\uFEFF" + whole,
		"CRLF":            swap("\n", "\r\n"),
		"CR":              swap("\n", "\r"),
		"UTF-16":          encoded(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE no BOM": encoded(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"Windows-1252":    encoded(charmap.Windows1252),
		"from a web page": swap("  ", "\u00a0\u00a0"),
		"document marks":  "---\n" + whole + "---\n",
		"AS spellings":    swap("65546", "1.10", "65010", "as65010"),
		"quoted numbers":  swap("51000", `"51000"`, "65010", `'AS65010'`),
		"upper case":      swap("2001:db8:a", "2001:DB8:A", "auto", "Auto", "name: acme", "name: ACME", "ebpf", "eBPF"),
		"lone values":     swap("[eth0]", "eth0", "[198.19.250.2]", "198.19.250.2"),
		"spaced units":    swap("50ms", "50 ms", "false", "no"),
		"anchors":         swap("as: 65010", "<<: &base {as: 65010, name: other}"),
	} {
		t.Run(name, func(t *testing.T) {
			got, err := Load(testenv.File(t, "outrider.yaml", text))
			if err != nil {
				t.Fatal(err)
			}
			testenv.Equal(t, got, wholeWant)
		})
	}
}

func TestANewInstallObservesAndPathsFollowTheFile(t *testing.T) {
	name := testenv.File(t, "outrider.yaml", "prefixes: [198.18.0.0/24]\nrpki: {file: vrps.json}\n")
	got, err := Load(name)
	if err != nil {
		t.Fatal(err)
	}
	testenv.Equal(t, got.Prefixes[0].Mode, message.Observe)
	testenv.Equal(t, got.RPKIFile, filepath.Join(filepath.Dir(name), "vrps.json"))
}

func TestErrorsNameTheLineAndTheFix(t *testing.T) {
	for _, c := range []struct{ from, to, want string }{
		{"surge:", "surg:", `:16: detector: unknown key "surg"; did you mean "surge"?`},
		{"quorum:", "colour:", `:6: unknown key "colour"; the keys here are identity, `},
		{"quorum: 3", "state_dir: /b", `:6: "state_dir" is set twice; it is also on line 3`},
		{"quorum: 3", "without_coordinator: announce", ":6: without_coordinator: \"announce\" is not something that a node does alone"},
		{"quorum: 3", "quorum: 1", ":6: quorum: must be at least 2"},
		{"5ms", "5", `:16: detector.surge: "5" is not a time above zero with a unit`},
		{"198.18.0.0/24", "198.18.0.1/24", ":8: prefixes: 198.18.0.1/24 has host bits set; did you mean 198.18.0.0/24?"},
		{"198.18.0.0/24", "2001:db8:a::/47", ":9: prefixes: 2001:db8:a::/47 is listed twice"},
		{"hold_time: 3s", "hold_time: 2s", ":21: upstreams.hold_time: must be whole seconds from 3s to 65535s"},
		{"graceful_restart: 2m", "graceful_restart: 2h", ":21: upstreams.graceful_restart: must be whole seconds from 1s to 4095s"},
		{"s3 #cret", strings.Repeat("x", 81), ":21: upstreams.password: a TCP-MD5 password has 1 to 80 bytes"},
		{"allow: [1,", "allow: [ch,", `:22: backbone.allow: "ch" is neither an ISD`},
		{"backbone: {", "backbone: {kind: ip, ", ":22: backbone.scion_daemon: does not apply to a backbone of kind ip"},
		{`scion_daemon: "127.0.0.1:30255",`, "", ":22: backbone.scion_daemon: missing"},
		{"backbone:", "# backbone:", "egress: needs a `backbone`"},
		{"as-path", "hops", `egress.metric: "hops" is not a metric; use local or as-path or latency`},
		{"backbone: {", "backbone: {kind: gre, ", `"gre" is not a kind of backbone; use scion or ip`},
		{"protect: always", "protect: often", `:9: prefixes.protect: "often" is not a protection`},
		{"manual", "on", `:5: mitigation: "on" is not a mitigation mode`},
		{"customer: acme", "customer: acne", ":9: prefixes.customer: there is no acne under customers"},
		{", as: 65546", "", ":21: upstreams.as: missing"},
		{"[198.19.250.2]", "[198.19.9.2]", ":28: customers.addresses: 198.19.9.2 is in none of the networks"},
		{"AAA=", "", ":27: customers.public_key: not a WireGuard key"},
		{"identity: /etc/outrider/identity", "", "identity: missing"},
		{"lease: 1h", "lease: 100h", ":31: coordinator.lease: must be from 5s to 12h"},
		{"{file: /vrps.json}", "/vrps.json", `:19: rpki: expected "key: value" lines here, with keys from: file`},
		{"  engine", "\tengine", ":11: indented with a tab"},
		{"# Zürich", "```yaml", ":1: a Markdown code fence"},
		{"quorum: 3", "---", ":6: a second YAML document"},
		{"[eth0]", "[eth0", "not valid YAML"},
		{"{file: /vrps.json}", "&loop {<<: *loop}", ":19: *loop is inside &loop"},
		{whole, "# nothing\n", "is empty"},
		{whole, "\x7fELF\x00\x00", "not a text file"},
	} {
		_, err := Load(testenv.File(t, "outrider.yaml", strings.Replace(whole, c.from, c.to, 1)))
		testenv.WantError(t, err, "outrider.yaml", c.want)
	}
}

func TestAllFaultsAreReportedAtOnce(t *testing.T) {
	_, err := Load(testenv.File(t, "f", "prefixes: [nonsense]\nquorum: x\n"))
	testenv.WantError(t, err, ":1: prefixes", ":2: quorum")
}
