package config

import (
	"cmp"
	"net/netip"
	"slices"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
)

// RouteRules returns Rules, with one more for each home prefix that has a known origin and that no rule covers.
func (c Config) RouteRules(federation ids.ASN) rules.Set {
	set := c.Rules
	set.Rules = slices.Clone(set.Rules)
	for _, home := range c.Prefixes {
		set.Rules = append(set.Rules, implied(c.Rules, home.Prefix, cmp.Or(home.Origin, federation))...)
	}
	return set
}

// WithImpliedRule returns the set with a rule for a prefix from its origin, unless one covers it.
func WithImpliedRule(set rules.Set, prefix netip.Prefix, origin ids.ASN) rules.Set {
	set.Rules = slices.Concat(set.Rules, implied(set, prefix, origin))
	return set
}

func implied(set rules.Set, prefix netip.Prefix, origin ids.ASN) []rules.Rule {
	if origin == 0 || covered(set, prefix) {
		return nil
	}
	return []rules.Rule{{Prefixes: []rules.Range{rules.Exactly(prefix)}, Origins: rules.ASes{Ranges: []rules.ASRange{{First: origin, Last: origin}}}}}
}

func covered(set rules.Set, prefix netip.Prefix) bool {
	return slices.ContainsFunc(set.Rules, func(rule rules.Rule) bool {
		return slices.ContainsFunc(rule.Prefixes, func(r rules.Range) bool { return r.Min <= prefix.Bits() && message.Covers(r.Prefix, prefix) })
	})
}
