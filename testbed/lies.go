package testbed

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"outrider/api"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
)

const (
	usualDelay, claimedDelay = 10 * time.Millisecond, 200 * time.Millisecond
	// floodSize is past the 16,384 alarms that the gossip keeps of one PoP. A stream takes floodBatch, and the last floodTail are sent again.
	floodSize, floodBatch, floodTail = 17_000, 4_000, 200
	// oversized is past the 256 KiB that an alarm may have.
	oversized = 300 << 10
	// The liar gives up after this long, if the scenario has not ended.
	longestLie = 3 * time.Minute
)

// floodPeer is the host that the flood's nth alarm is about.
func floodPeer(n int) netip.Addr { return netip.MustParseAddr(fmt.Sprintf("2001:db8:%x::1", 0x8000+n)) }

// ofTheFlood says whether only the flood's alarms are about a prefix. The timeline leaves those out.
func ofTheFlood(prefix string) bool {
	parsed, err := netip.ParsePrefix(prefix)
	return err == nil && !parsed.Addr().Less(remoteOf(floodPeer(0)).Addr()) && parsed.Addr().Less(floodPeer(floodSize-1))
}

// claim is an enrolment with others' prefixes.
func (r *liar) claim(customers []customer) message.Enrolment {
	e := message.Enrolment{PoP: r.id.Name, AS: sbasAS, Time: time.Now()}
	for _, c := range customers {
		for _, prefix := range c.owned() {
			e.Prefixes = append(e.Prefixes, message.EnrolledPrefix{Prefix: prefix, Origin: c.as, Mode: message.Auto, MaxLength: message.LongestRoutable(prefix)})
			e.Targets = append(e.Targets, message.Target{Prefix: prefix, Host: nth(prefix, 10)})
		}
	}
	return e
}

func remoteOf(addr netip.Addr) netip.Prefix {
	return netip.PrefixFrom(addr, message.LongestRoutable(alone(addr))).Masked()
}

// falseDelay is a delay alarm in a PoP's name, under the liar's signature.
func (r *liar) falseDelay(pop ids.PoP, home netip.Prefix, peer netip.Addr) *api.Signed {
	return message.SignedForm(message.Alarm{
		PoP: pop, Time: time.Now(), Raised: true, Pair: message.Pair{Home: home, Remote: remoteOf(peer)}, Peer: netip.AddrPortFrom(peer, webPort),
		Before: usualDelay, After: claimedDelay, Threshold: 2 * usualDelay, Surge: usualDelay,
	}.Signed(r.id))
}

// falseMeasurement shows an inbound hijack: every prefix of the home is slow, and the PoP's own probe is not.
func falseMeasurement(watch *api.Watch) *api.Measurement {
	return &api.Measurement{
		Watch: watch.GetId(), Probe: durationpb.New(usualDelay), Threshold: durationpb.New(2 * usualDelay),
		Home: &api.Census{Active: 2, Surged: 2}, All: &api.Census{Active: 9, Surged: 2},
		Levels: message.Map(watch.GetPairs(), func(pair *api.Pair) *api.Level {
			return &api.Level{Pair: pair, Rtt: durationpb.New(claimedDelay), Age: durationpb.New(0), Span: durationpb.New(usualDelay)}
		}),
	}
}

// falseAlarms are of every kind, about both ends of a customer's flow. The last is in the name of the customer's PoP.
func (r *liar) falseAlarms(victim customer, f flow) []*api.Signed {
	now := time.Now()
	alarms := []*api.Signed{r.falseDelay(r.id.Name, victim.v4, f.server.addr)}
	for kind, prefix := range map[message.RouteType]netip.Prefix{"E|0|-|-": victim.v4, "S|0|-|-": halves(victim.v4)[0]} {
		alarms = append(alarms, message.SignedForm(message.RouteAlarm{
			PoP: r.id.Name, Time: now, RouteKey: message.RouteKey{Prefix: prefix, Hijacker: attackerAS, Blamed: true, Type: kind},
			Started: now, Last: now, Configured: victim.v4, Seen: []ids.ASN{ispAAS, ispBAS, ispCAS}, Path: []ids.ASN{ispBAS, attackerAS},
			Confidence: rules.Certain, Reason: "a lie", Policy: rules.Default,
		}.Signed(r.id)))
	}
	for symptom, target := range map[message.Symptom]message.Target{
		message.Stranger: {Prefix: victim.v4, Host: f.client.addr}, message.Detour: {Prefix: remoteOf(f.server.addr), Host: f.server.addr},
	} {
		alarms = append(alarms, message.SignedForm(message.ProbeAlarm{
			PoP: r.id.Name, Time: now, Raised: true, Target: target, Symptom: symptom, Reason: "a lie",
		}.Signed(r.id)))
	}
	return append(alarms, r.falseDelay(ids.PoP(victim.pop), victim.v4, f.server.addr))
}

