package config

import (
	"slices"
	"strings"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/parse"
	"outrider/internal/rules"
	"outrider/internal/yamlfile"
)

// readRules serves Outrider's format and ARTEMIS's, whose keys are a part of it.
func (r *reader) readRules(n yamlfile.Node) {
	for _, entry := range n.List() {
		m := entry.Mapping("prefixes", "origin_asns", "neighbors", "prepend_seq", "policies", "community_annotations",
			"mitigation", "accept_rpki_valid", "ignore_more_specifics", "skip", "path_rules", "description", "group")
		rule := rules.Rule{
			Prefixes:            readRanges(m),
			Origins:             readASes(m.Get("origin_asns")),
			Neighbors:           readASes(m.Get("neighbors")),
			AcceptRPKIValid:     yamlfile.Optional(m.Get("accept_rpki_valid"), parse.Bool, false),
			IgnoreMoreSpecifics: yamlfile.Optional(m.Get("ignore_more_specifics"), parse.Bool, false),
			Skip:                readSkip(m.Get("skip")),
			Annotations:         readAnnotations(m.Get("community_annotations")),
			PathRules:           r.readPathRules(m.Get("path_rules"), pathKeys{"match", "not_match", "min_length", "max_length", "description"}),
			Policy:              r.readPolicy(m.Get("mitigation")),
			Description:         m.Get("description").Prose(),
			Group:               readGroup(m.Get("group")),
		}
		for _, sequence := range m.Get("prepend_seq").List() {
			rule.Prepends = append(rule.Prepends, yamlfile.Each(sequence, ids.ParseASN))
		}
		for _, policy := range m.Get("policies").Flat() {
			if name := yamlfile.Required(policy, parse.Text); strings.EqualFold(name, "no-export") {
				rule.NoExport = true
			} else if name != "" {
				policy.Unknown("policy name", name, []string{"no-export"})
			}
		}
		if len(rule.Prefixes) > 0 {
			r.Rules.Rules = append(r.Rules.Rules, rule)
		}
	}
}

// readGroup takes a list as well, as BGPalerter does.
func readGroup(n yamlfile.Node) string {
	return strings.Join(message.Map(n.Flat(), yamlfile.Node.Prose), ", ")
}

// readRanges reads the `prefixes` of a rule of any kind.
func readRanges(m yamlfile.Mapping) []rules.Range {
	n := m.Get("prefixes")
	ranges := yamlfile.Each(n, rules.ParseRange)
	switch {
	case !m.IsMapping():
	case !n.Present():
		n.Errorf("missing; list the prefixes that this is for")
	case len(ranges) == 0:
		n.Warnf("the list is empty, so this entry has no effect")
	}
	return ranges
}

func readASes(n yamlfile.Node) rules.ASes {
	var set rules.ASes
	for _, entry := range n.Flat() {
		// ARTEMIS stores '*' as -1, and so takes both.
		if text := entry.Text(); text == "*" || text == "-1" {
			set.Any = true
		} else {
			set.Ranges = append(set.Ranges, yamlfile.Required(entry, rules.ParseASRange))
		}
	}
	return set
}

func readSkip(n yamlfile.Node) rules.Checks {
	names := []string{"hijack", "more-specific", "visibility", "path"}
	checks := []rules.Checks{rules.CheckHijack, rules.CheckMoreSpecific, rules.CheckVisibility, rules.CheckPath}
	var skip rules.Checks
	for _, entry := range n.Flat() {
		if i := slices.Index(names, strings.ToLower(entry.Text())); i >= 0 {
			skip |= checks[i]
		} else {
			entry.Unknown("check", entry.Text(), names)
		}
	}
	return skip
}

func readAnnotations(n yamlfile.Node) []rules.Annotation {
	var annotations []rules.Annotation
	seen := map[string]bool{}
	for _, entry := range n.List() {
		for _, pair := range entry.Pairs() {
			a := rules.Annotation{Label: yamlfile.Required(pair.Key, parse.Text)}
			if seen[a.Label] {
				pair.Key.Errorf("%s is listed twice; put its conditions in one list", a.Label)
			}
			seen[a.Label] = true
			for _, condition := range pair.Value.List() {
				m := condition.Mapping("in", "out")
				a.AnyOf = append(a.AnyOf, rules.CommunityMatch{
					In:  yamlfile.Each(m.Get("in"), rules.ParseCommunity),
					Out: yamlfile.Each(m.Get("out"), rules.ParseCommunity),
				})
			}
			annotations = append(annotations, a)
		}
	}
	return annotations
}

