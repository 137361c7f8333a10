package routes

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rpki"
	"outrider/internal/rules"
)

// maxPathShown is how much of a path's origin end an alarm carries.
const maxPathShown = 64

// alarm is one raised alarm.
type alarm struct {
	// finding is that of the first route, or of a later one against which the filters have more.
	finding
	terms
	// serial orders alarms as they were raised.
	serial     uint64
	block      netip.Prefix
	origin     ids.ASN
	firstPath  []ids.ASN
	annotation string
	polluted   []ids.ASN

	sightings []*sighting
	bySource  map[source]*sighting
	peers     map[ids.ASN]tally
	// count is the number of peers by presence.
	count [gone + 1]int

	// These are the updates' times.
	started, last, reportedLast time.Time
	// These are by the PoP's clock. Reported is zero until Changed has returned the alarm.
	raised, heard, changed, reported time.Time
	// waited says that the second stage has passed.
	waited       bool
	dirty, ended bool
}

// terms are the parts of an alarm that follow from the rules and the ROAs.
type terms struct {
	configured netip.Prefix
	validity   rpki.Validity
	mitigation rules.Policy
	autoIgnore rules.AutoIgnore
}

func (f *finding) hijack() bool { return f.fault != fault{} }

// certain is a hijack that contradicts the config.
func (f *finding) certain() bool { return f.hijack() && f.fault != newLink }

// pollute adds the ASes that took the route from beyond a depth, and says whether any is new.
func (a *alarm) pollute(r *route, depth int) (grew bool) {
	beyond, rest := r.split(depth)
	for _, as := range beyond {
		i, known := slices.BinarySearch(a.polluted, as)
		if !known && len(a.polluted) < message.MaxPolluted && !slices.Contains(rest, as) {
			a.polluted, grew = slices.Insert(a.polluted, i, as), true
		}
	}
	return grew
}

// ledger holds the raised alarms and what has yet to be reported of them.
type ledger struct {
	limit   int
	alarms  map[message.RouteKey]*alarm
	shelves map[shelf]*sighting
	// certain counts the certain hijacks of each block, and lesser all other alarms.
	certain map[netip.Prefix]int
	lesser  int
	weight  int
	serial  uint64

	// unsettled are the alarms whose peers have changed in this call.
	unsettled []*alarm
	dirty     map[*alarm]struct{}
	endings   []report
	// stamp is the latest Time in any report.
	stamp              time.Time
	urgent, unreviewed bool
}

func newLedger(limit int) ledger {
	return ledger{
		limit: limit, alarms: map[message.RouteKey]*alarm{}, shelves: map[shelf]*sighting{},
		certain: map[netip.Prefix]int{}, dirty: map[*alarm]struct{}{},
	}
}

func (l *ledger) sorted() []*alarm {
	return slices.SortedFunc(maps.Values(l.alarms), func(a, b *alarm) int { return cmp.Compare(a.serial, b.serial) })
}

func (l *ledger) touch(now time.Time, a *alarm) {
	if a.changed = now; !a.dirty {
		a.dirty, l.dirty[a] = true, struct{}{}
	}
}

func (l *ledger) census(a *alarm, change int) {
	if !a.certain() {
		l.lesser += change
	} else if l.certain[a.block] += change; l.certain[a.block] == 0 {
		delete(l.certain, a.block)
	}
}

// raise returns a new alarm with no sightings, or nil at the limit.
func (c *Checker) raise(now time.Time, r *route, f *finding) *alarm {
	if c.limit > 0 && len(c.alarms) >= c.limit && !c.makeRoom(f, r.match.block) {
		c.stats.TurnedAway++
		return nil
	}
	c.serial++
	a := &alarm{
		serial: c.serial, origin: r.origin(), raised: now, heard: now,
		bySource: map[source]*sighting{}, peers: map[ids.ASN]tally{},
	}
	a.finding, a.block = *f, r.match.block
	for _, h := range r.written {
		a.firstPath = append(a.firstPath, h...)
	}
	a.firstPath = slices.Clone(a.firstPath[max(0, len(a.firstPath)-maxPathShown):])
	a.terms = c.termsOf(a, r)
	c.alarms[f.key], c.urgent = a, true
	c.census(a, +1)
	c.touch(now, a)
	return a
}

func (c *Checker) termsOf(a *alarm, r *route) terms {
	if !a.key.Prefix.IsValid() {
		return terms{}
	}
	t := terms{configured: r.match.configured, mitigation: c.Policy(a.key), autoIgnore: c.autoIgnore(a.key)}
	if len(a.firstPath) > 0 {
		t.validity = c.validity(origination{a.key.Prefix, a.origin})
	}
	return t
}

// makeRoom lets no flood hide a certain hijack. It ends the newest lesser alarm
// or, for a block with no alarm yet, the newest of the block that has most.
func (c *Checker) makeRoom(f *finding, block netip.Prefix) bool {
	if !f.certain() || c.lesser == 0 && (c.certain[block] > 0 || len(c.certain) == len(c.alarms)) {
		return false
	}
	crowd := func(a *alarm) int {
		if a.certain() {
			return c.certain[a.block]
		}
		return len(c.alarms) + 1
	}
	var victim *alarm
	for _, a := range c.alarms {
		if victim == nil || cmp.Or(cmp.Compare(crowd(a), crowd(victim)), cmp.Compare(a.serial, victim.serial)) > 0 {
			victim = a
		}
	}
	c.stats.Evictions++
	c.end(victim, message.Expired)
	return true
}

// settle ends the alarms that enough peers have left.
func (c *Checker) settle(now time.Time) {
	for _, a := range c.unsettled {
		if !a.ended && c.over(a) {
			c.end(a, c.unlessProved(now, a, message.Withdrawn))
		}
	}
	clear(c.unsettled)
	c.unsettled = c.unsettled[:0]
}

func (c *Checker) over(a *alarm) bool {
	if a.key.Type == message.LostVisibility {
		return a.count[held] < c.set.VisibilityPeers
	}
	// This is round(0.8 n), which never falls on a half.
	enough := (8*(a.count[held]+a.count[gone]) + 5) / 10
	return a.count[gone] >= max(1, enough)
}

func (c *Checker) end(a *alarm, ending message.Ending) {
	c.reportEnding(a, ending)
	for _, s := range a.sightings {
		c.unshelve(s)
	}
	delete(c.alarms, a.key)
	delete(c.dirty, a)
	c.census(a, -1)
	a.ended, c.urgent = true, true
}
