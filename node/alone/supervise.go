package alone

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
)

const (
	// blindHoldDowns is how many hold-downs a shift stands with no sign of the attack either way.
	blindHoldDowns = 4
	// stallRetransmits is how many retransmissions with no window mean a broken path, not an idle one.
	stallRetransmits = 3
	maxDoublings     = 6
)

func doubled(wait time.Duration, times int) time.Duration { return wait << min(times, maxDoublings) }

type shift struct {
	via   ids.PoP
	homes []netip.Prefix
	since time.Time
	// bound is the round trip that shows it to work.
	bound            time.Duration
	verified, handed bool
	// seen is when the attack last showed. The other two start the current run of each.
	seen, cleanSince, troubleSince time.Time
	// window is the end of the last window, and retransmits the count at that time.
	window      time.Time
	retransmits uint64
}

func (p *Pilot) begin(now time.Time, v View, t *trial, via ids.PoP, bound time.Duration, why string) {
	t.shift = &shift{via: via, homes: v.movable(t.remote()), since: now, bound: bound, seen: now}
	p.did(now, why, "shift %s's traffic for %s to leave by %s, with no order", p.self, t.remote(), via)
}

func (p *Pilot) end(now time.Time, t *trial, why string) {
	p.did(now, why, "end the local shift for %s by %s", t.remote(), t.shift.via)
	p.close(now, t)
}

func (p *Pilot) supervise(now time.Time, v View, t *trial) {
	s := t.shift
	s.homes = v.movable(t.remote())
	switch {
	case v.ordered(p.self, t.remote()):
		p.close(now, t) // the order's own entry in the audit log tells the rest
		return
	case !p.may(v, t.alarm):
		p.end(now, t, "this PoP's operator no longer allows it")
		return
	case s.handed && p.settled():
		p.end(now, t, "the coordinator is back, and gave no order for it")
		return
	}
	if s.verified || now.Sub(s.since) > closeFor {
		t.interval = min(time.Second, v.Policy.HoldDown/4)
	}
	if why := p.trouble(now, v, t); lasting(now, &s.troubleSince, why != "") >= v.Policy.VerifyShift {
		p.fail(now, v, t, why)
		return
	}
	h := p.history[t.remote()]
	if why := served(now, t, doubled(v.Policy.HoldDown, h.returns)); why != "" {
		h.returns++
		p.history[t.remote()] = h
		p.end(now, t, why)
	}
}

// lasting returns how long a condition has held without a break, or -1 if it does not.
func lasting(now time.Time, since *time.Time, holds bool) time.Duration {
	if !holds {
		*since = time.Time{}
		return -1
	}
	if since.IsZero() {
		*since = now
	}
	return now.Sub(*since)
}

// trouble verifies the shift, and says what is wrong with it.
func (p *Pilot) trouble(now time.Time, v View, t *trial) string {
	s, level := t.shift, t.latest.level()
	ended := t.latest.at.Add(-level.Age)
	s.verified = s.verified || level.RTT > 0 && level.RTT <= s.bound && ended.After(s.since)
	if ended.Sub(s.window) > message.ReportInterval/2 || level.Retransmits < s.retransmits {
		s.window, s.retransmits = ended, level.Retransmits
	}
	switch {
	case !slices.ContainsFunc(v.Links, func(l message.Link) bool { return l.To == s.via && l.Up }):
		return fmt.Sprintf("the backbone to %s is down", s.via)
	case v.Refused[t.remote()] != "":
		return v.Refused[t.remote()]
	case level.Retransmits-s.retransmits >= stallRetransmits && level.Age > message.ReportInterval:
		return fmt.Sprintf("traffic by %s gets no answer; its upstreams may not accept our prefixes as a source", s.via)
	case !s.verified && level.RTT > 0 && ended.Add(-level.Span).After(s.since):
		return "the round trip is still " + message.Millis(level.RTT)
	case v.Alarmed(s.via, t.remote()):
		// With nowhere better to go, undoing would only hand the traffic back.
		if _, better := p.egress(now, v, t.remote()); better {
			return fmt.Sprintf("the path from %s is diverted too", s.via)
		}
	}
	return ""
}

// fail goes straight on to the next PoP, if there is one, so that no packet takes the diverted path in between.
func (p *Pilot) fail(now time.Time, v View, t *trial, why string) {
	h := p.history[t.remote()]
	if !now.Before(h.retry) {
		h.failed = nil
	}
	h.failed, h.retry = append(h.failed, t.shift.via), now.Add(2*v.Policy.VerifyShift+doubled(v.Policy.HoldDown, h.failures))
	h.failures++
	p.history[t.remote()] = h
	if next, found := p.egress(now, v, t.remote()); found && p.Alone(now) {
		p.begin(now, v, t, next, t.shift.bound, fmt.Sprintf("the shift by %s is undone: %s", t.shift.via, why))
		t.interval = closeInterval
	} else {
		p.end(now, t, "it does not work: "+why)
	}
}

// served reads the unprotected path, and says why the shift is no longer needed.
func served(now time.Time, t *trial, holdDown time.Duration) string {
	s := t.shift
	// Most of the detour must be there, and not just a queue above the threshold.
	slow := max(t.alarm.Threshold, (t.alarm.Before+t.alarm.After)/2)
	fresh := now.Sub(t.latest.at) <= staleAfter
	clean := func(r round) bool { return fresh && r.Probe > 0 && r.Probe <= slow }
	if fresh && t.latest.Probe > slow {
		s.seen = now
	}
	switch {
	case !clean(t.latest) && clean(t.previous): // one lost or queued probe does not start the hold-down again
	case lasting(now, &s.cleanSince, clean(t.latest)) >= holdDown:
		return fmt.Sprintf("the unprotected path has been clean for %s", holdDown)
	case now.Sub(s.seen) >= blindHoldDowns*holdDown:
		return fmt.Sprintf("nothing has been seen of the attack for %s", blindHoldDowns*holdDown)
	}
	return ""
}
