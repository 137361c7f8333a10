package fusion

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp/cmpopts"

	"outrider/internal/fingerprint"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
	"outrider/internal/testenv"
)

const (
	transit, provider, victim, other, attacker ids.ASN = 64501, 64502, 64503, 64504, 64666

	ms = time.Millisecond
)

var target = message.Target{Prefix: netip.MustParsePrefix("198.18.4.0/23"), Host: netip.MustParseAddr("198.18.4.10")}

// edit changes a view of a sound path.
type edit func(*View, *message.Observation)

func view(pop ids.PoP, edits ...edit) View {
	usual := message.Reading{Hops: 8, RTT: 20 * ms, Path: []ids.ASN{transit, provider}}
	reference := message.Reading{Hops: 7, RTT: 19 * ms, Path: usual.Path}
	o := &message.Observation{
		Prefix: target.Prefix, Host: target.Host, Vantage: message.Outside, Baseline: true, Rounds: 10, Before: usual, Now: usual,
		Reference: netip.MustParseAddr("198.18.9.1"), ReferenceBefore: reference, ReferenceNow: reference, Agreement: message.Agrees,
	}
	v := View{PoP: pop, Operator: ids.Operator(pop), Observation: o}
	for _, edit := range edits {
		edit(&v, o)
	}
	return v
}

func strays(_ *View, o *message.Observation) {
	o.Agreement, o.Fork, o.Stray, o.Now.Path = message.Disagrees, transit, attacker, []ids.ASN{transit, attacker}
}

func rejoins(_ *View, o *message.Observation) {
	o.Rejoins, o.Now.Path = true, append(o.Now.Path, provider)
}

// endsAtVictim is a victim whose routers are numbered outside the prefix.
func endsAtVictim(_ *View, o *message.Observation) {
	o.Before.Path, o.Now.Path = []ids.ASN{transit, provider, victim}, append(o.Now.Path, victim)
}

func detoursWithReference(_ *View, o *message.Observation) {
	path := []ids.ASN{transit, other, provider}
	o.Now, o.ReferenceNow, o.Moved = message.Reading{Hops: 11, RTT: 60 * ms, Path: path}, message.Reading{Hops: 10, RTT: 59 * ms, Path: path}, true
}

func otherAccess(v *View, o *message.Observation) {
	detoursWithReference(v, o)
	o.ReferenceBefore = o.ReferenceNow
}

func surges(v *View, o *message.Observation) {
	o.Now.RTT, v.Surge = 60*ms, &message.Alarm{Before: 20 * ms, After: 60 * ms}
}

func silentFor(rounds int) edit {
	return func(_ *View, o *message.Observation) { o.Silent, o.Now.RTT, o.Now.Hops = rounds, 0, 0 }
}

func window(size uint16) edit {
	return func(_ *View, o *message.Observation) {
		o.Print.Ports = []fingerprint.Port{{Number: 443, Open: true, Window: size}}
	}
}

func reflects(r message.Reflection) edit {
	return func(_ *View, o *message.Observation) { o.Reflection = r }
}

func odd(oddity message.Oddity) edit {
	return func(_ *View, o *message.Observation) { o.Oddity = oddity }
}

func inside(_ *View, o *message.Observation) {
	o.Vantage, o.Agreement = message.Inside, ""
}

func unlearned(_ *View, o *message.Observation) {
	o.Baseline, o.Before, o.ReferenceBefore = false, message.Reading{}, message.Reading{}
}

func moved(_ *View, o *message.Observation)         { o.Moved, o.Now.Hops = true, 12 }
func fresh(_ *View, o *message.Observation)         { o.Rounds = 1 }
func masked(_ *View, o *message.Observation)        { o.Vantage = message.Masked }
func absent(v *View, _ *message.Observation)        { v.Observation = nil }
func ofA(v *View, _ *message.Observation)           { v.Operator = "a" }
func changed(_ *View, o *message.Observation)       { o.Changed.Stack = fingerprint.Different }
func sameKey(_ *View, o *message.Observation)       { o.Changed.Certificate = fingerprint.Same }
func key(_ *View, o *message.Observation)           { o.Print.Key[0] = 1 }
func ttlMoved(_ *View, o *message.Observation)      { o.TTLMoved = true }
func neverAnswered(_ *View, o *message.Observation) { o.Before.RTT = 0 }
func slowReference(_ *View, o *message.Observation) { o.ReferenceNow.RTT = 59 * ms }
func tunnelled(_ *View, o *message.Observation)     { o.Rejoins, o.Now.Path = true, append(o.Now.Path, 0) }
func silentEnd(_ *View, o *message.Observation)     { o.Now.Path = append(o.Now.Path, 0) }

