package config

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding/unicode"

	"outrider/internal/bgp"
	"outrider/internal/ids"
	"outrider/internal/rules"
	"outrider/internal/testenv"
)

const ownFormat = `rules:
  - prefixes: [198.18.16.0/23, "2001:db8:a::/48^+"]
    origin_asns: [65546]
    neighbors: [64512-64514]
    accept_rpki_valid: true
    ignore_more_specifics: true
    skip: [visibility, more-specific]
    path_rules: [{match: "64512,", not_match: "^(?!1)", min_length: 2, max_length: 9, description: odd}]
    description: web
    group: noc
    mitigation:
      - {types: ["S|*"], confidence: likely, peers: 3, polluted: 10, do: announce}
      - {peers: 2, do: script, script: /bin/sh}
      - {do: deaggregate, manual: true}
own_asns: [64501, {as: 65546, upstreams: [64512], downstreams: []}]
auto_ignore: [{prefixes: [198.18.16.0/23], peers: 2, polluted: 3, after: 1h}]
checks: {visibility_peers: 7, new_link_wait: 0s, new_link_peers: 4}
feeds:
  - ris_live
  - ris_live: {url: "ws://127.0.0.1:1/", collectors: [RRC00]}
    silence: off
  - {bmp: {listen: "0.0.0.0:11019", allow: [198.19.0.1]}, name: edge, silence: 2h}
  - bmp: {listen: "127.0.0.1:11020"}
  - bgp: {listen: ":1179", as: 65546, routers: [{address: 198.19.0.1, as: 65546}]}
rpki: {rtr: "127.0.0.1:3323"}
scripts: {timeout: 5s}
coordinator: {dormant_after: 2h}
`

const artemisFormat = `prefixes:
  web: &web [198.18.16.0/23, ["2001:db8:a::/48^+"]]
asns:
  us: &us 65546
  transit: &transit
    64512- 64514
monitors:
  riperis: ['']
  bgpstreamlive: [ris]
autoignore:
  small: {thres_num_peers_seen: 2, thres_num_ases_infected: 3, interval: 3600, prefixes: [198.18.16.0/23]}
  never: {prefixes: *web}
rules:
- prefixes: [*web]
  origin_asns: [*us]
  neighbors: [*transit]
  policies: [no-export]
  community_annotations:
  - critical: [{in: ['64500:1'], out: [64500:2]}]
  mitigation: manual
- prefixes: [198.18.0.1]
  origin_asns: '*'
  prepend_seq: [[64512, *us, *us]]
  mitigation: [/bin/sh]
  ticket: 17
- prefixes: [198.18.32.0/20]
`

const bgpalerterFormat = `198.18.17.1/23:
  description: 2024
  asn: 65546
  ignoreMorespecifics: true
  excludeMonitors: [withdrawal-detection, ours]
  path: {match: "64512,", notMatch: "^(?!1)", minLength: 2, maxLength: 9, matchDescription: odd}
2001:db8:a::/48:
  asn: [65546, 64501]
  group: [noc, night]
  includeMonitors: [prefix-detection]
198.18.32.0/20:
  asn: 65546
  ignore: true
options:
  generate: {asnList: [64501]}
  monitorASns:
    64501:
    65546:
      upstreams: [64512]
      downstreams:
`

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func ranges(texts ...string) (list []rules.Range) {
	for _, text := range texts {
		list = append(list, must(rules.ParseRange(text)))
	}
	return list
}

func ases(numbers ...ids.ASN) (set rules.ASes) {
	for _, as := range numbers {
		set.Ranges = append(set.Ranges, rules.ASRange{First: as, Last: as})
	}
	return set
}

