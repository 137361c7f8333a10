package main

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp/cmpopts"

	"outrider/internal/testenv"
)

// publicRouteIncident spells the JSON names out again, because scripts depend on them.
type publicRouteIncident struct {
	Prefix     string   `json:"prefix"`
	Detector   string   `json:"detector"`
	State      string   `json:"state"`
	Started    float64  `json:"started"`
	Type       string   `json:"type"`
	Hijacker   *int64   `json:"hijacker"`
	Configured string   `json:"configured_prefix"`
	Seen       []uint32 `json:"peers_seen"`
	Withdrawn  []uint32 `json:"peers_withdrawn"`
	Annotation string   `json:"annotation"`
}

func replayRoutes(t *testing.T, config string, args ...string) []publicRouteIncident {
	t.Helper()
	return rows[publicRouteIncident](t, outrider(t, append([]string{"replay", "--json", "--config", config}, args...)...))
}

func (i publicRouteIncident) String() string {
	hijacker := int64(-1)
	if i.Hijacker != nil {
		hijacker = *i.Hijacker
	}
	return fmt.Sprintf("%s %s by %d", i.Prefix, i.Type, hijacker)
}

func TestReplayFindsTheYouTubeHijack(t *testing.T) {
	updates, _ := filepath.Glob(testenv.Data(t, "mrt", "youtube-2008", "updates.20080224.18*"))
	slices.Reverse(updates) // time decides the order
	for _, config := range []string{
		"rules: [{prefixes: [208.65.152.0/22], origin_asns: [36561]}]",
		"208.65.152.0/22: {description: YouTube, asn: 36561, ignoreMorespecifics: false}",
	} {
		found := replayRoutes(t, testenv.File(t, "config", config), updates...)
		testenv.Equal(t, fmt.Sprint(found), "[208.65.153.0/24 S|0|-|- by 17557]")
		testenv.Equal(t, found[0].Started, 1203878877)
	}
}

func TestReplayFindsEightRealHijacksAtTheirFirstUpdate(t *testing.T) {
	text, err := os.ReadFile(testenv.Data(t, "incidents", "expected.csv"))
	if err != nil {
		t.Fatal(err)
	}
	expected, err := csv.NewReader(strings.NewReader(string(text))).ReadAll()
	if err != nil || len(expected) != 1+8 {
		t.Fatal(err, expected)
	}
	for _, want := range expected[1:] {
		name := testenv.Data(t, "incidents", want[0])
		if !slices.ContainsFunc(replayRoutes(t, name+".yaml", name+".txt"), func(i publicRouteIncident) bool {
			return i.Prefix == want[1] && fmt.Sprintf("%.0f", i.Started) == want[3]
		}) {
			t.Errorf("no incident for %v", want)
		}
	}
}

// artemisStep is one message of an ARTEMIS test and what its database must then hold.
type artemisStep struct {
	Send struct {
		Timestamp   int
		Type        string
		Path        []uint32
		Prefix      string
		Peer        uint32 `json:"peer_asn"`
		Communities []struct{ ASN, Value int }
	}
	Hijack json.RawMessage `json:"database_hijack_response"`
}

// artemisHijack gathers the fields that the steps so far have given.
type artemisHijack struct {
	Prefix, Type string
	Hijacker     int64    `json:"hijack_as"`
	Configured   string   `json:"configured_prefix"`
	Seen         []uint32 `json:"peers_seen"`
	Withdrawn    []uint32 `json:"peers_withdrawn"`
	Over         bool     `json:"withdrawn"`
	Annotation   string   `json:"community_annotation"`
}

func (s artemisStep) line() string {
	line := fmt.Sprintf("BGP4MP|%d|%s|198.18.0.1|%d|%s", 1_700_000_000+s.Send.Timestamp, s.Send.Type, s.Send.Peer, s.Send.Prefix)
	if s.Send.Type == "W" {
		return line + "\n"
	}
	var communities []string
	for _, c := range s.Send.Communities {
		communities = append(communities, fmt.Sprintf("%d:%d", c.ASN, c.Value))
	}
	return fmt.Sprintf("%s|%s|IGP|198.18.0.1|0|0|%s|NAG||\n", line, strings.Trim(fmt.Sprint(s.Send.Path), "[]"), strings.Join(communities, " "))
}

