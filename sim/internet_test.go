package sim

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
	"outrider/sbas"
)

const (
	usual      = 30 * time.Millisecond
	detour     = 80 * time.Millisecond
	attackerAS = 64666
)

var remotes = []netip.Prefix{
	netip.MustParsePrefix("198.19.1.0/24"), netip.MustParsePrefix("198.19.2.0/24"), netip.MustParsePrefix("198.19.3.0/24"),
}

type kind string

const (
	// outbound diverts one PoP's way to a remote prefix, and inbound all ways to its home prefix.
	outbound kind = "outbound attack"
	inbound  kind = "inbound attack"
	// The quiet ones add no delay, so only probes find them.
	quietOutbound kind = "quiet outbound attack"
	quietInbound  kind = "quiet inbound attack"
	// hijack shows only in the feeds.
	hijack kind = "route hijack"
	// harmless slows all of a PoP's paths.
	harmless kind = "harmless change"
)

type attack struct {
	kind   kind
	victim *pop
	prefix netip.Prefix
	began  time.Duration
	// seenBy are the PoPs whose feeds or upstreams show its route.
	seenBy []*pop
	// waited is how long it has been owed a cure without a break.
	waited time.Duration
}

func (a *attack) String() string {
	return fmt.Sprintf("%s on %s at %s", a.kind, a.prefix, a.victim.name)
}

// anyAttack picks one that the PoPs have a detector for, or else one of the others.
func (w *world) anyAttack(others ...kind) kind {
	kinds := append([]kind{outbound, inbound, hijack}, others...)
	if w.probed != nil {
		kinds = append(kinds, quietOutbound, quietInbound)
	}
	return pick(w, kinds...)
}

func (w *world) attack(k kind, victim *pop) *attack {
	a := &attack{kind: k, victim: victim, prefix: victim.home(), began: w.elapsed}
	switch k {
	case outbound, quietOutbound:
		a.prefix = pick(w, remotes...)
	case hijack:
		a.prefix = victim.hijackable()
	default:
	}
	for _, p := range w.pops {
		if (k == hijack || k == quietInbound) && w.chance(0.6) || k == inbound && w.chance(0.3) {
			a.seenBy = append(a.seenBy, p)
		}
	}
	if !w.suffers(victim, k, a.prefix) {
		w.attacks = append(w.attacks, a)
		w.log("net", "begin: %s", a)
	}
	return a
}

func (w *world) stop(a *attack) {
	if i := slices.Index(w.attacks, a); i >= 0 {
		w.attacks = slices.Delete(w.attacks, i, i+1)
		w.log("net", "end: %s", a)
	}
}

func (w *world) suffers(p *pop, k kind, prefix netip.Prefix) bool {
	return slices.ContainsFunc(w.attacks, func(a *attack) bool { return a.victim == p && a.kind == k && a.prefix == prefix })
}

// probe is the round trip from a PoP's own address.
func (w *world) probe(p *pop, remote netip.Prefix) time.Duration {
	rtt := usual
	if w.suffers(p, outbound, remote) {
		rtt += detour
	}
	if w.suffers(p, harmless, p.home()) {
		rtt += detour / 2
	}
	return rtt
}

func (w *world) roundTrip(p *pop, pair message.Pair) (rtt time.Duration, answered bool) {
	rtt = w.probe(p, pair.Remote)
	if via := p.egress(pair); via != nil {
		link := w.link(p, via)
		if !link.Up {
			return 0, false
		}
		rtt = w.probe(via, pair.Remote) + link.RTT/2
	}
	if w.suffers(p, inbound, pair.Home) && !w.announced(pair.Home) {
		rtt += detour
	}
	return rtt, true
}

func (w *world) link(from, to *pop) message.Link {
	return message.Link{To: to.name, Up: to.up && !from.backboneDown && !to.backboneDown, RTT: from.distance + to.distance}
}

// announced says whether the PoPs attract all of a prefix.
func (w *world) announced(prefix netip.Prefix) bool {
	return slices.ContainsFunc(w.pops, func(p *pop) bool {
		return slices.ContainsFunc(p.inForce, func(c cure) bool {
			return len(c.Announcements) > 0 && message.Covers(c.order.Announce.Target, prefix)
		})
	})
}

// egress returns the PoP that a pair's traffic is shifted to, or nil.
func (p *pop) egress(pair message.Pair) *pop {
	if i := slices.IndexFunc(p.shifts, func(s sbas.Shift) bool { return s.Home == pair.Home && s.Remote == pair.Remote }); i >= 0 {
		return p.w.pop(p.shifts[i].Via)
	}
	return nil
}

func (w *world) sees(p *pop, k kind, prefix netip.Prefix) *attack {
	for _, a := range w.attacks {
		if a.kind == k && a.prefix == prefix && slices.Contains(a.seenBy, p) {
			return a
		}
	}
	return nil
}

func routeAlarm(by ids.PoP, now time.Time, prefix netip.Prefix) message.RouteAlarm {
	return message.RouteAlarm{
		PoP: by, Time: now, RouteKey: message.RouteKey{Prefix: prefix, Type: "S|0|-|-", Hijacker: attackerAS, Blamed: true},
		Started: now, Last: now, Seen: []ids.ASN{64601}, Polluted: []ids.ASN{64601}, Path: []ids.ASN{64601, attackerAS},
		Confidence: rules.Certain, Reason: "its origin is not the owner's",
	}
}

// readFeeds stands in for the route checks, whose alarms outlast a restart.
func (p *pop) readFeeds(now time.Time) {
	for i, victim := range p.w.pops {
		alarm := &p.routeAlarms[i]
		switch seen := p.w.sees(p, hijack, victim.hijackable()) != nil; {
		case seen == (alarm.PoP != "" && alarm.Ending == ""):
			continue
		case seen:
			*alarm = routeAlarm(p.name, message.After(alarm.Time, now), victim.hijackable())
		default:
			alarm.Time, alarm.Withdrawn, alarm.Ending = message.After(alarm.Time, now), alarm.Seen, message.Withdrawn
		}
		*alarm = alarm.Signed(key(p.name))
		p.publish(*alarm)
	}
}
