package routes

import (
	"net/netip"
	"slices"
	"time"

	"outrider/internal/bgp"
	"outrider/internal/message"
)

// maxLead is how far ahead of the PoP's clock an update's time is believed.
// One from the far future would make all that follow it stale.
const maxLead = 24 * time.Hour

// Observe judges an update, and says whether it raised or cleared an alarm. It keeps none of u.
func (c *Checker) Observe(now time.Time, u *bgp.Update) (urgent bool) {
	c.stats.Updates++
	c.urgent = false
	if u.Kind == bgp.Flush {
		c.flush(now, u)
		c.settle(now)
		return c.urgent
	}
	r := c.lookup(u.Prefix)
	if !u.Prefix.IsValid() || len(r.match.rules) == 0 && !c.learnsFromAll() {
		return false
	}
	from, at := source{view{u.Prefix, u.Peer}, u.PathID}, u.Time
	if at.Sub(now) > maxLead {
		at = now
	}
	// The time for a prefix that is not ours is kept only once it has an alarm.
	if covered := len(r.match.rules) > 0; covered && !c.latest.advance(from.view, at) || !covered && c.latest.stale(from.view, at) {
		c.stats.Stale++
		return false
	}
	if u.Kind == bgp.Withdraw {
		c.withdraw(now, at, from, r)
	} else {
		r.read(u.Path, u.Communities)
		c.announce(now, at, from, r)
	}
	c.settle(now)
	return c.urgent
}

func (c *Checker) withdraw(now, at time.Time, from source, r *route) {
	c.hearCure(now, at, from, false)
	c.retract(now, at, from, gone)
	c.retractOthers(now, at, from, nil)
	c.lose(now, at, from, r)
}

func (c *Checker) announce(now, at time.Time, from source, r *route) {
	c.regain(now, at, from, r)
	result, hijack := c.judge(now, r)
	ours := c.ours(now, from.peer, r, hijack)
	c.hearCure(now, at, from, ours)
	if ours {
		c.retract(now, at, from, masked)
		c.retractOthers(now, at, from, nil)
		return
	}
	c.learn(earlier(at, now), r, result)
	findings := c.otherFindings(r)
	c.retractOthers(now, at, from, findings)
	switch result {
	case hijacked:
		// As in ARTEMIS, a hijack does not withdraw the one that it replaces.
		c.sight(now, at, from, r, &hijack)
	case legitimate, verified:
		c.retractWhole(now, at, from)
		fallthrough
	default:
		c.retract(now, at, from, gone)
	}
	for i := range findings {
		c.sight(now, at, from, r, &findings[i])
	}
}

// sight records that a peer has a bad route, and raises the alarm if it is the first.
func (c *Checker) sight(now, at time.Time, from source, r *route, f *finding) {
	a := c.alarms[f.key]
	if a == nil {
		if a = c.raise(now, r, f); a == nil {
			return
		}
	}
	if c.record(now, a, r, f, evidence{source: from, first: at, at: at}) {
		a.heard = now
		c.aggravate(now, a, r, f)
		c.schedule(now, a)
	}
}

// retract marks a route as gone or masked in the hijack alarms.
func (c *Checker) retract(now, at time.Time, from source, to presence) {
	for s := range c.sightingsOf(from.view, true) {
		if s.pathID == from.pathID {
			c.move(now, at, s, to)
		}
	}
}

// retractWhole counts a legitimate half as the withdrawal of the prefix that it splits.
func (c *Checker) retractWhole(now, at time.Time, half source) {
	if half.prefix.Bits() == 0 {
		return
	}
	for s := range c.sightingsOf(view{parent(half.prefix), half.peer}, true) {
		c.move(now, at, s, gone)
	}
}

// retractOthers ends a route's part in the alarms that are no hijack, but for those that it still gives.
func (c *Checker) retractOthers(now, at time.Time, from source, still []finding) {
	for s := range c.sightingsOf(from.view, false) {
		gives := func(f finding) bool { return f.key == s.alarm.key }
		if s.alarm.key.Type != message.LostVisibility && s.pathID == from.pathID && !slices.ContainsFunc(still, gives) {
			c.move(now, at, s, gone)
		}
	}
}

// flush withdraws a peer's old routes. It leaves the views' times alone, since
// a router may send its table again with the times at which it first had each route.
func (c *Checker) flush(now time.Time, u *bgp.Update) {
	flushed := func(from source, at time.Time) bool {
		return from.peer == u.Peer && (u.Since.IsZero() || at.Before(u.Since))
	}
	for _, a := range c.alarms {
		if a.key.Type == message.LostVisibility || a.peers[u.Peer.AS].total() == 0 {
			continue
		}
		for _, s := range a.sightings {
			if s.presence != gone && flushed(s.source, s.at) {
				c.setPresence(now, s, gone)
				a.heard, a.last = now, later(a.last, earlier(u.Time, now))
			}
		}
	}
	for _, cure := range c.cures {
		for from, at := range cure.hearers {
			if flushed(from, at) {
				c.hearCure(now, at, from, false)
			}
		}
	}
	c.losses.forget(u.Peer)
}

func parent(p netip.Prefix) netip.Prefix { return netip.PrefixFrom(p.Addr(), p.Bits()-1).Masked() }

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