// pathKeys are a format's names for the parts of a path rule.
type pathKeys struct{ match, notMatch, minLength, maxLength, description string }

func (r *reader) readPathRules(n yamlfile.Node, keys pathKeys) []rules.PathRule {
	var list []rules.PathRule
	for _, entry := range n.Flat() {
		m := entry.Mapping(keys.match, keys.notMatch, keys.minLength, keys.maxLength, keys.description)
		rule := rules.PathRule{
			Match:       yamlfile.Optional(m.Get(keys.match), r.matcher, nil),
			NotMatch:    yamlfile.Optional(m.Get(keys.notMatch), r.matcher, nil),
			MinLength:   yamlfile.Optional(m.Get(keys.minLength), parse.CountOrZero, 0),
			MaxLength:   yamlfile.Optional(m.Get(keys.maxLength), parse.CountOrZero, 0),
			Description: m.Get(keys.description).Prose(),
		}
		if rule.Match == nil && rule.NotMatch == nil && rule.MinLength == 0 && rule.MaxLength == 0 {
			entry.Warnf("there is no condition, so every path raises an alarm")
		}
		list = append(list, rule)
	}
	return list
}

// matcher compiles each expression once, as a file may repeat one for every prefix.
// An empty one is no condition.
func (l *loader) matcher(text string) (rules.Matcher, error) {
	if matcher, known := l.matchers[text]; known || text == "" {
		return matcher, nil
	}
	matcher, err := rules.ParseMatcher(text)
	if err == nil {
		l.matchers[text] = matcher
	}
	return matcher, err
}

func (r *reader) readChecks(n yamlfile.Node) {
	m := n.Mapping("visibility_peers", "new_link_wait", "new_link_peers", "relationships", "filters", "link_prefixes", "link_peers", "link_km")
	r.readFilters(m)
	set := &r.Rules
	set.VisibilityPeers = yamlfile.Optional(m.Get("visibility_peers"), parse.CountOrZero, set.VisibilityPeers)
	set.NewLinks.Wait = yamlfile.Optional(m.Get("new_link_wait"), parse.DurationOrOff, set.NewLinks.Wait)
	set.NewLinks.MinPeers = yamlfile.Optional(m.Get("new_link_peers"), parse.Count, set.NewLinks.MinPeers)
}

// ownASes collects the watched ASes of one file.
type ownASes struct {
	list []rules.OwnAS
	seen map[ids.ASN]bool
}

// add reads an AS and its settings. A side that is named but empty allows no neighbour.
func (o *ownASes) add(number yamlfile.Node, m yamlfile.Mapping) {
	side := func(key string) *rules.ASes {
		if !m.Has(key) {
			return nil
		}
		return new(readASes(m.Get(key)))
	}
	own := rules.OwnAS{
		AS:        yamlfile.Required(number, parsePeerAS),
		Upstreams: side("upstreams"), Downstreams: side("downstreams"),
		Group: readGroup(m.Get("group")),
	}
	if o.seen[own.AS] && own.AS != 0 {
		number.Errorf("%s is listed twice", own.AS)
	}
	if o.seen == nil {
		o.seen = map[ids.ASN]bool{}
	}
	o.seen[own.AS] = true
	o.list = append(o.list, own)
}

func (c *Config) readOwnASes(n yamlfile.Node) {
	var own ownASes
	for _, entry := range n.Flat() {
		if entry.IsScalar() {
			own.add(entry, yamlfile.Mapping{})
		} else {
			m := entry.Mapping("as", "upstreams", "downstreams", "group")
			own.add(m.Get("as"), m)
		}
	}
	c.watch(own.list)
}

// watch adds watched ASes, which replace what an earlier file said of them.
func (c *Config) watch(list []rules.OwnAS) {
	replaced := map[ids.ASN]bool{}
	for _, own := range list {
		replaced[own.AS] = true
	}
	c.Rules.ASes = append(slices.DeleteFunc(c.Rules.ASes, func(own rules.OwnAS) bool { return replaced[own.AS] }), list...)
}

func (c *Config) readAutoIgnore(n yamlfile.Node) {
	for _, entry := range n.List() {
		m := entry.Mapping("prefixes", "peers", "polluted", "after")
		c.Rules.AutoIgnore = append(c.Rules.AutoIgnore, rules.AutoIgnoreRule{
			Prefixes: readRanges(m),
			AutoIgnore: rules.AutoIgnore{
				Peers:    yamlfile.Required(m.Get("peers"), parse.Count),
				Polluted: yamlfile.Required(m.Get("polluted"), parse.Count),
				After:    yamlfile.Required(m.Get("after"), parse.Duration),
			},
		})
	}
}
