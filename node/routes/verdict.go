package routes

import (
	"slices"
	"time"

	"outrider/internal/bgp"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rpki"
	"outrider/internal/rules"
	"outrider/node/routes/links"
)

// fault is a hijack's type, in ARTEMIS's letters. It is zero for an alarm that is no hijack.
type fault struct{ prefix, path, policy byte }

var (
	noFault      = fault{'E', '-', '-'}
	moreSpecific = fault{'S', '-', '-'}
	newLink      = fault{'E', 'N', '-'}
)

// routeTypes spares each update the making of a string.
var routeTypes = func() map[fault]message.RouteType {
	types := map[fault]message.RouteType{}
	for _, prefix := range []byte("ESQ") {
		for _, path := range []byte("01PN-") {
			for _, policy := range []byte("L-") {
				types[fault{prefix, path, policy}] = message.RouteType([]byte{prefix, '|', path, '|', '-', '|', policy})
			}
		}
	}
	return types
}()

// finding is one thing that is wrong with a route.
type finding struct {
	key message.RouteKey
	fault
	// depth is the distance from the origin beyond which ASes are polluted.
	depth int
	// unsure is set where RPKI data, which is missing, could clear the route.
	unsure             bool
	link               links.Link
	standing           links.Standing
	doubts             doubts
	description, group string
}

func (f *finding) blame(path byte, as ids.ASN, depth int) {
	f.path, f.key.Hijacker, f.key.Blamed, f.depth = path, as, true, depth
}

// outcome is what the hijack checks make of a route.
type outcome uint8

const (
	// unchecked is a route that no rule covers, or whose rules look away.
	unchecked outcome = iota
	legitimate
	// verified is a legitimate route whose links have been checked too.
	verified
	hijacked
)

// judge runs the hijack checks. The finding is set only for a hijack.
func (c *Checker) judge(now time.Time, r *route) (outcome, finding) {
	result, last := unchecked, finding{}
	for _, i := range r.match.rules {
		rule := &c.set.Rules[i]
		f := c.judgeByRule(now, r, rule)
		if f.fault == noFault {
			return c.judgeAllowed(now, r, rule)
		}
		if !skips(rule, f.fault, r) {
			c.weigh(now, r, rule, &f)
			result, last = hijacked, f
			last.key.Type = routeTypes[f.fault]
		}
	}
	return result, last
}

func skips(rule *rules.Rule, f fault, r *route) bool {
	switch {
	case rule.IgnoreMoreSpecifics && r.prefix != r.match.configured:
		return true
	case f == moreSpecific:
		return rule.Skip&rules.CheckMoreSpecific != 0
	case f.prefix == 'Q' && f.path == '-':
		// An empty path is the peer's own route, such as a null route for unused space.
		return true
	}
	return rule.Skip&rules.CheckHijack != 0
}

func newFinding(r *route, rule *rules.Rule) finding {
	return finding{key: message.RouteKey{Prefix: r.prefix}, description: rule.Description, group: rule.Group}
}

func (c *Checker) judgeByRule(now time.Time, r *route, rule *rules.Rule) finding {
	f := newFinding(r, rule)
	// Where the path does not show the hijacker, ARTEMIS assumes one two hops out.
	f.fault, f.depth = noFault, 2
	authorised := false
	if len(r.hops) > 0 {
		if as, wrong := r.back(0).refused(rule.Origins.Contains); !wrong {
			checkPath(&f, r, rule)
		} else if authorised = rule.AcceptRPKIValid && c.authorised(now, r); !authorised {
			f.blame('0', as, 0)
			f.unsure = rule.AcceptRPKIValid && c.vrps == nil
		}
	}
	switch {
	case rule.Origins.Empty() && !authorised:
		f.prefix = 'Q'
	case r.prefix != r.match.configured:
		f.prefix = 'S'
	}
	if rule.NoExport && len(r.hops) > 3 {
		f.policy = 'L'
		if !f.key.Blamed {
			f.blame('-', slices.Min(r.back(1)), 1)
		} else if f.path == 'P' {
			f.depth = 1
		}
	}
	return f
}

