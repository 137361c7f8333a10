package config

import (
	"testing"

	"outrider/internal/rules"
	"outrider/internal/testenv"
)

func TestFilters(t *testing.T) {
	file := testenv.File(t, "as-rel.txt", "64500|64501|-1\n")
	const geography = "\ngeography: {location: '52, 5', threats: [AU], mmdb: cities.mmdb}"
	related := "checks: {relationships: " + file
	for text, want := range map[string]rules.Filters{
		"checks: {new_link_peers: 3}" + geography:        {},
		related + ", filters: []}":                       {},
		related + "}":                                    {Relationships: file, Valleys: true, CustomerProvider: true, MinPrefixes: 1, MinPeers: 1},
		related + "}" + geography:                        {Relationships: file, Valleys: true, CustomerProvider: true, MinPrefixes: 1, MinPeers: 1, MaxKm: 2000},
		related + ", filters: [valleys]}":                {Relationships: file, Valleys: true},
		"checks: {filters: [popularity], link_peers: 3}": {MinPrefixes: 1, MinPeers: 3},
	} {
		testenv.Equal(t, must(Load(testenv.File(t, "outrider.yaml", text))).Rules.Filters, want)
	}
	for text, want := range map[string]string{
		related + ".gone}":               "no such file",
		related + ", link_prefixes: 5}":  "must be at most 4",
		"checks: {filters: [valleys]}":   "name it in checks.relationships",
		"checks: {filters: [geography]}": "name geography.mmdb",
		"checks: {filters: [vales]}":     `"vales" is not a filter`,
	} {
		_, err := Load(testenv.File(t, "outrider.yaml", text))
		testenv.WantError(t, err, want)
	}
	testenv.Equal(t, len(must(Load(testenv.File(t, "outrider.yaml", "checks: {link_km: 500}"))).Warnings), 1)
}