func TestReplayGivesARTEMISsVerdicts(t *testing.T) {
	vectors, _ := filepath.Glob(testenv.Data(t, "artemis", "vectors", "*.json"))
	testenv.Equal(t, len(vectors), 12)
	for _, vector := range vectors {
		t.Run(filepath.Base(vector), func(t *testing.T) {
			updates, want := readVector(t, vector)
			got := map[string]artemisHijack{}
			for _, i := range replayRoutes(t, testenv.Data(t, "artemis", "config.yaml"), testenv.File(t, "updates", updates)) {
				h := want[i.String()]
				h.Configured, h.Seen, h.Withdrawn, h.Over, h.Annotation = i.Configured, i.Seen, i.Withdrawn, i.State == "withdrawn", i.Annotation
				got[i.String()] = h
			}
			testenv.Equal(t, got, want, cmpopts.EquateEmpty(), cmpopts.SortSlices(func(a, b uint32) bool { return a < b }))
		})
	}
}

func readVector(t *testing.T, name string) (updates string, hijacks map[string]artemisHijack) {
	text, err := os.ReadFile(name)
	var steps []artemisStep
	if err == nil {
		err = json.Unmarshal(text, &steps)
	}
	if err != nil {
		t.Fatal(err)
	}
	hijacks = map[string]artemisHijack{}
	var key string
	for _, step := range steps {
		if updates += step.line(); step.Hijack == nil {
			continue
		}
		var named artemisHijack
		if err := json.Unmarshal(step.Hijack, &named); err != nil {
			t.Fatal(err)
		}
		if named.Type != "" {
			key = fmt.Sprintf("%s %s by %d", named.Prefix, named.Type, named.Hijacker)
		}
		hijack := hijacks[key]
		_ = json.Unmarshal(step.Hijack, &hijack) // it has just decoded
		// One test leaves a late peer out of peers_seen by not listing them.
		if step.Send.Type == "A" && named.Seen == nil && !slices.Contains(hijack.Seen, step.Send.Peer) {
			hijack.Seen = append(hijack.Seen, step.Send.Peer)
		}
		hijacks[key] = hijack
	}
	return updates, hijacks
}

func announcement(second int, peer, prefix, path string) string {
	return fmt.Sprintf("BGP4MP|%d|A|198.18.0.1|%s|%s|%s|IGP|198.18.0.1|0|0||NAG||\n", 1_700_000_000+second, peer, prefix, path)
}

func TestReplayMergesCapturesAndUpdatesByTime(t *testing.T) {
	config := testenv.File(t, "c.yaml", "prefixes: [198.18.0.0/24]\nrules: [{prefixes: [198.18.0.0/24], origin_asns: [65010], mitigation: [{do: script, script: /bin/false}]}]")
	updates := testenv.File(t, "u", announcement(5, "1", "198.18.0.0/24", "1 64666")+announcement(15, "1", "198.18.0.0/25", "1 65010"))
	capture := pcapFile(t, flow(home4, r1, step(10, 110*ms)))
	var got []string
	for _, row := range rows[struct {
		ID              int
		Detector, State string
	}](t, outrider(t, "replay", "--json", "--config", config, capture, updates)) {
		got = append(got, fmt.Sprint(row))
	}
	// The delay follows the hijack of its home prefix, so it shares that incident.
	testenv.Equal(t, got, []string{"{1 bgp ongoing}", "{1 rtt ongoing}", "{3 bgp ongoing}"})
	outrider(t, "replay", "--home", home4, updates).want(t, exitUsage, "needs rules", "outrider init")
	outrider(t, "replay", capture).want(t, exitUsage, "--home")
}

func TestAMillionRepeatsMakeOneIncident(t *testing.T) {
	config := testenv.File(t, "c.yaml", "rules: [{prefixes: [198.18.0.0/24], origin_asns: [65010]}]")
	updates := testenv.File(t, "u", strings.Repeat("BGP4MP|1700000000|A|198.18.0.1|1|198.18.0.0/24|1 64666\n", 1_000_000))
	testenv.Equal(t, fmt.Sprint(replayRoutes(t, config, updates)), "[198.18.0.0/24 E|0|-|- by 64666]")
}
