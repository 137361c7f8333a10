package node

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"outrider/internal/config"
	"outrider/internal/identity"
	"outrider/internal/message"
	"outrider/internal/rpki"
	"outrider/internal/rules"
	"outrider/node/guard"
)

// maxAdvice keeps a config of thousands of prefixes from filling the screen.
const maxAdvice = 20

// enrol returns the terms that the VRPs allow, and what the operator should know of them.
func enrol(cfg config.Config, roster identity.Roster, vrps *rpki.Set) (prefixes []message.EnrolledPrefix, advice []string) {
	federation := roster.AS
	for _, home := range cfg.Prefixes {
		terms, err := guard.Limit(vrps, message.EnrolledPrefix{Prefix: home.Prefix, Origin: cmp.Or(home.Origin, federation), Mode: home.Mode})
		switch longest := message.LongestRoutable(home.Prefix); {
		case home.Mode == message.Observe:
		case slices.ContainsFunc(roster.Pools, func(pool netip.Prefix) bool { return message.Covers(pool, home.Prefix) }): // announced as a whole
		case !cfg.Routes():
			terms.Mode = message.Observe
			advice = append(advice, fmt.Sprintf("%s is only observed: a node without upstreams or a backbone has no cure", home.Prefix))
		case vrps == nil && cfg.RTRServer != "":
		case err != nil:
			advice = append(advice, fmt.Sprintf("%s cannot be announced against a hijack: %v", home.Prefix, err))
		case terms.MaxLength < longest:
			advice = append(advice, fmt.Sprintf("%s can be split only to /%d; a ROA with maxLength %d would let it be defended in full", home.Prefix, terms.MaxLength, longest))
		}
		prefixes = append(prefixes, terms)
	}
	if vrps != nil {
		for _, rule := range cfg.RouteRules(federation).Rules {
			advice = append(advice, roaAdvice(rule, vrps)...)
		}
	} else if cfg.RTRServer == "" && slices.ContainsFunc(cfg.Rules.Rules, func(r rules.Rule) bool { return r.AcceptRPKIValid }) {
		advice = append(advice, "`accept_rpki_valid` does nothing without `rpki`")
	}
	if more := len(advice) - maxAdvice; more > 0 {
		advice = append(advice[:maxAdvice], fmt.Sprintf("there are %d more warnings of these kinds", more))
	}
	return prefixes, advice
}

func roaAdvice(rule rules.Rule, vrps *rpki.Set) (advice []string) {
	if rule.Skip == rules.AllChecks {
		return nil
	}
	scripted := slices.ContainsFunc(rule.Policy, func(c rules.Clause) bool { return c.Cure == rules.Script })
	for _, r := range rule.Prefixes {
		prefix, longest := r.Prefix, -1
		for _, origins := range rule.Origins.Ranges {
			longest = max(longest, vrps.MaxLength(prefix, origins.First))
		}
		named := len(rule.Origins.Ranges) > 0 && !slices.ContainsFunc(rule.Origins.Ranges, func(o rules.ASRange) bool { return o.First != o.Last })
		switch {
		case r.Min != prefix.Bits(): // its ROAs may be for the more-specifics
		case vrps.Validate(prefix, 0) == rpki.NotFound:
			advice = append(advice, fmt.Sprintf("%s has no ROA", prefix))
		case named && longest < prefix.Bits():
			advice = append(advice, fmt.Sprintf("%s is RPKI-invalid from its own origin", prefix))
		case named && scripted && longest == prefix.Bits() && longest < message.LongestRoutable(prefix):
			advice = append(advice, fmt.Sprintf("%s has a ROA with maxLength %d, so more-specifics from a script would be RPKI-invalid", prefix, longest))
		}
	}
	return advice
}

// RouteRules returns the rules that the node checks routes against.
func (p *Plan) RouteRules() rules.Set { return p.Config.RouteRules(p.Identity.Roster.AS) }
