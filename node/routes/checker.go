// Package routes checks BGP updates against the rules and keeps the alarms that they raise.
// It does no I/O and reads no clock: now is the PoP's clock, or in a replay the update's time.
package routes

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/bgp"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rpki"
	"outrider/internal/rules"
	"outrider/internal/topology"
	"outrider/node/routes/links"
)

const (
	// expiry ends an alarm that no update has touched.
	expiry = 30 * 24 * time.Hour
	// refresh is the least time between two reports that differ only in Last.
	refresh = 5 * time.Minute
	// sweepEvery is how often lapsed records are freed.
	sweepEvery = time.Hour

	maxAccepted = 1 << 16
)

// Options are a Checker's settings beside its rules.
type Options struct {
	// MaxAlarms is how many alarms may be raised at once; zero is no limit.
	MaxAlarms int
	// History turns type N on. The Checker adds to it.
	History *links.History
}

// Stats counts a Checker's work.
type Stats struct {
	Updates uint64
	// Stale updates were older than their peer's latest for the prefix.
	Stale uint64
	// TurnedAway counts the bad updates that raised no alarm because of MaxAlarms.
	TurnedAway uint64
	// Evictions counts the alarms and the records of peers that were dropped, or not kept, for lack of room.
	Evictions uint64
	// Raised is the number of alarms now.
	Raised int
}

// view is one router's view of one prefix.
type view struct {
	prefix netip.Prefix
	peer   bgp.Peer
}

// source is one route in a view, of which ADD-PATH allows several.
type source struct {
	view
	pathID uint32
}

type origination struct {
	prefix netip.Prefix
	origin ids.ASN
}

// Checker judges updates. It is not safe for concurrent use.
type Checker struct {
	pop            ids.PoP
	set            rules.Set
	table, ignored *table
	ownASes        map[ids.ASN]ownAS
	history        *links.History
	vrps           *rpki.Set

	// These serve the route filters.
	graph        *topology.Graph
	graphCame    bool
	survey       survey
	unsavedSites *links.History

	ledger
	// latest is the time of the newest message in each view that matters.
	latest viewTimes
	// accepted are the origins that only RPKI allowed, and lapsed says when such a ROA vanished.
	accepted recent[origination, struct{}]
	lapsed   map[origination]time.Time
	cures    map[netip.Prefix]*cure
	losses   losses
	// due is no later than the next time at which Tick has work.
	due, swept time.Time
	stats      Stats

	// These are reused from one update to the next.
	route         route
	findings      []finding
	rules         []int
	pathRuleNames []string
}

// New returns a Checker with no alarms. It keeps set, which must not change afterwards.
func New(pop ids.PoP, set rules.Set, o Options) *Checker {
	c := &Checker{
		pop: pop, history: o.History, ledger: newLedger(o.MaxAlarms), cures: map[netip.Prefix]*cure{},
		losses: losses{byPrefix: map[netip.Prefix]map[bgp.Peer]*loss{}},
		latest: newViewTimes(), accepted: newRecent[origination, struct{}](maxAccepted), unsavedSites: links.New(),
	}
	c.compile(set)
	return c
}

func (c *Checker) compile(set rules.Set) {
	c.set = set
	c.table = newTable(message.Map(set.Rules, func(r rules.Rule) []rules.Range { return r.Prefixes }))
	c.ignored = newTable(message.Map(set.AutoIgnore, func(r rules.AutoIgnoreRule) []rules.Range { return r.Prefixes }))
	c.ownASes = indexOwnASes(set.ASes)
}

// Interest says what a feed must deliver.
func (c *Checker) Interest() bgp.Interest {
	return bgp.Interest{Prefixes: slices.Clone(c.table.roots), ASes: slices.Sorted(maps.Keys(c.ownASes))}
}

// Wants says whether an update for a prefix can matter.
func (c *Checker) Wants(prefix netip.Prefix) bool {
	return c.learnsFromAll() || !prefix.IsValid() || len(c.rulesFor(c.table, prefix)) > 0
}