// checkPath looks for types 1 and P in a path whose origin is right.
func checkPath(f *finding, r *route, rule *rules.Rule) {
	if len(r.hops) < 2 {
		return
	}
	if as, depth := wrongNeighbor(r, rule.Neighbors); depth > 0 {
		f.blame('1', as, depth)
	} else if as, wrong := wrongPrepends(r.written, rule.Prepends); wrong {
		f.blame('P', as, 2)
	}
}

// wrongNeighbor checks the first hop as written, and then the hop after each return of a looped path to its origin.
// It returns the wrong AS and its depth, which is zero if there is none.
func wrongNeighbor(r *route, neighbors rules.ASes) (ids.ASN, int) {
	if neighbors.Empty() {
		return 0, 0
	}
	isOrigin := func(as ids.ASN) bool { return slices.Contains(r.back(0), as) }
	allowed := func(as ids.ASN) bool { return neighbors.Contains(as) || isOrigin(as) }
	for depth := range len(r.hops) - 1 {
		if depth == 0 || len(r.back(depth)) == 1 && isOrigin(r.back(depth)[0]) {
			if as, wrong := r.back(depth + 1).refused(allowed); wrong {
				return as, depth + 1
			}
		}
	}
	return 0, 0
}

// wrongPrepends blames the AS, counting from the origin, at which the run that fits longest breaks.
func wrongPrepends(written []hop, runs [][]ids.ASN) (ids.ASN, bool) {
	if len(runs) == 0 {
		return 0, false
	}
	before, longest := written[:len(written)-1], 0
	for _, run := range runs {
		if len(run) > len(before) {
			continue
		}
		n := 0
		for n < len(run) && before[len(before)-1-n].is(run[len(run)-1-n]) {
			n++
		}
		if n == len(run) {
			return 0, false
		}
		longest = max(longest, n)
	}
	return slices.Min(before[len(before)-1-longest]), true
}

// roaGrace is how long an origin stays accepted after its ROA has vanished with no other in its place.
const roaGrace = 24 * time.Hour

// authorised says whether RPKI allows the route's origin. A validator that
// loses ROAs must not turn the routes that they covered into hijacks.
func (c *Checker) authorised(now time.Time, r *route) bool {
	key := origination{r.prefix, r.origin()}
	switch c.validity(key) {
	case rpki.Valid:
		c.accepted.put(key, struct{}{})
		return true
	case rpki.Invalid:
		return false
	default:
		lost, ok := c.lapsed[key]
		return ok && now.Sub(lost) < roaGrace
	}
}

// noteLapses starts the grace of the accepted origins whose ROAs are gone, and ends that of the rest.
func (c *Checker) noteLapses(now time.Time) {
	lapsed := map[origination]time.Time{}
	for key := range c.accepted.keys() {
		if v := c.validity(key); v != rpki.Valid && v != rpki.Invalid {
			lapsed[key] = now
			if since, ok := c.lapsed[key]; ok {
				lapsed[key] = since
			}
		}
	}
	c.lapsed = lapsed
}

func (c *Checker) validity(o origination) rpki.Validity {
	if c.vrps == nil {
		return ""
	}
	return c.vrps.Validate(o.prefix, o.origin)
}

// annotate returns the label of highest priority among the present one and those that the route's communities give.
func (c *Checker) annotate(label string, r *route) string {
	has := func(community bgp.Community) bool { return slices.Contains(r.communities, community) }
	lacks := func(community bgp.Community) bool { return !has(community) }
	fits := func(m rules.CommunityMatch) bool {
		return !slices.ContainsFunc(m.In, lacks) && !slices.ContainsFunc(m.Out, has)
	}
	for _, i := range r.match.rules {
		candidates := c.set.Rules[i].Annotations
		if label != "" {
			candidates = candidates[:max(0, labelIndex(candidates, label))]
		}
		for _, candidate := range candidates {
			if slices.ContainsFunc(candidate.AnyOf, fits) {
				label = candidate.Label
				break
			}
		}
	}
	return label
}

func labelIndex(annotations []rules.Annotation, label string) int {
	return slices.IndexFunc(annotations, func(a rules.Annotation) bool { return a.Label == label })
}