var (
	web     = ranges("198.18.16.0/23", "2001:db8:a::/48^+")
	transit = rules.ASes{Ranges: []rules.ASRange{{First: 64512, Last: 64514}}}
	watched = []rules.OwnAS{{AS: 64501}, {AS: 65546, Upstreams: new(ases(64512)), Downstreams: new(ases())}}
	small   = []rules.AutoIgnoreRule{{Prefixes: web[:1], AutoIgnore: rules.AutoIgnore{Peers: 2, Polluted: 3, After: time.Hour}}}
	oddPath = []rules.PathRule{{
		Match: must(rules.ParseMatcher("64512,")), NotMatch: must(rules.ParseMatcher("^(?!1)")), MinLength: 2, MaxLength: 9, Description: "odd",
	}}
	stockFeed = Feed{Name: "ris_live", Silence: 10 * time.Minute, RISLive: &RISLive{URL: DefaultRISLiveURL}}
)

// wantHoweverSaved takes the warnings as the start of each, from its line number on.
func wantHoweverSaved(t *testing.T, text string, want Config, warnings ...string) {
	t.Helper()
	swap := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(text) }
	for form, text := range map[string]string{
		"clean":       text,
		"Windows":     must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(swap("\n", "\r\n"))),
		"asdot":       "\uFEFF" + swap("65546", "1.10"),
		"with AS":     swap("65546", "AS65546", "64501", "as64501", "64514", "AS64514"),
		"quoted":      swap("65546", `"65546"`, "3600", "'3600'"),
		"upper case":  swap("db8:a", "DB8:A"),
		"odd anchors": swap("&us", "&AS1:AS-Zürich", "*us", "*AS1:AS-Zürich", "&web", "&198.18.16.0/23", "*web", "*198.18.16.0/23"),
	} {
		t.Run(form, func(t *testing.T) {
			name := testenv.File(t, "file", text)
			got, err := Load(name)
			if err != nil || len(got.Warnings) != len(warnings) {
				t.Fatalf("error %v, warnings %q", err, got.Warnings)
			}
			for i, warning := range got.Warnings {
				if !strings.HasPrefix(warning, name+warnings[i]) {
					t.Errorf("warning %q, want %q", warning, warnings[i])
				}
			}
			got.Warnings = nil
			testenv.Equal(t, got, want, cmp.Comparer(func(a, b rules.Matcher) bool { return fmt.Sprint(a) == fmt.Sprint(b) }))
		})
	}
}

func TestOutridersRouteChecks(t *testing.T) {
	want := Default()
	want.Rules = rules.Set{
		Rules: []rules.Rule{{
			Prefixes: web, Origins: ases(65546), Neighbors: transit, AcceptRPKIValid: true, IgnoreMoreSpecifics: true,
			Skip: rules.CheckVisibility | rules.CheckMoreSpecific, PathRules: oddPath, Description: "web", Group: "noc",
			Policy: rules.Policy{
				{Types: []string{"S|*"}, Confidence: rules.Likely, Peers: 3, Polluted: 10, Cure: rules.Announce},
				{Peers: 2, Cure: rules.Script, Program: "/bin/sh"},
				{Cure: rules.Deaggregate, Manual: true},
			},
		}},
		ASes: watched, AutoIgnore: small, VisibilityPeers: 7, NewLinks: rules.NewLinks{MinPeers: 4},
	}
	listen, prefix := netip.MustParseAddrPort, netip.MustParsePrefix
	want.Feeds = []Feed{
		stockFeed,
		{Name: "ris_live-2", RISLive: &RISLive{"ws://127.0.0.1:1/", []string{"rrc00"}}},
		{Name: "edge", Silence: 2 * time.Hour, BMP: &BMP{listen("0.0.0.0:11019"), []netip.Prefix{prefix("198.19.0.1/32")}}},
		{Name: "bmp", Silence: time.Hour, BMP: &BMP{listen("127.0.0.1:11020"), []netip.Prefix{prefix("127.0.0.0/8"), prefix("::1/128")}}},
		{Name: "bgp", Silence: time.Hour, BGP: &BGP{listen("0.0.0.0:1179"), 65546, []Router{{netip.MustParseAddr("198.19.0.1"), 65546}}}},
	}
	want.RTRServer, want.ScriptTimeout, want.Policy.DormantAfter = "127.0.0.1:3323", 5*time.Second, 2*time.Hour
	wantHoweverSaved(t, ownFormat, want)
}

