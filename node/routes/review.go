package routes

import (
	"reflect"
	"slices"
	"time"

	"outrider/internal/message"
)

// reviewAll judges every alarm again after a change to what they are judged by.
func (c *Checker) reviewAll(now time.Time) {
	c.unreviewed = false
	for _, a := range c.sorted() {
		if !a.ended {
			c.review(now, a, message.Outdated)
		}
	}
}

// review keeps the sightings that still give an alarm, ends it if no peer holds
// such a route, and hands the others to the alarms that they give now.
func (c *Checker) review(now time.Time, a *alarm, ending message.Ending) {
	if a.key.Type == message.LostVisibility {
		c.reviewLoss(now, a)
		return
	}
	if c.frozen(a) {
		return
	}
	var kept, strays []*sighting
	for _, s := range a.sightings {
		if _, f := c.rejudge(now, s); f != nil && f.key == a.key {
			kept = append(kept, s)
		} else {
			strays = append(strays, s)
		}
	}
	if slices.ContainsFunc(kept, func(s *sighting) bool { return s.presence != gone }) {
		c.drop(now, a, strays)
		a.sightings = kept
		c.renew(now, a)
		c.schedule(now, a)
	} else {
		c.end(a, c.unlessProved(now, a, ending))
	}
	// Routes that are gone join an alarm but raise none, so they go last.
	slices.SortStableFunc(strays, func(a, b *sighting) int { return int(a.presence) - int(b.presence) })
	for _, s := range strays {
		c.rehome(now, s)
	}
	c.settle(now)
}

// rejudge returns a sighting's route, and what is now wrong with it in the way that its alarm is about, if anything.
func (c *Checker) rejudge(now time.Time, s *sighting) (*route, *finding) {
	r := c.lookup(s.prefix)
	r.read(s.path, s.communities)
	result, hijack := c.judge(now, r)
	if c.excused(now, s, r) {
		return r, nil
	}
	if s.alarm.hijack() {
		if result == hijacked {
			return r, &hijack
		}
		if result == verified {
			c.learn(earlier(s.at, now), r, result)
		}
		return r, nil
	}
	findings := c.otherFindings(r)
	if i := slices.IndexFunc(findings, func(f finding) bool { return f.key == s.alarm.key }); i >= 0 {
		return r, &findings[i]
	}
	return r, nil
}

func (c *Checker) drop(now time.Time, a *alarm, strays []*sighting) {
	for _, s := range strays {
		c.unshelve(s)
		delete(a.bySource, s.source)
		peer := a.peers[s.peer.AS]
		peer[s.presence]--
		c.setTally(now, a, s.peer.AS, peer)
	}
}

func (c *Checker) rehome(now time.Time, s *sighting) {
	r, f := c.rejudge(now, s)
	if f == nil {
		return
	}
	a := c.alarms[f.key]
	if a == nil && s.presence != gone {
		a = c.raise(now, r, f)
	}
	if a != nil && c.record(now, a, r, f, s.evidence) {
		c.aggravate(now, a, r, f)
		c.schedule(now, a)
	}
}

// renew brings up to date what an alarm takes from the rules and the ROAs.
func (c *Checker) renew(now time.Time, a *alarm) {
	r, f := c.rejudge(now, c.gravest(now, a))
	if f == nil {
		return
	}
	c.restate(now, a, r, f)
	if !a.hijack() {
		return
	}
	label := a.annotation
	if !slices.ContainsFunc(r.match.rules, func(i int) bool { return labelIndex(c.set.Rules[i].Annotations, label) >= 0 }) {
		label = ""
	}
	for _, s := range a.sightings {
		r.communities = s.communities
		label = c.annotate(label, r)
	}
	if label != a.annotation {
		a.annotation = label
		c.touch(now, a)
	}
}

// frozen is an alarm that was restored before the relationships that it rests on.
func (c *Checker) frozen(a *alarm) bool { return c.awaitsGraph() && a.doubts.fromRelationships() }

// gravest returns the first of the sightings against which the filters have most.
func (c *Checker) gravest(now time.Time, a *alarm) *sighting {
	gravest, most := a.sightings[0], -1
	if !c.filtering() {
		return gravest
	}
	for _, s := range a.sightings {
		if _, f := c.rejudge(now, s); f != nil && f.doubts.gravity() > most {
			gravest, most = s, f.doubts.gravity()
		}
	}
	return gravest
}

// aggravate lets a route speak for its alarm if the filters have more against it than against the earlier ones.
func (c *Checker) aggravate(now time.Time, a *alarm, r *route, f *finding) {
	if f.doubts.gravity() > a.doubts.gravity() && !c.frozen(a) {
		c.restate(now, a, r, f)
		c.urgent = true
	}
}

func (c *Checker) restate(now time.Time, a *alarm, r *route, f *finding) {
	terms := c.termsOf(a, r)
	if *f != a.finding || !reflect.DeepEqual(terms, a.terms) {
		c.touch(now, a)
	}
	c.census(a, -1)
	a.finding, a.terms, a.block = *f, terms, r.match.block
	c.census(a, +1)
}
