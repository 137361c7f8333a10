package config

import (
	"fmt"
	"os"
	"slices"

	"outrider/internal/parse"
	"outrider/internal/rules"
	"outrider/internal/yamlfile"
)

const (
	filterPopularity       = "popularity"
	filterGeography        = "geography"
	filterValleys          = "valleys"
	filterCustomerProvider = "customer-provider"

	defaultLinkPrefixes, defaultLinkPeers, defaultLinkKm = 1, 1, 2000
)

// readFilters comes after readGeography. A relationships file turns on every filter that has its data, unless they are listed.
func (r *reader) readFilters(m yamlfile.Mapping) {
	f := rules.Filters{Relationships: yamlfile.Optional(m.Get("relationships"), r.existingFile, "")}
	related := m.Get("relationships").Present()
	g := r.Geography
	located := g != nil && (g.MMDB != "" || len(g.Geofeeds)+len(g.Places) > 0)
	listed := yamlfile.Each(m.Get("filters"), oneOf("a filter", filterPopularity, filterGeography, filterValleys, filterCustomerProvider))
	on := func(filter string, possible bool, need string) bool {
		if !m.Has("filters") {
			return related && possible
		}
		wanted := slices.Contains(listed, filter)
		if wanted && !possible {
			m.Get("filters").Errorf("%s needs %s", filter, need)
		}
		return wanted
	}
	threshold := func(key, filter string, used bool, read func(string) (int, error), fallback int) int {
		if value := yamlfile.Optional(m.Get(key), read, fallback); used {
			return value
		}
		if m.Get(key).Present() {
			m.Get(key).Warnf("has no effect, since the %s filter is off; list it under checks.filters", filter)
		}
		return 0
	}
	const needFile = "a CAIDA AS-relationship file; name it in checks.relationships"
	f.Valleys, f.CustomerProvider = on(filterValleys, related, needFile), on(filterCustomerProvider, related, needFile)
	popularity, geography := on(filterPopularity, true, ""), on(filterGeography, located, "the locations of prefixes; name geography.mmdb or geography.geofeeds")
	f.MinPrefixes = threshold("link_prefixes", filterPopularity, popularity, parseLinkUses, defaultLinkPrefixes)
	f.MinPeers = threshold("link_peers", filterPopularity, popularity, parseLinkUses, defaultLinkPeers)
	f.MaxKm = threshold("link_km", filterGeography, geography, parse.Count, defaultLinkKm)
	if !f.Valleys && !f.CustomerProvider {
		f.Relationships = ""
	}
	r.Rules.Filters = f
}

// existingFile catches a wrong name early, though the file is read only later.
func (r *reader) existingFile(text string) (string, error) {
	name, err := r.path(text)
	if err == nil {
		_, err = os.Stat(name)
	}
	return name, err
}

func parseLinkUses(text string) (int, error) {
	n, err := parse.Count(text)
	if n > rules.MaxLinkUses {
		return 0, fmt.Errorf("must be at most %d; the link history counts no further", rules.MaxLinkUses)
	}
	return n, err
}
