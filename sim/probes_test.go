package sim

import (
	"net/netip"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
)

// This file stands in for the prober and the path checks.

const providerAS, farAS = 64602, 64610

// path is what a node remembers of its way to one prefix.
type path struct {
	alarm message.ProbeAlarm
	// accepted says that the detour is taken as usual, for as long as it lasts.
	accepted bool
}

func targetIn(prefix netip.Prefix) message.Target {
	return message.Target{Prefix: prefix, Host: prefix.Addr().Next()}
}

// diverted says whether an attacker is on the unprotected way from a PoP to a prefix.
func (w *world) diverted(p *pop, prefix netip.Prefix) bool {
	return slices.ContainsFunc(w.attacks, func(a *attack) bool {
		switch {
		case a.prefix != prefix:
		case a.kind == outbound, a.kind == quietOutbound:
			return a.victim == p
		case a.kind == inbound, a.kind == quietInbound:
			return a.victim != p && slices.Contains(a.seenBy, p)
		}
		return false
	})
}

func (p *pop) masked(prefix netip.Prefix) bool {
	return slices.ContainsFunc(p.inForce, func(c cure) bool { return c.order.Announce != nil && c.order.Announce.Target == prefix })
}

func (p *pop) path(prefix netip.Prefix) *path { return &p.paths[slices.Index(p.w.probed, prefix)] }

func (p *pop) trace(now time.Time) {
	for i, prefix := range p.w.probed {
		known, strays := &p.paths[i], p.w.diverted(p, prefix)
		known.accepted = known.accepted && strays
		if raised := strays && !known.accepted; raised != known.alarm.Raised && !p.masked(prefix) {
			known.alarm = message.ProbeAlarm{
				PoP: p.name, Time: message.After(known.alarm.Time, now), Raised: raised, Target: targetIn(prefix), Symptom: message.Detour, Reason: "the path strays",
			}.Signed(key(p.name))
			p.publish(known.alarm)
		}
	}
}

func (p *pop) survey(s message.Survey) message.Observation {
	w, prefix, upstream := p.w, s.Target.Prefix, p.origin+100
	if p.masked(prefix) {
		return message.Observation{Prefix: prefix, Host: s.Target.Host, Vantage: message.Masked}
	}
	way := message.Reading{Hops: 5, RTT: usual, Path: []ids.ASN{upstream, providerAS, farAS}}
	reference := message.Reading{Hops: 4, RTT: usual - time.Millisecond, Path: way.Path[:2]}
	o := message.Observation{
		Prefix: prefix, Host: s.Target.Host, Vantage: message.Outside, Baseline: true, Rounds: 5, Before: way, Now: way,
		Reference: netip.MustParseAddr("198.19.0.1"), ReferenceBefore: reference, ReferenceNow: reference, Agreement: message.Agrees,
		Route: []netip.Addr{p.block.Addr(), s.Target.Host}, Traffic: time.Millisecond,
	}
	o.Now.RTT = w.probe(p, prefix)
	if w.suffers(p, harmless, p.home()) {
		o.ReferenceNow.RTT += detour / 2
	}
	known := p.path(prefix)
	if known.accepted = known.accepted || s.Accept; !known.accepted && w.diverted(p, prefix) {
		o.Now.Hops, o.Now.Path = 8, []ids.ASN{upstream, attackerAS, providerAS, farAS}
		o.Moved, o.Agreement, o.Fork, o.Stray, o.Rejoins = true, message.Disagrees, upstream, attackerAS, true
	}
	if prefix == p.home() {
		o.Vantage = message.Inside
	}
	return o
}

// disownProbe clears an alarm that others still hold from before a restart.
func (p *pop) disownProbe(old message.ProbeAlarm) {
	if known := p.path(old.Target.Prefix); old.Raised && !known.alarm.Raised {
		old.Raised, old.Time = false, message.After(old.Time, p.now())
		known.alarm = old.Signed(key(p.name))
		p.publish(known.alarm)
	}
}
