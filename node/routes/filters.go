package routes

import (
	"fmt"
	"strings"
	"time"

	"outrider/internal/ids"
	"outrider/internal/rules"
	"outrider/internal/topology"
	"outrider/node/routes/links"
)

// doubts are what Hu and Mao's filters find in a route. All but Kin and Owner are about one link.
type doubts struct {
	Far  ids.ASN `json:"far,omitempty"`
	Near ids.ASN `json:"near,omitempty"`
	// Rare says that Prefixes or Peers are too few.
	Rare     bool `json:"rare,omitempty"`
	Prefixes int  `json:"prefixes,omitempty"`
	Peers    int  `json:"peers,omitempty"`
	// Km is set where the two ASes are too far apart, Valley where the link is part of one.
	Km     int    `json:"km,omitempty"`
	Valley valley `json:"valley,omitzero"`
	// Alone says that nothing else is wrong with the route.
	Alone bool `json:"alone,omitempty"`
	// Kin is what the origin of a more-specific is to its Owner.
	Kin   topology.Relation `json:"kin,omitempty"`
	Owner ids.ASN           `json:"owner,omitempty"`
}

// failed counts the constraints that the link fails.
func (d doubts) failed() (n int) {
	for _, fails := range [...]bool{d.Rare, d.Km > 0, d.Valley.Last > 0} {
		if fails {
			n++
		}
	}
	return n
}

// damning asks for two constraints, since ordinary routes fail each single one.
func (d doubts) damning() bool { return d.failed() >= 2 }

// decisive doubts set a type N alarm's confidence in place of the second stage.
func (d doubts) decisive() bool { return d.Alone || d.damning() }

// gravity orders the findings that share an alarm. The gravest speaks for it.
func (d doubts) gravity() int {
	const constraints = 3
	switch {
	case d.Kin != topology.Unrelated:
		return 0
	case d.Alone:
		return d.failed()
	}
	return 1 + constraints + d.failed()
}

func (d doubts) fromRelationships() bool { return d.Kin != topology.Unrelated || d.Valley.Last > 0 }

func (d doubts) String() string {
	if d.Kin != topology.Unrelated {
		return fmt.Sprintf("it is a %s of %s, so this may be agreed", d.Kin, d.Owner)
	}
	var found []string
	if d.Rare && d.Peers == 0 {
		found = append(found, fmt.Sprintf("no route has used the link %s-%s before", d.Far, d.Near))
	} else if d.Rare {
		count := func(n int) string {
			if n == rules.MaxLinkUses {
				return fmt.Sprint(n, " or more")
			}
			return fmt.Sprint(n)
		}
		found = append(found, fmt.Sprintf("the link %s-%s is rare (prefixes: %s, peers: %s)", d.Far, d.Near, count(d.Prefixes), count(d.Peers)))
	}
	if d.Km > 0 {
		found = append(found, fmt.Sprintf("%s and %s are at least %d km apart", d.Far, d.Near, d.Km))
	}
	if v := d.Valley; v.Last > 0 {
		came := fmt.Sprintf("%s, which has no provider,", v.From)
		if v.Came != topology.Unrelated {
			came = fmt.Sprintf("the %s %s", v.Came, v.From)
		}
		found = append(found, fmt.Sprintf("%s passes a route from %s on to its provider %s", v.By, came, v.To))
	}
	return strings.Join(found, "; ")
}

// Filters returns the filters of the present rules.
func (c *Checker) Filters() rules.Filters { return c.set.Filters }

// SetRelationships gives the filters their graph, or nil if it cannot be had, and judges the raised alarms again.
func (c *Checker) SetRelationships(now time.Time, graph *topology.Graph) {
	c.graph, c.graphCame = graph, true
	c.reviewAll(now)
}

// Relationships returns the graph that was set, or nil.
func (c *Checker) Relationships() *topology.Graph { return c.graph }

// awaitsGraph is true while the file is first read. What rests on it must then be left as it was saved.
func (c *Checker) awaitsGraph() bool { return c.set.Filters.Relationships != "" && !c.graphCame }

func (c *Checker) filtering() bool { return c.set.Filters != rules.Filters{} }

func (c *Checker) valleyIn(r *route) valley {
	if c.graph == nil || !c.set.Filters.Valleys {
		return valley{}
	}
	return findValley(c.graph, r)
}

