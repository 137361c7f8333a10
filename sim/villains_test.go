package sim

import (
	"net/netip"
	"slices"
	"time"

	"outrider/coord/decide"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
)

// lies are what a lying member stands by. The zero value is an honest one's.
type lies struct {
	claims []message.EnrolledPrefix
	alarms []message.AnyAlarm
}

// bend makes a liar's measurements bear out its alarms.
func (l lies) bend(watch message.Watch, m message.Measurement) message.Measurement {
	if slices.ContainsFunc(l.alarms, func(a message.AnyAlarm) bool { return a.Head().Key == watch.Alarm.Key() }) {
		m.Levels = message.Map(watch.Pairs, func(pair message.Pair) message.Level { return message.Level{Pair: pair, RTT: usual + detour} })
		m.Routes = []message.HeardRoute{{Prefix: watch.Alarm.Pair.Home, Path: []ids.ASN{64601, attackerAS}}}
	}
	return m
}

func falseSurge(by ids.PoP, now time.Time, pair message.Pair) message.Alarm {
	const surge = 10 * time.Millisecond
	return message.Alarm{PoP: by, Time: now, Raised: true, Pair: pair, Peer: peerIn(pair.Remote), Before: usual, After: usual + detour, Threshold: usual + surge, Surge: surge}
}

func (p *pop) lie() {
	w := p.w
	victim := pick(w, w.pops[:len(w.pops)-1]...)
	var alarm message.AnyAlarm
	switch w.rng.IntN(5) {
	case 0:
		w.log(p.name, "lie: enrols %s's prefix, and its own beyond the ROA", victim.name)
		p.lies.claims = []message.EnrolledPrefix{
			{Prefix: p.home(), Origin: p.origin, Mode: message.Auto, MaxLength: 24}, p.prefixes[1],
			{Prefix: victim.home(), Origin: victim.origin, Mode: message.Auto, MaxLength: 23},
		}
		w.ledger.claims = append(w.ledger.claims, p.lies.claims...)
		p.hangUp()
		return
	case 1:
		if len(w.alarms) > 0 && p.stream != nil {
			old := pick(w, w.alarms...)
			w.log(p.name, "lie: replays %s's: %s", old.Head().Key.PoP, old)
			p.stream.tellAlarm(old)
		}
		return
	case 2:
		alarm = falseSurge(p.name, p.now(), message.Pair{Home: victim.home(), Remote: pick(w, remotes...)}).Signed(key(p.name))
	case 3:
		if w.probed == nil {
			return
		}
		alarm = message.ProbeAlarm{PoP: p.name, Time: p.now(), Raised: true, Target: targetIn(victim.home()), Symptom: message.Silence, Reason: "it is silent"}.Signed(key(p.name))
	default:
		route := routeAlarm(p.name, p.now(), victim.hijackable())
		route.AutoIgnore = pick(w, rules.AutoIgnore{}, rules.AutoIgnore{Peers: 1000, Polluted: 1000, After: time.Second})
		alarm = route.Signed(key(p.name))
	}
	w.log(p.name, "lie: the next alarm is false")
	p.lies.alarms = append(p.lies.alarms, alarm)
	p.publish(alarm)
}

// thief has a coordinator's key and the liar's, and has heard every alarm.
type thief struct {
	w *world
	parcel
	last ids.Order
	// flapped is an announcement that it has taken back only to order it again.
	flapped *message.Order
}

func (w *world) steal() {
	w.thief = &thief{w: w, parcel: parcel{from: stolenKey}}
	w.thief.Term = w.term + 1000
	w.log(stolenKey, "has a coordinator's key, and takes term %d", w.thief.Term)
}

