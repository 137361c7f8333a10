package routes

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
	"outrider/internal/topology"
	"outrider/node/routes/links"
)

// maxEndings bounds the reports of alarms that come and go between two calls of Changed.
const maxEndings = 1 << 14

type report struct {
	serial uint64
	message.RouteAlarm
}

// Changed returns the alarms that have changed since its last call, unsealed,
// in the order in which they were raised. One that was raised and cleared
// meanwhile comes twice, first raised.
func (c *Checker) Changed(now time.Time) []message.RouteAlarm {
	if c.unreviewed {
		c.reviewAll(now)
	}
	if len(c.endings) == 0 && len(c.dirty) == 0 {
		return nil
	}
	reports := c.endings
	for a := range c.dirty {
		reports = append(reports, report{a.serial, c.describe(a)})
	}
	slices.SortStableFunc(reports, func(a, b report) int { return cmp.Compare(a.serial, b.serial) })
	first := later(now, c.stamp.Add(time.Nanosecond))
	earlierReports := map[message.RouteKey]time.Duration{}
	alarms := make([]message.RouteAlarm, len(reports))
	for i, r := range reports {
		r.Time = first.Add(earlierReports[r.RouteKey])
		earlierReports[r.RouteKey]++
		alarms[i], c.stamp = r.RouteAlarm, later(c.stamp, r.Time)
		if a := c.alarms[r.RouteKey]; a != nil {
			a.dirty, a.reported, a.reportedLast = false, r.Time, a.last
		}
	}
	c.endings, c.dirty = nil, map[*alarm]struct{}{}
	return alarms
}

// Raised returns the alarms that stand, unsealed, in the order in which they were raised.
func (c *Checker) Raised() []message.RouteAlarm {
	fresh := c.stamp.Add(time.Nanosecond)
	return message.Map(c.sorted(), func(a *alarm) message.RouteAlarm {
		described := c.describe(a)
		if described.Time = a.reported; a.dirty {
			described.Time = later(fresh, a.changed)
			c.stamp = later(c.stamp, described.Time)
		}
		return described
	})
}

func (c *Checker) reportEnding(a *alarm, ending message.Ending) {
	if a.reported.IsZero() {
		if c.limit > 0 && len(c.endings) >= maxEndings {
			c.stats.Evictions++
			return
		}
		c.endings = append(c.endings, report{a.serial, c.describe(a)})
	}
	last := c.describe(a)
	last.Ending = ending
	c.endings = append(c.endings, report{a.serial, last})
}

// describe leaves Time unset.
func (c *Checker) describe(a *alarm) message.RouteAlarm {
	m := message.RouteAlarm{
		PoP: c.pop, RouteKey: a.key, Started: a.started, Last: a.last, Configured: a.configured,
		Seen: slices.Sorted(maps.Keys(a.peers)), Polluted: slices.Clone(a.polluted), Path: slices.Clone(a.firstPath),
		Confidence: a.confidence(), Validity: a.validity, Annotation: a.annotation, Reason: a.reason(),
		Description: a.description, Group: a.group, Policy: a.mitigation, AutoIgnore: a.autoIgnore,
	}
	var hearers map[ids.ASN]bool
	if a.hijack() {
		hearers = c.hearers(a.key.Prefix)
	}
	for _, as := range m.Seen {
		state := a.peers[as].presence()
		if state == gone {
			m.Withdrawn = append(m.Withdrawn, as)
		}
		if state == masked {
			m.Masked = append(m.Masked, as)
		}
		if state == masked || hearers[as] {
			m.Recovered = append(m.Recovered, as)
		}
	}
	return m
}

func (a *alarm) confidence() rules.Confidence {
	switch {
	case a.doubts.Alone || a.doubts.Kin != topology.Unrelated:
		return rules.Suspicious
	case a.fault == newLink && (a.waited || a.doubts.damning()):
		return rules.Likely
	case a.fault == newLink || a.unsure:
		return rules.Suspicious
	}
	return rules.Certain
}

func (a *alarm) reason() string {
	key := a.key
	switch key.Type {
	case message.LostVisibility:
		return fmt.Sprintf("%s was withdrawn at %d of the peers", key.Prefix, len(a.peers))
	case message.ForeignPrefix:
		return fmt.Sprintf("%s originates %s, which no rule covers", key.Subject, key.Prefix)
	case message.NewUpstream:
		return fmt.Sprintf("%s is not a listed upstream of %s", key.Hijacker, key.Subject)
	case message.NewDownstream:
		return fmt.Sprintf("%s is not a listed downstream of %s", key.Hijacker, key.Subject)
	case message.PathRule:
		return fmt.Sprintf("a path to %s matches the path rule %q", key.Prefix, key.Subject)
	default:
		if found := a.doubts.String(); found != "" {
			return a.hijackReason() + "; " + found
		}
		return a.hijackReason()
	}
}

func (a *alarm) hijackReason() string {
	what, who := a.key.Prefix.String(), a.key.Hijacker
	if a.key.Prefix != a.configured {
		what = fmt.Sprintf("%s (part of %s)", a.key.Prefix, a.configured)
	}
	var reason string
	switch {
	case a.doubts.Alone:
		reason = fmt.Sprintf("the path to %s is implausible at %s", what, who)
	case a.prefix == 'Q':
		reason = fmt.Sprintf("%s originates %s, which nobody may announce", who, what)
	case a.path == '0':
		reason = fmt.Sprintf("%s originates %s and is not an allowed origin", who, what)
	case a.path == '1':
		reason = fmt.Sprintf("%s is next to the origin of %s and is not an allowed neighbour", who, what)
	case a.path == 'P':
		reason = fmt.Sprintf("the path to %s leaves every allowed prepend sequence at %s", what, who)
	case a.path == 'N' && a.standing == links.OneSource:
		reason = fmt.Sprintf("the path to %s has a new link %s-%s at depth %d, seen both ways only through one AS", what, who, a.link.Near, a.depth)
	case a.path == 'N':
		reason = fmt.Sprintf("the path to %s has a new link %s-%s at depth %d, never seen in reverse", what, who, a.link.Near, a.depth)
	case a.key.Blamed:
		return fmt.Sprintf("%s lets %s spread despite no-export", who, what)
	default:
		return what + " is announced and is not a configured prefix"
	}
	if a.policy == 'L' {
		reason += ", and the route has spread despite no-export"
	}
	if a.unsure {
		reason += "; there is no RPKI data to accept it by"
	}
	return reason
}
