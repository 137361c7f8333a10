package testbed

import (
	"fmt"
	"slices"
	"time"

	"outrider/testbed/traffic"
)

// flowing: every flow gets echoes.
func flowing() condition {
	const want = "every flow gets its echoes"
	return condition{want, func(s span) (string, bool) {
		for f := range s.after.flows {
			if len(s.roundTrips(f)) == 0 {
				return f.String() + " has stopped", false
			}
		}
		return want, true
	}}
}

// intercepted: the hijack's latest announcement has brought the attacker some of the traffic.
func intercepted(h hijack) condition {
	return condition{fmt.Sprintf("the attacker gets packets for %s", h.prefix), func(s span) (string, bool) {
		return fmt.Sprintf("the attacker has counted %d packets for %s", s.after.lately[h], h.prefix), s.after.lately[h] > 0
	}}
}

// unseen: the attacker's counter stands still, even if the traffic does too.
func unseen(h hijack) condition {
	return condition{fmt.Sprintf("the attacker sees no more packets for %s", h.prefix), func(s span) (string, bool) {
		from, to := s.before.exposed[h], s.after.exposed[h]
		return fmt.Sprintf("its counter rose from %d to %d", from, to), to == from
	}}
}

// safe: the attacker's counter stands still, and not because the traffic does.
func safe(h hijack) condition {
	still := unseen(h)
	return condition{still.want, func(s span) (string, bool) {
		if saw, met := still.look(s); !met {
			return saw, false
		}
		for f := range s.after.flows {
			if (h.prefix.Contains(f.client.addr) || h.prefix.Contains(f.server.addr)) && len(s.roundTrips(f)) == 0 {
				return f.String() + " has stopped", false
			}
		}
		return fmt.Sprintf("the attacker's counter for %s has stopped at %d", h.prefix, s.after.exposed[h]), true
	}}
}

// gateways returns the PoPs that passed a flow's packets to the Internet, or its replies from there.
func (s span) gateways(f flow, reply bool) (pops []string) {
	for _, p := range s.topology.pops {
		way := hop{from: p.name, to: s.topology.providerOf(p.name)}
		if reply {
			way.from, way.to = way.to, way.from
		}
		if s.packets(crossing{way, f, reply}) > 0 {
			pops = append(pops, p.name)
		}
	}
	return pops
}

func describeGateways(f flow, reply bool, pops []string) string {
	where := "no PoP"
	if len(pops) > 0 {
		where = "PoP " + list(pops)
	}
	if reply {
		return fmt.Sprintf("the replies of %s enter by %s", f, where)
	}
	return fmt.Sprintf("%s leaves by %s", f, where)
}

// direct: the flows leave by their customer's own PoP, and by no other.
func direct(flows ...flow) condition {
	return condition{"the direct path carries " + list(flows), func(s span) (string, bool) {
		for _, f := range flows {
			if pops := s.gateways(f, false); !slices.Equal(pops, []string{s.topology.popOf(f.client.site)}) {
				return describeGateways(f, false, pops), false
			}
		}
		return "the direct path carries " + list(flows) + s.describeRoundTrip(flows), true
	}}
}

// shifted: the flow leaves by another PoP than its customer's, and only so.
func shifted(f flow) condition {
	return condition{f.String() + " leaves by another PoP", func(s span) (string, bool) {
		pops := s.gateways(f, false)
		return describeGateways(f, false, pops) + s.describeRoundTrip([]flow{f}),
			len(pops) > 0 && !slices.Contains(pops, s.topology.popOf(f.client.site))
	}}
}

// entersBy: the flows' replies come from the Internet at this PoP, and at no other.
func entersBy(pop string, flows ...flow) condition {
	want := fmt.Sprintf("the replies of %s enter by PoP %s", list(flows), pop)
	return condition{want, func(s span) (string, bool) {
		for _, f := range flows {
			if pops := s.gateways(f, true); !slices.Equal(pops, []string{pop}) {
				return describeGateways(f, true, pops), false
			}
		}
		return want + s.describeRoundTrip(flows), true
	}}
}

// takes: the flow's packets cross the link from one AS to another.
func takes(from, to string, f flow) condition {
	want := fmt.Sprintf("%s goes from %s to %s", f, from, to)
	return condition{want, func(s span) (string, bool) {
		if s.packets(crossing{hop{from: from, to: to}, f, false}) == 0 {
			return "it does not", false
		}
		return want, true
	}}
}

func (s span) describeRoundTrip(flows []flow) string {
	if len(flows) != 1 || len(s.roundTrips(flows[0])) == 0 {
		return ""
	}
	return fmt.Sprintf(" (round trip %d ms)", slices.Min(s.roundTrips(flows[0])).Milliseconds())
}