func TestAnARTEMISFile(t *testing.T) {
	want := Default()
	want.Feeds, want.Rules.AutoIgnore = []Feed{stockFeed}, small
	want.Rules.Rules = []rules.Rule{{
		Prefixes: web, Origins: ases(65546), Neighbors: transit, NoExport: true,
		Annotations: []rules.Annotation{{Label: "critical", AnyOf: []rules.CommunityMatch{
			{In: []bgp.Community{{AS: 64500, Value: 1}}, Out: []bgp.Community{{AS: 64500, Value: 2}}},
		}}},
		Policy: rules.Policy{{Cure: rules.Announce, Manual: true}},
	}, {
		Prefixes: ranges("198.18.0.1/32"), Origins: rules.ASes{Any: true}, Prepends: [][]ids.ASN{{64512, 65546, 65546}},
		Policy: rules.Policy{{Cure: rules.Script, Manual: true, Program: "/bin/sh"}},
	}, {Prefixes: ranges("198.18.32.0/20")}}
	wantHoweverSaved(t, artemisFormat, want,
		":9: monitors: bgpstreamlive is not honoured", ":12: autoignore: never ignores nothing", `:25: rules: unknown key "ticket"`)
}

func TestABGPalerterFile(t *testing.T) {
	want := Default()
	want.Feeds, want.Rules.VisibilityPeers, want.Rules.ASes = []Feed{stockFeed}, 40, watched
	want.Rules.Rules = []rules.Rule{
		{Prefixes: web[:1], Origins: ases(65546), IgnoreMoreSpecifics: true, Skip: rules.CheckVisibility, PathRules: oddPath, Description: "2024"},
		{Prefixes: ranges("2001:db8:a::/48"), Origins: ases(65546, 64501), Skip: rules.AllChecks &^ rules.CheckMoreSpecific, Group: "noc, night"},
		{Prefixes: ranges("198.18.32.0/20"), Origins: ases(65546), Skip: rules.AllChecks},
	}
	wantHoweverSaved(t, bgpalerterFormat, want,
		":1: 198.18.17.1/23 has host bits", `:5: 198.18.17.1/23.excludeMonitors: "ours"`, ":15: options.generate: not honoured")
}

