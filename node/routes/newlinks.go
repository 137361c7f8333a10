package routes

import (
	"slices"
	"time"

	"outrider/internal/bgp"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
	"outrider/node/routes/links"
)

// judgeLinks is the first stage of type N, for a route that its rule allows.
func (c *Checker) judgeLinks(now time.Time, r *route, rule *rules.Rule) (outcome, finding) {
	known := func(origin ids.ASN) bool { return c.history.Knows(now, origin) }
	if c.history == nil || len(r.hops) == 0 || rule.Skip&rules.CheckHijack != 0 || !slices.ContainsFunc(r.back(0), known) {
		return legitimate, finding{}
	}
	for depth := 2; depth < len(r.hops); depth++ {
		left, _ := r.split(depth)
		for _, far := range r.back(depth) {
			for _, near := range r.back(depth - 1) {
				link := links.Link{Far: far, Near: near}
				if standing := c.history.Judge(now, link, left); far != near && !standing.Genuine() {
					f := newFinding(r, rule)
					f.fault, f.key.Type, f.link, f.standing = newLink, routeTypes[newLink], link, standing
					f.blame('N', far, depth)
					return hijacked, f
				}
			}
		}
	}
	return verified, finding{}
}

// learn adds a route to the history. A hijack teaches it nothing.
func (c *Checker) learn(at time.Time, r *route, result outcome) {
	if c.set.Filters.MaxKm > 0 && result != hijacked {
		c.survey.note(r)
	}
	switch path := r.sequence(); {
	case c.history == nil || result == hijacked:
	case result == verified && len(path) == len(r.ases):
		c.history.Verify(at, r.prefix, path)
	default:
		c.history.Observe(at, r.prefix, path)
	}
}

// secondStage decides on a new link whose wait is over.
func (c *Checker) secondStage(now time.Time, a *alarm) {
	a.waited = true
	c.review(now, a, message.Dismissed)
	switch {
	case a.ended:
	case a.doubts.decisive():
		a.waited = false
	case len(a.peers) < c.set.NewLinks.MinPeers:
		c.end(a, message.Dismissed)
	default:
		c.touch(now, a)
	}
}

// unlessProved returns the given ending, or Dismissed for a new link that has been verified since.
func (c *Checker) unlessProved(now time.Time, a *alarm, ending message.Ending) message.Ending {
	if a.fault == newLink && !a.doubts.Alone && c.history != nil && c.history.Judge(now, a.link, nil) == links.Verified {
		return message.Dismissed
	}
	return ending
}

// Loader fills a history from recorded routes, which it trusts unless the rules call them hijacks.
type Loader struct {
	// Routes counts the announcements that were added, and Hijacks those that were left out.
	Routes, Hijacks int
	// Locate, if set, has the loader record where each origin's prefixes are.
	Locate Locate

	history *links.History
	checker *Checker
	origins map[ids.ASN]bool
}

// NewLoader returns a loader that adds to history.
func NewLoader(history *links.History, set rules.Set) *Loader {
	set.Filters = rules.Filters{}
	l := &Loader{history: history, checker: New("", set, Options{}), origins: map[ids.ASN]bool{}}
	for _, rule := range set.Rules {
		for _, r := range rule.Origins.Ranges {
			if r.First == r.Last {
				l.origins[r.First] = true
			}
		}
	}
	return l
}

// Add takes any update, and ignores all but announcements.
func (l *Loader) Add(u *bgp.Update) {
	if u.Kind != bgp.Announce && u.Kind != bgp.Dumped {
		return
	}
	r := l.checker.lookup(u.Prefix)
	r.read(u.Path, u.Communities)
	result, _ := l.checker.judge(u.Time, r)
	if result == hijacked {
		l.Hijacks++
		return
	}
	l.Routes++
	if l.Locate != nil {
		l.checker.survey.note(r)
		l.checker.Unplaced().Locate(l.Locate).addTo(l.history, u.Time)
	}
	if path := r.sequence(); len(path) == len(r.ases) && (result == legitimate || l.origins[r.origin()]) {
		l.history.Verify(u.Time, r.prefix, path)
	} else {
		l.history.Observe(u.Time, r.prefix, path)
	}
}