// tunnelled: the flows make progress, though none of their packets is on their customer's link in the clear.
func tunnelled(flows ...flow) condition {
	want := "only WireGuard carries " + list(flows) + " between customer and PoP"
	return condition{want, func(s span) (string, bool) {
		for _, f := range flows {
			site, isp := f.client.site, s.topology.providerOf(f.client.site)
			plain := s.packets(crossing{hop{from: site, to: isp}, f, false}) + s.packets(crossing{hop{from: isp, to: site}, f, true})
			if echoes := len(s.roundTrips(f)); plain > 0 || echoes == 0 {
				return fmt.Sprintf("%s had %d echoes and %d packets in the clear", f, echoes, plain), false
			}
		}
		return want, true
	}}
}

// backboneFrom: the SCION links that leave a PoP carry enough bytes to hold the flows.
func backboneFrom(pop string, flows ...flow) condition {
	return backboneCarries("from PoP "+pop, func(way hop) bool { return way.from == pop }, flows)
}

// backboneTo: the SCION links that reach a PoP carry enough bytes to hold the flows.
func backboneTo(pop string, flows ...flow) condition {
	return backboneCarries("to PoP "+pop, func(way hop) bool { return way.to == pop }, flows)
}

func backboneCarries(where string, counts func(hop) bool, flows []flow) condition {
	return condition{fmt.Sprintf("the backbone carries %s %s", list(flows), where), func(s span) (string, bool) {
		payload := 0
		for _, f := range flows {
			payload += traffic.RecordSize * min(len(s.roundTrips(f)), s.after.flows[f].Sent-s.before.flows[f].Sent)
		}
		// The slack is for records in flight at the span's ends.
		carried := s.backboneBytes(counts)
		return fmt.Sprintf("the SCION backbone carried %d kB %s, for %d kB of %s", carried/1000, where, payload/1000, list(flows)),
			// The last term keeps backboneIdle honest: it must be able to see these flows.
			payload > 0 && carried >= payload*3/4 && s.after.backboneRecordBytes-s.before.backboneRecordBytes >= payload/4
	}}
}

// backboneIdle: all SCION links together carry much less than one flow.
func backboneIdle() condition {
	return condition{"the backbone is idle", func(s span) (string, bool) {
		carried := s.after.backboneRecordBytes - s.before.backboneRecordBytes
		oneFlow := traffic.RecordSize * int(s.after.at.Sub(s.before.at)/traffic.Interval)
		return fmt.Sprintf("the backbone carried %d kB", carried/1000), carried < oneFlow/4
	}}
}

func (s span) backboneBytes(counts func(hop) bool) (bytes int) {
	for way, total := range s.after.backboneBytes {
		if counts(way) {
			bytes += total - s.before.backboneBytes[way]
		}
	}
	return bytes
}

// delayed: at least a share of the flow's records took this much longer than its best before the first step.
func delayed(f flow, by time.Duration, share float64) condition {
	return condition{fmt.Sprintf("%g%% of %s is %v late", 100*share, f, by), func(s span) (string, bool) {
		earlier, all := s.first.flows[f].RoundTrips, s.roundTrips(f)
		if len(earlier) == 0 || len(all) == 0 {
			return f.String() + " had no echoes", false
		}
		best, late := slices.Min(earlier), 0
		for _, roundTrip := range all {
			if roundTrip >= best+by {
				late++
			}
		}
		got := float64(late) / float64(len(all))
		return fmt.Sprintf("%.0f%% of %s came back at least %v late", 100*got, f, by), got >= share
	}}
}

// congested: the queue on a PoP's uplink overflowed.
func congested(pop string) condition {
	return condition{"PoP " + pop + "'s uplink overflows", func(s span) (string, bool) {
		drops := s.after.pops[pop].queueDrops - s.before.pops[pop].queueDrops
		return fmt.Sprintf("the queue on PoP %s's uplink dropped %d packets", pop, drops), drops > 0
	}}
}

// lossy: a link lost frames both ways, and a flow across it had to send some again.
func lossy(a, b string, f flow) condition {
	return condition{fmt.Sprintf("the link between %s and %s loses packets", a, b), func(s span) (string, bool) {
		lost := func(way hop) int { return s.after.lost[way] - s.before.lost[way] }
		there, back := lost(hop{from: a, to: b}), lost(hop{from: b, to: a})
		again := s.after.flows[f].Retransmitted - s.before.flows[f].Retransmitted
		return fmt.Sprintf("the link between %s and %s lost %d packets, and %s sent %d again", a, b, there+back, f, again),
			there > 0 && back > 0 && again > 0
	}}
}