var (
	claimed, deadEnd   = odd(message.OtherOrigin), odd(message.DeadEnd)
	silent             = silentFor(5)
	realHost, fakeHost = window(65160), window(8192)
)

func seen(views ...View) Evidence { return Evidence{Target: target, Views: views} }

func routed(confidence rules.Confidence, views ...View) Evidence {
	about := message.RouteKey{Prefix: target.Prefix, Hijacker: attacker, Blamed: true, Type: "E|0|-|-"}
	return Evidence{Target: target, Protected: true, Views: views, Route: &message.RouteAlarm{RouteKey: about, Confidence: confidence, Reason: "AS64666 originates it"}}
}

func anycast(views ...View) Evidence {
	e := seen(views...)
	e.Target.Anycast = true
	return e
}

// cases want the rule, the plane, and the affected, clean and rerouted PoPs.
var cases = []struct {
	name     string
	evidence Evidence
	want     string
}{
	{"nothing", Evidence{}, "too-little  [] [] []"},
	{"all is well", seen(view("a"), view("b")), "too-little  [] [a b] []"},
	{"imposture with unknown fingerprints", seen(view("a", strays, claimed, moved), view("b")), "two-signs IM [a] [b] []"},
	{"imposture at the same distance", seen(view("a", strays, changed), view("b")), "two-signs IM [a] [b] []"},
	{"imposture on the usual AS path", seen(view("a", moved, changed, fakeHost), view("b", realHost)), "two-signs IM [a] [b] []"},
	{"imposture against the inside view", seen(view("a", strays, fakeHost), view("o", inside, realHost)), "two-signs IM [a] [] []"},
	{"impostor that fakes the way back", seen(view("a", strays, rejoins, changed), view("b")), "two-signs IM [a] [b] []"},
	{"impostor that another PoP reaches unawares", seen(view("a", strays, moved, key), view("b", key)), "two-signs IM [a] [b] []"},
	{"owner's key, as the inside view has it", seen(view("a", strays, moved, key), view("b"), view("o", inside, key)), "new-way  [] [b] []"},
	{"short detour", seen(view("a", strays, rejoins, moved), view("b", unlearned)), "two-signs MM [a] [b] []"},
	{"detour that the arriving TTL bears out", seen(view("a", strays, rejoins), view("b"), view("o", inside, ttlMoved)), "two-signs MM [a] [b] []"},
	{"tunnelled interception", seen(view("a", strays, tunnelled, sameKey, surges), view("b")), "two-signs MM [a] [b] []"},
	{"blackhole", seen(view("a", strays, silent), view("b")), "two-signs BH [a] [b] []"},
	{"blackhole for all", seen(view("a", strays, silent), view("b", strays, silent)), "several-operators BH [a b] [] []"},
	{"blackhole that a newcomer seconds", seen(view("a", strays, silent), view("b", strays, silent, unlearned)), "seconded BH [a b] [] []"},
	{"host that never answers", seen(view("a", strays, silent, neverAnswered), view("b", strays, silent, neverAnswered)), "unproven  [a b] [] []"},
	{"host that never answers, behind a stub", seen(view("a", strays, odd(message.Stub), silent, neverAnswered), view("b", strays, odd(message.Stub), silent, neverAnswered)), "several-operators  [a b] [] []"},
	{"silent blackhole", seen(view("a", silent, deadEnd), view("b")), "dead-end BH [a] [b] []"},
	{"silent blackhole for all but the owner", seen(view("a", silent, deadEnd), view("o", inside)), "dead-end BH [a] [] []"},
	{"dead end for one round", seen(view("a", silent, deadEnd, fresh), view("b")), "too-little  [] [b] []"},
	{"withdrawn prefix", seen(view("a", silent, deadEnd), view("b", silent, deadEnd)), "down  [] [] []"},
	{"impostor or new provider", seen(view("a", strays, moved), view("b", strays, surges), view("c")), "unproven IM [a b] [c] []"},
	{"impostor with a valid key of its own", seen(view("a", strays, moved, key), view("b")), "two-signs IM [a] [b] []"},
	{"impostor hidden behind the provider", seen(view("a", claimed, changed), view("b")), "two-signs IM [a] [b] []"},
	{"silent hops behind a known AS", seen(view("a", strays, endsAtVictim, silentEnd, moved), view("b")), "unproven MM [a] [b] []"},
	{"valley to the owner", seen(view("a", strays, odd(message.Valley), sameKey, moved), view("b")), "two-signs MM [a] [b] []"},
	{"stub before the owner", seen(view("a", strays, odd(message.Stub), sameKey, moved), view("b")), "two-signs MM [a] [b] []"},
	{"one detour among three new ways", seen(view("a", strays, rejoins), view("b", strays, sameKey), view("c", strays, sameKey), view("d", strays, sameKey)), "new-way  [] [] []"},
	{"one detour among two new ways", seen(view("a", strays, rejoins), view("b", strays, sameKey), view("c", strays, sameKey)), "several-operators MM [a b c] [] []"},
	{"silence is not outvoted", seen(view("a", strays, silent), view("b", strays), view("c", strays), view("d", strays)), "several-operators IM [a b c d] [] []"},

	{"one sign", seen(view("a", strays, claimed), view("b")), "unconfirmed IM [a] [b] []"},
	{"no view elsewhere", seen(view("a", strays, claimed, moved), view("b", absent), view("c", masked), view("o", inside)), "unconfirmed IM [a] [] []"},
	{"one operator counts once", seen(view("a", strays, silent), view("b", ofA, strays, silent)), "unconfirmed BH [a b] [] []"},
	{"lone odd round", seen(view("a", strays, moved, fresh), view("b")), "too-little  [] [b] []"},
	{"lost probe", seen(view("a", silentFor(1)), view("b", silentFor(2))), "too-little  [] [] []"},
	{"no baseline", seen(view("a"), view("b", strays, unlearned), view("c", strays, unlearned)), "too-little  [] [a] []"},
	{"masked views", seen(view("a", masked, strays, silent), view("b", masked, reflects(message.Diverted))), "too-little  [] [] []"},
	{"firewall", seen(view("a", silent, moved), view("b"), view("o", inside)), "too-little  [] [b] []"},
	{"firewall for all", seen(view("a", silent), view("b", silent), view("o", inside)), "too-little  [] [] []"},
	{"load balancer", seen(view("a", changed, fakeHost), view("b", changed, fakeHost), view("c", realHost)), "too-little  [] [c] []"},
	{"load balancer with one key", seen(view("a", moved, changed, sameKey, fakeHost), view("b", realHost)), "too-little  [] [b] []"},
	{"replaced host", seen(view("a", changed, fakeHost), view("b", changed, fakeHost), view("o", inside, changed, fakeHost)), "new-host  [] [] []"},
	{"new host that the owner does not see", seen(view("a", changed, fakeHost), view("b", changed, fakeHost), view("o", inside, realHost)), "too-little  [] [] []"},
	{"two new hosts", seen(view("a", changed, fakeHost), view("b", changed, realHost)), "too-little  [] [] []"},
	{"new host under a route alarm", routed(rules.Certain, view("a", changed, fakeHost), view("b", changed, fakeHost)), "too-little  [] [] []"},
	{"unmarked anycast", seen(view("a", strays, moved, changed, window(30000)), view("b", realHost), view("c", fakeHost)), "new-way  [] [b] []"},
	{"marked anycast", anycast(view("a", strays, moved, changed, fakeHost), view("b", realHost)), "new-way  [] [b] []"},
	{"intercepted anycast", anycast(view("a", strays, rejoins, moved, changed), view("b")), "two-signs MM [a] [b] []"},
	{"new provider, by the key", seen(view("a", strays, moved, sameKey, surges), view("b", strays, sameKey), view("c")), "new-way  [] [c] []"},
	{"new provider, by the routers", seen(view("a", strays, endsAtVictim, moved), view("b")), "new-way  [] [b] []"},

	{"route and impostor", routed(rules.Certain, view("a", strays, changed), view("b")), "confirmed-route IM [a] [b] []"},
	{"route and silence", routed(rules.Likely, view("a", silent), view("o", inside)), "route-and-probe BH [a] [] []"},
	{"route and a newcomer", routed(rules.Certain, view("a", strays, rejoins, unlearned)), "route-and-probe MM [a] [] []"},
	{"suspicious route and path", routed(rules.Suspicious, view("a", strays, rejoins)), "route-and-path MM [a] [] []"},
	{"route alone", routed(rules.Certain, view("a"), view("b", detoursWithReference)), "too-little  [] [a b] [b]"},
	{"diverted scan", routed(rules.Certain, view("a"), view("o", inside, reflects(message.Diverted))), "reflection IM [o] [a] []"},
	{"reached scan", routed(rules.Certain, view("a", silent), view("b", changed, fakeHost), view("o", inside, realHost, reflects(message.Reached))), "too-little  [] [b] []"},
	{"reached scan and a detour", routed(rules.Certain, view("a", strays, rejoins, changed), view("o", inside, reflects(message.Reached))), "route-and-probe MM [a] [] []"},
	{"provider that the config lacks", routed(rules.Certain, view("a", strays, sameKey)), "new-way  [] [] []"},
	{"route and an unproven path", routed(rules.Certain, view("a", strays)), "route-and-probe IM [a] [] []"},

	{"down", seen(view("a", silent), view("b", silent, unlearned), view("c", masked), view("o", inside, silent)), "down  [] [] []"},
	{"down under a route alarm", routed(rules.Certain, view("a", silent), view("o", inside, silent)), "down  [] [] []"},
	{"silence under a route alarm", routed(rules.Certain, view("a", silent), view("b", silent)), "too-little  [] [] []"},
	{"down, and one path strays", seen(view("a", strays, silent), view("b", silent), view("o", inside, silent)), "unproven  [a] [] []"},

	{"reroute", seen(view("a", detoursWithReference, surges), view("b")), "shared-change  [] [a b] [a]"},
	{"other access router", seen(view("a", otherAccess, surges), view("b")), "shared-change  [] [a b] [a]"},
	{"reroute with another host", seen(view("a", detoursWithReference, surges, changed, fakeHost), view("b", realHost)), "too-little  [] [b] []"},
	{"reroute with routers that limit their answers", seen(view("a", strays, detoursWithReference), view("b", strays, detoursWithReference), view("c"), view("o", inside, ttlMoved)), "too-little  [] [c] []"},
	{"reroute while another path parts", seen(view("a", detoursWithReference), view("b", strays, fresh)), "too-little  [] [a] [a]"},
	{"delay past the reference point", seen(view("a", surges, moved), view("b")), "too-little  [] [b] []"},
	{"delay on an unchanged path", seen(view("a", surges, slowReference), view("b")), "too-little  [] [a b] []"},
}