// rulesFor returns indexes that hold until its next call.
func (c *Checker) rulesFor(t *table, prefix netip.Prefix) []int {
	c.rules = t.lookup(prefix, c.rules).rules
	return c.rules
}

// lookup starts the reused route afresh, with an empty path.
func (c *Checker) lookup(prefix netip.Prefix) *route {
	r := &c.route
	r.prefix, r.match = prefix, c.table.lookup(prefix, r.match.rules)
	r.read(nil, nil)
	return r
}

// Policy returns the policy of the first rule for a hijack's prefix that has one, as in ARTEMIS. Other alarms have none.
func (c *Checker) Policy(key message.RouteKey) rules.Policy {
	if !key.Type.IsHijack() {
		return nil
	}
	for _, i := range c.rulesFor(c.table, key.Prefix) {
		if policy := c.set.Rules[i].Policy; policy != nil {
			return policy
		}
	}
	return nil
}

func (c *Checker) autoIgnore(key message.RouteKey) rules.AutoIgnore {
	if found := c.rulesFor(c.ignored, key.Prefix); len(found) > 0 && key.Type.IsHijack() {
		return c.set.AutoIgnore[found[len(found)-1]].AutoIgnore
	}
	return rules.AutoIgnore{}
}

// SetRules replaces the rules and judges the raised alarms again.
func (c *Checker) SetRules(now time.Time, set rules.Set) {
	c.compile(set)
	c.reviewAll(now)
}

// SetVRPs replaces the RPKI data, which may be nil, and judges the raised alarms again.
func (c *Checker) SetVRPs(now time.Time, vrps *rpki.Set) {
	c.vrps = vrps
	c.noteLapses(now)
	c.reviewAll(now)
}

// SetHistory replaces the link history; nil turns type N off. The next Tick
// judges the raised alarms again, so call it after a Merge as well.
func (c *Checker) SetHistory(history *links.History) {
	c.history, c.unreviewed, c.due = history, true, time.Time{}
	if history != nil {
		history.Merge(c.unsavedSites)
		c.unsavedSites = links.New()
	}
}

// Tick does what has fallen due: the second stage of type N, expiry, and the reports of repeats that were put off.
func (c *Checker) Tick(now time.Time) {
	if now.Before(c.due) {
		return
	}
	if c.unreviewed {
		c.reviewAll(now)
	}
	if now.Sub(c.swept) >= sweepEvery {
		c.swept = now
		c.losses.sweep(now)
		c.sites().Expire(now)
		clear(c.survey.seen) // so that sites that are still in use do not expire
	}
	c.due = c.swept.Add(sweepEvery)
	c.forgetCures(now)
	for _, a := range c.sorted() {
		switch {
		case a.ended:
		case now.Sub(a.heard) >= expiry:
			c.end(a, message.Expired)
		case c.waiting(a) && now.Sub(a.raised) >= c.set.NewLinks.Wait:
			c.secondStage(now, a)
		}
		if !a.ended {
			c.schedule(now, a)
		}
	}
}

func (c *Checker) waiting(a *alarm) bool {
	return a.fault == newLink && !a.doubts.decisive() && !a.waited && c.set.NewLinks.Wait > 0
}

// schedule makes sure that Tick comes back for an alarm, and reports a newer Last if it is time.
func (c *Checker) schedule(now time.Time, a *alarm) {
	c.dueBy(a.heard.Add(expiry))
	if c.waiting(a) {
		c.dueBy(a.raised.Add(c.set.NewLinks.Wait))
	}
	if !a.dirty && a.last.After(a.reportedLast) {
		if next := a.reported.Add(refresh); now.Before(next) {
			// Whole minutes let one pass of Tick serve many alarms.
			c.dueBy(next.Truncate(time.Minute).Add(time.Minute))
		} else {
			c.touch(now, a)
		}
	}
}

func (c *Checker) dueBy(t time.Time) {
	if t.Before(c.due) {
		c.due = t
	}
}

// Stats returns the counts so far.
func (c *Checker) Stats() Stats {
	s := c.stats
	s.Evictions += c.latest.byHash.forgotten + c.accepted.forgotten
	s.Raised = len(c.alarms)
	return s
}
