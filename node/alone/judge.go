package alone

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
)

// The times are those of the coordinator's verdicts.
const (
	agreeingRounds = 2
	// A slow probe that might be a queue must stay slow for this long; longer with nothing to compare it with.
	confirmation, unreferencedConfirmation = time.Second, 3 * time.Second
	congestionMemory                       = 5 * time.Second
	closeInterval                          = 100 * time.Millisecond
	// closeWatches alarms are measured at once, each for closeFor, and then not again for rest.
	closeWatches   = 8
	closeFor, rest = 6 * time.Second, 2 * time.Second
	// A round older than staleAfter shows nothing.
	staleAfter = 5 * time.Second
)

// trial is the watch on one remote prefix, and the shift that came of it.
type trial struct {
	id               message.WatchID
	alarm            message.Alarm
	began            time.Time
	interval         time.Duration
	latest, previous round
	// rounds in a row, since agreed, have shown a detour.
	rounds int
	agreed time.Time
	shift  *shift
}

func (t *trial) remote() netip.Prefix { return t.alarm.Pair.Remote }

type round struct {
	message.Measurement
	at time.Time
}

// level is zero if the pair has no window.
func (r round) level() message.Level {
	if len(r.Levels) == 0 {
		return message.Level{}
	}
	return r.Levels[0]
}

// history is what is remembered of a remote prefix between trials.
type history struct {
	tried time.Time
	// failed are the PoPs that are not tried again before retry.
	failed   []ids.PoP
	retry    time.Time
	failures int
	// returns counts the releases that the attack may outlast; each doubles the hold-down.
	returns int
}

// admit starts on the alarms that have waited longest for a look, and among those on the newest.
func (p *Pilot) admit(now time.Time, v View) {
	room := closeWatches - len(p.trials) + len(p.Shifts())
	if room <= 0 {
		return
	}
	raised := map[netip.Prefix]bool{}
	for _, alarm := range v.Raised {
		raised[alarm.Pair.Remote] = true
	}
	maps.DeleteFunc(p.history, func(remote netip.Prefix, h history) bool {
		memory := blindHoldDowns * doubled(v.Policy.HoldDown, h.returns)
		return !raised[remote] && p.trials[remote] == nil && !now.Before(h.retry) && (h.returns+h.failures == 0 || now.Sub(h.tried) > memory)
	})
	waiting := slices.Clone(v.Raised)
	slices.Reverse(waiting)
	slices.SortStableFunc(waiting, func(a, b message.Alarm) int {
		return p.history[a.Pair.Remote].tried.Compare(p.history[b.Pair.Remote].tried)
	})
	for _, alarm := range waiting {
		remote := alarm.Pair.Remote
		if room > 0 && p.trials[remote] == nil && now.Sub(p.history[remote].tried) >= rest && p.may(v, alarm) {
			p.lastWatch++
			p.trials[remote] = &trial{id: p.lastWatch, alarm: alarm, began: now, interval: closeInterval}
			room--
		}
	}
}

func (p *Pilot) may(v View, alarm message.Alarm) bool {
	auto := func(terms message.EnrolledPrefix) bool {
		return terms.Prefix == alarm.Pair.Home && terms.Mode == message.Auto
	}
	return !v.Forbidden && alarm.Raised && alarm.PoP == p.self && slices.ContainsFunc(v.Prefixes, auto) && !v.ordered(p.self, alarm.Pair.Remote)
}

func (p *Pilot) close(now time.Time, t *trial) {
	h := p.history[t.remote()]
	h.tried = now
	p.history[t.remote()] = h
	delete(p.trials, t.remote())
}

// count adds the latest round to the run of those that show a longer way out for this prefix alone.
func (p *Pilot) count(now time.Time, t *trial) {
	m, alarm := t.latest, t.alarm
	slow := !m.Secure && m.level().RTT > alarm.Threshold && m.Probe > alarm.Threshold
	if slow && pathChanged(m.Measurement, m.Probe-alarm.Before) {
		p.congested, slow = now, false
	}
	if !slow {
		t.rounds = 0
	} else if t.rounds++; t.rounds == 1 {
		t.agreed = now
	}
}

// pathChanged says whether the rest of the PoP's traffic shares a rise. With no second
// opinion to be had, half of the reference points are enough to say so.
func pathChanged(m message.Measurement, rise time.Duration) bool {
	steady := slices.DeleteFunc(slices.Clone(m.References), func(r message.Reference) bool { return r.Probe-r.Baseline >= rise/2 })
	if len(m.References) > 0 {
		return 2*len(steady) <= len(m.References)
	}
	return m.All.Active >= 2 && m.All.Surged == m.All.Active
}

func (p *Pilot) confirmed(now time.Time, t *trial) bool {
	m, alarm := t.latest, t.alarm
	lasted := m.at.Sub(t.agreed)
	switch {
	case t.rounds < agreeingRounds || now.Sub(m.at) > staleAfter:
		return false
	case len(m.References) == 0:
		return lasted >= unreferencedConfirmation
	}
	// A detour has one length, and a queue has not.
	plain := (m.Probe-t.previous.Probe).Abs() <= alarm.Surge/2 && m.Probe >= (alarm.Before+alarm.After)/2
	return plain && now.Sub(p.congested) > congestionMemory || lasted >= confirmation
}

func (p *Pilot) judge(now time.Time, v View, t *trial) {
	stands := slices.ContainsFunc(v.Raised, func(a message.Alarm) bool { return a.Pair == t.alarm.Pair })
	if !p.Alone(now) || !stands || !p.may(v, t.alarm) || now.Sub(t.began) > closeFor {
		p.close(now, t)
		return
	}
	limit := min(cmp.Or(v.Policy.MaxMitigations, message.MaxLocalShifts), message.MaxLocalShifts)
	if !p.confirmed(now, t) || len(p.Shifts())+p.ordersOf(v) >= limit {
		return
	}
	if via, found := p.egress(now, v, t.remote()); found {
		diverted := min(t.latest.level().RTT, t.previous.level().RTT)
		p.begin(now, v, t, via, max(t.alarm.Threshold, diverted-t.alarm.Surge), fmt.Sprintf(
			"there is no coordinator; a probe takes %s instead of %s, and no other path of this PoP shares the rise", message.Millis(t.latest.Probe), message.Millis(t.alarm.Before)))
	}
}

func (p *Pilot) ordersOf(v View) int {
	return len(slices.DeleteFunc(slices.Clone(v.Orders), func(o message.Order) bool { return o.Actor() != p.self }))
}

// egress picks the nearest PoP that nothing speaks against.
func (p *Pilot) egress(now time.Time, v View, remote netip.Prefix) (via ids.PoP, found bool) {
	h := p.history[remote]
	links := slices.DeleteFunc(slices.Clone(v.Links), func(l message.Link) bool {
		return !l.Up || l.To == p.self || now.Before(h.retry) && slices.Contains(h.failed, l.To) || v.Alarmed(l.To, remote)
	})
	if len(links) == 0 {
		return "", false
	}
	return slices.MinFunc(links, func(a, b message.Link) int { return cmp.Or(cmp.Compare(a.RTT, b.RTT), cmp.Compare(a.To, b.To)) }).To, true
}