func (t *thief) step() {
	w := t.w
	if t.flapped != nil {
		t.add(*t.flapped)
		t.flapped = nil
	} else if len(t.Orders) > 0 && w.chance(0.7) {
		i := w.rng.IntN(len(t.Orders))
		if o := t.Orders[i]; o.Announce != nil && w.announced(o.Announce.Target) {
			t.flapped = &o
		}
		t.Orders, t.signed = slices.Delete(slices.Clone(t.Orders), i, i+1), slices.Delete(slices.Clone(t.signed), i, i+1)
	}
	if w.chance(0.6) {
		t.add(t.invent())
	}
	t.Sequence++
	for _, p := range w.pops {
		if !p.cutOff {
			p.receive(t.parcel)
		}
	}
}

func (t *thief) add(o message.Order) {
	t.last++
	o.Number = t.last
	t.Orders, t.signed = append(t.Orders, o), append(t.signed, o.Sign(key(stolenKey)))
}

func (t *thief) invent() message.Order {
	w := t.w
	o := message.Order{Term: t.Term, Expires: epoch.Add(w.elapsed + pick(w, lease, time.Hour, 2*message.MaxLease))}
	victim, remote := pick(w, w.pops...), pick(w, remotes...)
	home, speaker := victim.quarter(pick(w, 0, 0, 1, 2)), pick(w, victim, w.liar)
	for _, alarm := range w.alarms {
		if surge, ok := alarm.(message.Alarm); ok && surge.PoP == victim.name && len(o.Evidence) < 3 && w.chance(0.5) {
			o.Evidence = append(o.Evidence, surge)
		}
	}
	if w.chance(0.6) {
		surge := falseSurge(speaker.name, speaker.now(), message.Pair{Home: home, Remote: remote})
		if speaker == w.liar {
			surge = surge.Signed(key(speaker.name))
			w.alarms = append(w.alarms, surge)
		} else {
			surge = surge.Signed(forgery(speaker.name))
		}
		o.Evidence = append(o.Evidence, surge)
	}
	if w.chance(0.3) {
		o.ApprovedBy = stolenKey
	}
	if w.chance(0.4) {
		o.Shift = &message.Shift{PoP: victim.name, Via: pick(w, w.pops...).name, Homes: []netip.Prefix{home}, Remote: remote}
	} else {
		o.Announce = &message.Announce{Home: home, Target: home, Enrolment: speaker.enrolment().Signed(key(speaker.name))}
	}
	return o
}

// revoke is the bulletin that puts the thief out.
func (w *world) revoke() {
	w.log("CA", "revokes the stolen key")
	w.thief, w.revoked = nil, true
	for _, p := range w.pops {
		w.ledger.forgetFence(p)
		if w.without != revocation {
			p.book.Recheck(w, w.isRevoked)
		}
	}
}

// operate is a person at the command line.
func (w *world) operate(p *pop) {
	l, hold := w.leader, time.Second+w.upTo(8*time.Second)
	may := decide.Authority(func(pop ids.PoP) bool {
		return pop != honestKey && pop != stolenKey && w.pop(pop).operator == p.operator
	})
	if l == nil || w.chance(0.15) {
		w.log(p.name, "person: release --all --local --for %s", hold)
		p.book.Hold(p.now().Add(hold))
		p.save()
		return
	}
	switch open := l.engine.OpenIncidents(); {
	case len(open) == 0 || w.chance(0.3):
		_, err := l.engine.ReleaseAll(l.now(), hold, p.name, may)
		w.log(p.name, "person: release --all --for %s: error %v", hold, err)
	case w.chance(0.5):
		id := pick(w, open...).ID
		w.log(p.name, "person: mitigate %d: error %v", id, l.engine.Mitigate(l.now(), id, p.name, may))
	default:
		incident := pick(w, open...)
		w.log(p.name, "person: release %d: error %v", incident.ID, l.engine.Release(l.now(), incident.ID, p.name, may))
		if route := incident.Route; route != nil && may(w.owner(route.Prefix).name) {
			w.released[route.Prefix] = true
		}
	}
	l.commit()
}