func TestFaultsInRouteChecksNameTheLineAndTheFix(t *testing.T) {
	for text, cases := range map[string][][3]string{
		ownFormat: {
			{"neighbors", "neighbours", `:4: rules: unknown key "neighbours"; did you mean "neighbors"?`},
			{"scripts", "monitors", `:26: unknown key "monitors"`},
			{"64512-64514", "64514-64512", ":4: rules.neighbors: \"64514-64512\" runs backwards; write 64512-64514"},
			{"[visibility", "[visibilty", `:7: rules.skip: unknown check "visibilty"; did you mean "visibility"?`},
			{"^(?!1)", "(", ":8: rules.path_rules.not_match: not a regular expression"},
			{"S|*", "S|0", `:12: rules.mitigation.types: "S|0" fits no type`},
			{"likely", "sure", `:12: rules.mitigation.confidence: "sure" is not a confidence`},
			{", script: /bin/sh", "", ":13: rules.mitigation.script: missing"},
			{"do: script", "do: observe", ":13: rules.mitigation.script: a script runs only with"},
			{"{do: deaggregate, manual: true}", "anounce", `:14: rules.mitigation: unknown cure "anounce"; did you mean "announce"?`},
			{"{do: deaggregate, manual: true}", "off", `:14: rules.mitigation: "off" is not a cure`},
			{"[64501,", "[65546,", ":15: own_asns.as: AS65546 is listed twice"},
			{"- ris_live\n", "- rislive\n", `:19: feeds: unknown feed "rislive"; did you mean "ris_live"?`},
			{"ws://", "http://", ":20: feeds.ris_live.url:"},
			{"silence: off", "name: edge", ":22: feeds: two feeds are named edge"},
			{"silence: off", "bmp:", ":20: feeds: a feed is exactly one of"},
			{", allow: [198.19.0.1]", "", ":22: feeds.bmp.allow: missing"},
			{":1179", ":11019", ":24: feeds: two feeds listen on 0.0.0.0:11019"},
			{"{rtr:", "{file: x, rtr:", ":25: rpki.rtr: there is a file as well"},
		},
		artemisFormat: {
			{"monitors", "monitor", `:7: unknown key "monitor"; did you mean "monitors"?`},
			{"riperis", "ripe_ris", `:8: monitors: unknown key "ripe_ris"; did you mean "riperis"?`},
			{"origin_asns", "origin_asn", `:15: rules: unknown key "origin_asn"; did you mean "origin_asns"?`},
			{"[*transit]", "[*transt]", ":16: *transt refers to nothing"},
			{"no-export", "no_export", `:17: rules.policies: unknown policy name "no_export"; did you mean "no-export"?`},
			{"manual", "manaul", `:20: rules.mitigation: unknown cure "manaul"; did you mean "manual"?`},
			{"manual", "manual.", `:20: rules.mitigation: unknown cure "manual."`},
			{"manual", "ｍａｎｕａｌ", `:20: rules.mitigation: "ｍａｎｕａｌ" is not a cure`},
			{"'*'", "*", ":22: a bare * starts an alias"},
			{"32.0/20", "33.0/20", ":26: rules.prefixes: 198.18.33.0/20 has host bits set"},
			{"prefixes: [198.18.32.0/20]", "origin_asns: 1", ":26: rules.prefixes: missing"},
		},
		bgpalerterFormat: {
			{"ignoreMorespecifics", "ignoreMoreSpecifics", `:4: 198.18.17.1/23: unknown key "ignoreMoreSpecifics"; did you mean "ignoreMorespecifics"?`},
			{"options", "option", `:14: unknown key "option"; did you mean "options"?`},
			{"monitorASns", "monitorASNs", `:16: options: unknown key "monitorASNs"; did you mean "monitorASns"?`},
			{"32.0/20", "32.0/33", `:11: "198.18.32.0/33" is not a prefix`},
			{"asn: 65546", "asn:", ":3: 198.18.17.1/23.asn: missing"},
			{"group: [noc, night]", "excludeMonitors: [path-matching]", ":9: 2001:db8:a::/48.excludeMonitors: there is includeMonitors"},
			{"options", "monitoredPrefixesFiles", ":14: this is BGPalerter's config.yml"},
		},
	} {
		for _, c := range cases {
			_, err := Load(testenv.File(t, "file", strings.Replace(text, c[0], c[1], 1)))
			testenv.WantError(t, err, "file"+c[2])
		}
	}
}

