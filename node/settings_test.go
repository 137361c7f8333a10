package node

import (
	"testing"

	"outrider/internal/config"
	"outrider/internal/identity"
	"outrider/internal/message"
	"outrider/internal/rpki"
	"outrider/internal/testenv"
)

func load(t *testing.T, text string) config.Config {
	cfg, err := config.Load(testenv.File(t, "c.yaml", "identity: /id\nupstreams: [{address: 198.19.0.1, as: 64601}]\n"+text))
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func TestAReloadChangesModesAndNamesWhatItCannot(t *testing.T) {
	running := load(t, "mitigation: auto\nprefixes: [198.18.1.0/24, 198.18.2.0/24]")
	cfg, ignored := reloaded(running, load(t, "mitigation: manual\nprefixes: [198.18.1.0/24, 198.18.2.0/24]\nfeeds: [{bmp: {listen: '127.0.0.1:1'}}]"), false)
	testenv.Equal(t, ignored, nil)
	testenv.Equal(t, len(cfg.Feeds), 1)
	cfg, ignored = reloaded(running, load(t, "mitigation: manual\nprefixes: [198.18.1.0/24, 198.18.3.0/24]\ndetector: {surge: 1ms}"), false)
	testenv.Equal(t, ignored, []string{"detector", "prefixes"})
	testenv.Equal(t, cfg.Prefixes, []config.Prefix{{Prefix: running.Prefixes[0].Prefix, Mode: message.Manual}, {Prefix: running.Prefixes[1].Prefix, Mode: message.Observe}})
}

func TestAdviceOnROAs(t *testing.T) {
	vrps, err := rpki.Load(testenv.File(t, "vrps.json", `[
		{"asn": 64512, "prefix": "198.18.0.0/22", "maxLength": 24}, {"asn": 64512, "prefix": "198.18.4.0/22", "maxLength": 22},
		{"asn": 1, "prefix": "198.18.8.0/22"}, {"asn": 65010, "prefix": "198.19.0.0/23"}]`))
	if err != nil {
		t.Fatal(err)
	}
	_, advice := enrol(load(t, `mitigation: auto
prefixes: [198.18.0.0/22, 198.18.4.0/22, 198.18.8.0/22, 198.18.12.0/22]
rules: [{prefixes: [198.19.0.0/23], origin_asns: [65010], mitigation: /bin/true}]`), identity.Roster{AS: 64512}, vrps)
	testenv.Equal(t, advice, []string{
		"198.18.4.0/22 can be split only to /22; a ROA with maxLength 24 would let it be defended in full",
		"198.18.8.0/22 cannot be announced against a hijack: no ROA allows it from AS64512",
		"198.19.0.0/23 has a ROA with maxLength 23, so more-specifics from a script would be RPKI-invalid",
		"198.18.8.0/22 is RPKI-invalid from its own origin",
		"198.18.12.0/22 has no ROA",
	})
}

func TestOnlyAHomePrefixWithoutARuleGetsOne(t *testing.T) {
	cfg := load(t, "prefixes: [198.18.0.0/24, 198.19.0.0/24]\nrules: [{prefixes: [198.18.0.0/16^+], origin_asns: [65010]}]")
	set := cfg.RouteRules(64512)
	testenv.Equal(t, len(set.Rules), 2)
	testenv.Equal(t, set.Rules[1].Prefixes[0].String()+" "+set.Rules[1].Origins.String(), "198.19.0.0/24 AS64512")
	testenv.Equal(t, len(cfg.RouteRules(0).Rules), 1)
}

func TestAReloadTakesNewPrefixesThatTheNodeCanServe(t *testing.T) {
	next := load(t, "prefixes: [198.18.3.0/24]")
	cfg, ignored := reloaded(load(t, "prefixes: [198.18.1.0/24]"), next, true)
	testenv.Equal(t, ignored, nil)
	testenv.Equal(t, cfg.Prefixes, next.Prefixes)
}

func TestAReloadNoticesOnlyARealChangeOfRegions(t *testing.T) {
	withRegion := func(east string) config.Config {
		shape := testenv.File(t, "r.geojson", `{"type": "Polygon", "coordinates": [[[0,0],[`+east+`,0],[`+east+`,5],[0,0]]]}`)
		return load(t, "geography: {location: '52, 4', threats: ["+shape+"]}")
	}
	_, ignored := reloaded(withRegion("5"), withRegion("5"), true)
	testenv.Equal(t, ignored, nil)
	_, ignored = reloaded(withRegion("5"), withRegion("6"), true)
	testenv.Equal(t, ignored, []string{"geography"})
}
