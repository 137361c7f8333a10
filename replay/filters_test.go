package replay

import (
	"strings"
	"testing"

	"outrider/internal/config"
	"outrider/internal/testenv"
)

func TestTheFiltersGetTheirData(t *testing.T) {
	updates := testenv.File(t, "updates.txt", `BGP4MP|1700000000|A|198.19.9.1|64513|198.18.0.0/23|64513 64512|IGP|198.19.9.1|0|0||NAG||
BGP4MP|1700000001|A|198.19.9.1|64513|198.19.0.0/24|64513 64666|IGP|198.19.9.1|0|0||NAG||
BGP4MP|1700000002|A|198.19.9.1|64513|198.18.0.0/23|64513 64666 64512|IGP|198.19.9.1|0|0||NAG||
BGP4MP|1700000003|A|198.19.9.1|64513|198.18.1.0/24|64513|IGP|198.19.9.1|0|0||NAG||
`)
	run := func(relationships string) (Result, error) {
		cfg, err := config.Load(testenv.File(t, "outrider.yaml", `
rules: [{prefixes: [198.18.0.0/23], origin_asns: [64512], neighbors: [64513]}]
checks: {relationships: `+testenv.File(t, "as-rel.txt", relationships)+`}
geography:
  location: 52, 5
  threats: [AU]
  prefixes: [{prefix: 198.18.0.0/23, location: "52, 5"}, {prefix: 198.19.0.0/24, location: "-34, 151"}]`))
		if err != nil {
			t.Fatal(err)
		}
		return Run(t.Context(), Input{Config: cfg, Files: []string{updates}})
	}
	result, err := run("64513|64512|-1\n")
	var reasons string
	for _, incident := range result.Incidents {
		reasons += incident.Proto().String()
	}
	if err != nil || !strings.Contains(reasons, "km apart") || !strings.Contains(reasons, "it is a provider of AS64512") {
		t.Errorf("%s; %v", reasons, err)
	}
	_, err = run("not a link\n")
	testenv.WantError(t, err, "checks.relationships", "line 1")
}