func TestRulesFromTakesEachFileOnceAndRefusesALoop(t *testing.T) {
	name := testenv.File(t, "main", "rules_from: [b, a, inner]\nown_asns: [65546]\nrules: [{prefixes: 198.19.0.0/24, mitigation: cure.sh}]")
	dir := filepath.Dir(name)
	write := func(name, text string) {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	write("a", artemisFormat)
	write("b", bgpalerterFormat)
	write("inner", "rules_from: a")
	got := must(Load(name))
	testenv.Equal(t, []int{len(got.Rules.Rules), len(got.Warnings), len(got.Feeds), got.Rules.VisibilityPeers}, []int{7, 7, 0, 0})
	testenv.Equal(t, got.Rules.Rules[6].Policy[0].Program, filepath.Join(dir, "cure.sh"))
	testenv.Equal(t, got.Rules.ASes, []rules.OwnAS{{AS: 64501}, {AS: 65546}})
	testenv.Equal(t, got.Rules.AutoIgnore, small)

	write("inner", "rules_from: [main, gone]")
	_, err := Load(name)
	testenv.WantError(t, err, "inner:1: rules_from", "takes rules from itself", "there is no config file")
}

func TestRulesFromIsBounded(t *testing.T) {
	name := testenv.File(t, "c.yaml", "rules: [{prefixes: [198.18.0.0/24]}]")
	for range maxNesting - 1 {
		name = testenv.File(t, "c.yaml", "rules_from: "+name)
	}
	_, err := Load(name)
	testenv.Equal(t, err, nil)
	_, err = Load(testenv.File(t, "c.yaml", "rules_from: "+name))
	testenv.WantError(t, err, "nested 16 deep")
}

func TestAVersionLineIsTakenAndACodePageIsWarnedOf(t *testing.T) {
	const text = "%YAML 1.2\n---\nprefixes: {prefix: &p [198.18.0.0/24]}\nrules: [{prefixes: *p, description: Zürich &a.b}]"
	got := must(Load(testenv.File(t, "file", text)))
	testenv.Equal(t, got.Rules.Rules[0].Description, "Zürich &a.b")
	testenv.Equal(t, got.Warnings, nil)
	got = must(Load(testenv.File(t, "file", strings.Replace(text, "ü", "\xfc", 1))))
	testenv.WantError(t, fmt.Errorf("%q", got.Warnings), ":4: rules.description: the file is not Unicode")
}

func TestAliasesAndFaultsAreBounded(t *testing.T) {
	var text strings.Builder
	text.WriteString("asns:\n  a0: &a0 [1]\n")
	for i := range 40 {
		fmt.Fprintf(&text, "  a%d: &a%[1]d [*a%d, *a%[2]d]\n", i+1, i)
	}
	_, err := Load(testenv.File(t, "file", text.String()))
	testenv.WantError(t, err, "aliases up to here repeat more than")

	_, err = Load(testenv.File(t, "file", "own_asns:\n"+strings.Repeat("- x\n", 1000)))
	testenv.WantError(t, err, "only 100 are shown")
}

func TestTheOtherToolsOwnFilesLoad(t *testing.T) {
	for name, count := range map[string]int{
		"artemis/config.yaml": 14, "artemis/forth-config.yaml": 3, "incidents/brazil_1.yaml": 2,
		"bgpalerter/prefixes.test.yml": 15, "bgpalerter/generated-prefixes.yml": 6, "bgpalerter/neighbor-prefixes.test.yml": 2,
	} {
		testenv.Equal(t, len(must(Load(testenv.Data(t, name))).Rules.Rules), count)
	}
}

func TestTheMonitorExampleLoads(t *testing.T) {
	got := must(Load(filepath.Join(testenv.ModuleRoot(t), "deploy", "examples", "monitor.yaml")))
	testenv.Equal(t, []int{len(got.Rules.Rules), len(got.Feeds), len(got.Warnings)}, []int{3, 2, 0})
}

func FuzzLoad(f *testing.F) {
	for _, text := range []string{whole, ownFormat, artemisFormat, bgpalerterFormat} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "rules_from") {
			return // it would open any file of the host
		}
		got, err := Load(testenv.File(t, "file", text))
		if err != nil {
			return
		}
		for _, rule := range got.Rules.Rules {
			for _, r := range rule.Prefixes {
				testenv.Equal(t, must(rules.ParseRange(r.String())), r)
			}
		}
	})
}

func BenchmarkLoad100000Prefixes(b *testing.B) {
	for format, parts := range map[string][2]string{
		"rules":      {"rules:\n", "- prefixes: [2001:db8:%x:%x::/64]\n  origin_asns: [64500]\n  neighbors: [64512, 64513]\n"},
		"BGPalerter": {"", "2001:db8:%x:%x::/64:\n  description: web\n  asn:\n    - 64500\n  ignoreMorespecifics: false\n  ignore: false\n  group: noc\n"},
	} {
		text := []byte(parts[0])
		for i := range 100_000 {
			text = fmt.Appendf(text, parts[1], i>>16, i&0xffff)
		}
		name := testenv.File(b, "file", string(text))
		b.Run(format, func(b *testing.B) {
			for b.Loop() {
				must(Load(name))
			}
		})
	}
}