// countsUses says whether a link's absence from the history means anything.
func (c *Checker) countsUses(now time.Time, origin ids.ASN) bool {
	return c.set.Filters.MinPeers > 0 && c.history != nil && c.history.Knows(now, origin)
}

// doubt puts a link, whose far end is at a depth, to the three constraints.
func (c *Checker) doubt(now time.Time, r *route, link links.Link, depth int, v valley) doubts {
	d, limits := doubts{Far: link.Far, Near: link.Near}, c.set.Filters
	if c.countsUses(now, r.origin()) {
		if prefixes, peers := c.history.Popularity(now, link); prefixes < limits.MinPrefixes || peers < limits.MinPeers {
			d.Rare, d.Prefixes, d.Peers = true, prefixes, peers
		}
	}
	if limits.MaxKm > 0 {
		d.Km = c.sites().Beyond(now, link, limits.MaxKm)
	}
	if v.First <= depth && depth <= v.Last {
		d.Valley = v
	}
	if d.failed() == 0 {
		return doubts{}
	}
	return d
}

// worstLink returns the doubts of the link that fails most, and its depth. It passes over
// the links that the rule lists, and those that have carried our routes before.
func (c *Checker) worstLink(now time.Time, r *route, rule *rules.Rule) (worst doubts, at int) {
	v := c.valleyIn(r)
	rank := func(d doubts) int {
		if d.Valley.deep() {
			return 2*d.failed() + 1
		}
		return 2 * d.failed()
	}
	for depth := 1; depth < len(r.hops); depth++ {
		far, near := r.back(depth), r.back(depth-1)
		link := links.Link{Far: far[0], Near: near[0]}
		switch {
		case len(far) > 1 || len(near) > 1:
		case depth == 1 && !rule.Neighbors.Any && rule.Neighbors.Contains(link.Far):
		case c.history != nil && c.history.Judge(now, link, nil) == links.Verified:
		default:
			if d := c.doubt(now, r, link, depth, v); rank(d) > rank(worst) {
				worst, at = d, depth
			}
		}
	}
	return worst, at
}

// judgeAllowed checks the links of a route that its rule allows.
func (c *Checker) judgeAllowed(now time.Time, r *route, rule *rules.Rule) (outcome, finding) {
	result, f := c.judgeLinks(now, r, rule)
	if !c.filtering() || rule.Skip&rules.CheckHijack != 0 {
		return result, f
	}
	if result == hijacked {
		f.doubts = c.doubt(now, r, f.link, f.depth, c.valleyIn(r))
		return result, f
	}
	d, depth := c.worstLink(now, r, rule)
	if !d.damning() && !d.Valley.deep() {
		if c.awaitsGraph() { // a link that is verified now would never be looked at again
			result = legitimate
		}
		return result, f
	}
	f = newFinding(r, rule)
	f.fault, f.key.Type, f.link, f.doubts = newLink, routeTypes[newLink], links.Link{Far: d.Far, Near: d.Near}, d
	f.doubts.Alone = true
	if v := d.Valley; v.Last > 0 {
		f.blame('N', v.By, v.Last-1)
	} else {
		f.blame('N', d.Far, depth)
	}
	return hijacked, f
}

// weigh adds the filters' view to a route that contradicts its rule.
func (c *Checker) weigh(now time.Time, r *route, rule *rules.Rule, f *finding) {
	switch {
	case !c.filtering():
	case f.path != '0':
		f.doubts, _ = c.worstLink(now, r, rule)
	case f.fault == fault{'S', '0', '-'} && c.set.Filters.CustomerProvider && c.graph != nil && !r.aggregated:
		if owner, kin := kinOf(c.graph, r.origin(), rule.Origins); kin != topology.Unrelated && !c.forgedOrigin(now, r, owner) {
			f.doubts = doubts{Kin: kin, Owner: owner}
		}
	}
}

// forgedOrigin keeps a hijacker from hiding behind the owner's provider: the
// link to that origin is then one that neither the graph nor the history has.
func (c *Checker) forgedOrigin(now time.Time, r *route, owner ids.ASN) bool {
	if len(r.hops) < 2 {
		return false
	}
	_, forged := r.back(1).refused(func(as ids.ASN) bool {
		if c.graph.Relation(as, r.origin()) != topology.Unrelated {
			return true
		}
		if !c.countsUses(now, owner) {
			_, listed := c.graph.Node(as)
			return !listed
		}
		_, peers := c.history.Popularity(now, links.Link{Far: as, Near: r.origin()})
		return peers > 0
	})
	return forged
}