func TestJudge(t *testing.T) {
	unused := map[string]bool{}
	for _, r := range table {
		unused[r.name] = true
	}
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			f := Judge(c.evidence)
			delete(unused, f.Rule)
			testenv.Equal(t, fmt.Sprint(f.Rule, " ", f.Plane, " ", f.Affected, f.Clean, f.Rerouted), c.want)
			for _, sentence := range f.Explanation {
				if !strings.HasSuffix(sentence, ".") || strings.Contains(sentence, "%!") || strings.Contains(sentence, " .") {
					t.Errorf("%q is no sentence", sentence)
				}
			}
		})
	}
	if len(unused) > 0 {
		t.Errorf("no case ends in these rules: %v", unused)
	}
}

func TestFindingOfAHijack(t *testing.T) {
	elsewhere := func(_ *View, o *message.Observation) { o.Fork, o.Stray = other, provider }
	evidence := seen(view("a", strays, elsewhere), view("b", ofA, strays, elsewhere), view("c", strays, claimed), view("d", strays, claimed))
	want := Finding{
		Rule: "several-operators", Verdict: Hijack, Plane: Imposture, Direction: Outbound, Confidence: rules.Likely,
		Fork: transit, Stray: attacker, Affected: []ids.PoP{"a", "b", "c", "d"},
	}
	testenv.Equal(t, Judge(evidence), want, cmpopts.IgnoreFields(Finding{}, "Explanation"))
	evidence.Protected = true
	testenv.Equal(t, Judge(evidence).Direction, Inbound)
}

var example = seen(view("a", strays, rejoins, moved), view("b"), view("c"), view("d", absent))

func TestDocsShowTheCode(t *testing.T) {
	page, err := os.ReadFile(filepath.Join(testenv.ModuleRoot(t), "docs", "fusion.md"))
	if err != nil {
		t.Fatal(err)
	}
	rows := "| Rule | Verdict | When |\n|---|---|---|\n"
	for _, r := range table {
		rows += fmt.Sprintf("| `%s` | %s | %s |\n", r.name, strings.TrimSuffix(fmt.Sprint(r.verdict, ", ", r.confidence), ", "), r.when)
	}
	for _, want := range []string{rows + "\n", "```\n" + strings.Join(Judge(example).Explanation, "\n") + "\n```\n"} {
		if !strings.Contains(string(page), want) {
			t.Errorf("docs/fusion.md lacks:\n%s", want)
		}
	}
}

func BenchmarkJudge(b *testing.B) {
	for b.Loop() {
		Judge(example)
	}
}
