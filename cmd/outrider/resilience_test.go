package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"outrider/internal/ids"
	"outrider/internal/testenv"
)

// resilienceOf runs on two peers, 10 over the victim 1 and 20 over the attacker 2, and an island.
func resilienceOf(t *testing.T, args string) outcome {
	name := testenv.File(t, "links", "10|20|0\n10|1|-1\n10|11|-1\n20|21|-1\n21|2|-1\n20|22|-1\n20|23|-1\n30|31|-1\n")
	return outrider(t, append([]string{"resilience", "--topology", name}, strings.Fields(strings.ReplaceAll(args, "TOPOLOGY", name))...)...)
}

func TestResilienceOfOneAttack(t *testing.T) {
	for args, want := range map[string]float64{
		"":                        2.0 / 8,
		"--type 2147483647":       2.0 / 8,
		"--pops 22":               4.0 / 7,
		"--pops AS22,1 --pops 22": 4.0 / 7,
		"--pops 22,30":            5.0 / 6,
		"--rov all":               6.0 / 8,
		"--rov 100% --type 1":     2.0 / 8,
		"--rov-ases 20":           5.0 / 8,
	} {
		got := rows[map[string]any](t, resilienceOf(t, "--victim 1 --attacker 2 --json "+args))
		if len(got) != 1 || got[0]["resilience"] != want {
			t.Errorf("%s: got %v, want one row with %v", args, got, want)
		}
	}
	resilienceOf(t, "--victim 1 --attacker 2 --pollution").want(t, 0, "Type 0 hijack of AS1 by AS2", "0.2500      0.2500  0.5000    0.2500    0.5000")
}

func TestResilienceSamplesWhoIsNotNamed(t *testing.T) {
	for args, attacks := range map[string]int{"": 90, "--victim 1": 9, "--attacker 2": 9, "--victim 1 --pops 22": 8, "--victims 4 --attackers 3": 12} {
		result := resilienceOf(t, "--json "+args)
		got := rows[resilienceRow](t, result)
		if len(got) != 1 || got[0].Attacks != attacks || got[0].StandardError == nil || !strings.Contains(result.stderr, "simulated") {
			t.Errorf("%s: want progress and one row of %d attacks, got %+v", args, attacks, result)
		}
	}
}

func TestResilienceChoosesAndDraws(t *testing.T) {
	picture := filepath.Join(t.TempDir(), "cdf.svg")
	result := resilienceOf(t, "--victim 1 --attacker 2 --pops 11 --candidates 30,22,11,10 --best 2 --json --svg "+picture)
	var pops [][]ids.ASN
	for _, row := range rows[resilienceRow](t, result.want(t, 0, "simulated 9 of 9")) {
		pops = append(pops, row.PoPs)
	}
	testenv.Equal(t, pops, [][]ids.ASN{{11}, {11, 22}, {11, 22, 30}})
	svg, err := os.ReadFile(picture)
	if err != nil {
		t.Fatal(err)
	}
	testenv.Equal(t, strings.Count(string(svg), `class="curve"`), 4)
}

func TestResilienceRefusesWhatItCannotAnswer(t *testing.T) {
	for args, want := range map[string]string{
		"--victim 1 --attacker 1":                "both the victim and the attacker",
		"--attacker 2 --pops 2":                  "both a PoP and the attacker",
		"--attacker 2 --candidates 2,1 --best 1": "both a PoP and the attacker",
		"--victim x":                             "not an AS number",
		"--type -1":                              "not a whole number",
		"--rov 30":                               "not a share",
		"--rov NaN":                              "not a share",
		"--best 1":                               "go together",
		"--candidates 22,22 --best 2":            "more than the 1 candidates",
		"--victim 1 --victims 5":                 "only one of the two",
		"--attacker 1 --attackers 5":             "only one of the two",
		"--svg TOPOLOGY":                         "would overwrite",
		"--topology=":                            "name a CAIDA",
	} {
		resilienceOf(t, args).want(t, exitUsage, want)
	}
	for args, want := range map[string]string{
		"--victim 0":                    "--victim: AS0 is not in",
		"--attacker 99":                 "--attacker: AS99 is not in",
		"--pops 22,99":                  "--pops: AS99 is not in",
		"--candidates 99 --best 1":      "--candidates: AS99 is not in",
		"--rov-ases 99":                 "--rov-ases: AS99 is not in",
		"--svg TOPOLOGY.d/cdf.svg":      "no such file",
		"--topology TOPOLOGY.not-there": "no such file",
	} {
		resilienceOf(t, args).want(t, exitFailed, want)
	}
}