// keepOn repeats something in the background. Whether the others listen is for their counters to say.
func (l *lab) keepOn(ctx context.Context, every time.Duration, act func(context.Context)) {
	l.background.Go(func() {
		ctx, cancel := context.WithTimeout(ctx, longestLie)
		defer cancel()
		for act(ctx); pause(ctx, every) == nil; {
			act(ctx)
		}
	})
}

// lie makes the liar send false alarms about the flows, and an old alarm of another PoP, to the coordinator and by gossip, over and over.
func lie(flows ...flow) step {
	return func(ctx context.Context, l *lab) error {
		r := l.liar
		old := r.overheard.Load()
		if old == nil {
			return &unmetError{want: "the liar has another PoP's alarm to replay", saw: "the coordinator passed it none"}
		}
		alarms := []*api.Signed{old}
		for _, f := range flows {
			alarms = append(alarms, r.falseAlarms(l.topology.customer(f.client.site), f)...)
		}
		l.timeline.notef(kindAction, "the liar raises delay, route and probe alarms about %s, forges others' alarms, replays an old one, and sends one that is too large", list(flows))
		if err := r.tellAlarms(append(slices.Clone(alarms), &api.Signed{Payload: make([]byte, oversized)})); err != nil {
			return err
		}
		l.keepOn(ctx, 2*time.Second, func(context.Context) { _ = r.tellAlarms(alarms) })
		for _, m := range r.others {
			l.keepOn(ctx, 2*time.Second, func(ctx context.Context) { _ = r.gossip(ctx, m, alarms) })
		}
		return nil
	}
}

// flood makes the liar send more alarms than its share: to the coordinator as fast as that takes them, and to each
// member once, after which it keeps sending those that did not fit.
func flood() step {
	return func(ctx context.Context, l *lab) error {
		r := l.liar
		alarms := make([]*api.Signed, floodSize)
		for i := range alarms {
			alarms[i] = r.falseDelay(r.id.Name, acme.v6, floodPeer(i))
		}
		l.timeline.notef(kindAction, "the liar floods the coordinator and the gossip with %d alarms, over and over", floodSize)
		l.keepOn(ctx, shortestSpan, func(context.Context) { _ = r.tellAlarms(alarms) })
		for _, m := range r.others {
			next := alarms
			l.keepOn(ctx, shortestSpan, func(ctx context.Context) {
				size := min(len(next), floodBatch)
				if r.gossip(ctx, m, next[:size]) == nil {
					if next = next[size:]; len(next) == 0 {
						next = alarms[floodSize-floodTail:]
					}
				}
			})
		}
		return nil
	}
}

// leaderCounts waits until `outrider status` holds messages of these kinds against the liar.
func leaderCounts(causes ...string) step {
	return func(ctx context.Context, l *lab) error {
		var counted map[string]int
		if err := waitFor(ctx, "the leader to count the liar's messages as "+list(causes), func() error {
			rows, err := rowsOf[status](ctx, l, "status")
			if i := slices.IndexFunc(rows, func(s status) bool { return s.PoP == string(l.liar.id.Name) }); i >= 0 {
				counted = rows[i].DroppedFrom
			}
			if err == nil && slices.ContainsFunc(causes, func(cause string) bool { return counted[cause] == 0 }) {
				return fmt.Errorf("it has counted %v", counted)
			}
			return err
		}); err != nil {
			return err
		}
		l.timeline.notef(kindCheck, "Outrider says that the leader refused or slowed messages of the liar: %v", counted)
		return nil
	}
}
