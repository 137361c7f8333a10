// Package alone is what a PoP does for its own traffic while it has no coordinator, and what it
// tells the one that returns. It does no I/O and reads no clock.
package alone

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/config"
	"outrider/internal/ids"
	"outrider/internal/message"
)

const (
	// After is how long a PoP waits for a coordinator before it acts. An election is usually over by then.
	After = 3 * time.Second
	// Settled is how long a coordinator must go on talking before it has plainly dealt with what it was told.
	Settled = 5 * time.Second
)

// View is what the PoP knows at one moment.
type View struct {
	Policy config.Policy
	// Forbidden is set by `without_coordinator: observe`, and by a hold.
	Forbidden bool
	Prefixes  []message.EnrolledPrefix
	// Raised are the PoP's own alarms, oldest first.
	Raised []message.Alarm
	// Links lead to the other PoPs that are still members.
	Links []message.Link
	// Alarmed says whether the gossip has a PoP's alarm about a remote prefix.
	Alarmed func(ids.PoP, netip.Prefix) bool
	// Orders are those whose leases run.
	Orders []message.Order
	// Refused says why the shift for a remote prefix is not in force.
	Refused map[netip.Prefix]string
}

func (v View) ordered(self ids.PoP, remote netip.Prefix) bool {
	return slices.ContainsFunc(v.Orders, func(o message.Order) bool {
		return o.Shift != nil && o.Shift.PoP == self && o.Shift.Remote.Overlaps(remote)
	})
}

// movable returns the home prefixes that a shift takes along.
func (v View) movable(remote netip.Prefix) (homes []netip.Prefix) {
	for _, terms := range v.Prefixes {
		if terms.Mode == message.Auto && terms.Prefix.Addr().Is4() == remote.Addr().Is4() {
			homes = append(homes, terms.Prefix)
		}
	}
	return homes
}

// Pilot decides on a PoP's local shifts. It is not safe for concurrent use.
type Pilot struct {
	self ids.PoP
	// heard is when a coordinator last spoke, and contact when it first did after the last handover.
	heard, contact time.Time
	trials         map[netip.Prefix]*trial
	history        map[netip.Prefix]history
	lastWatch      message.WatchID
	// congested is when the PoP's own paths last seemed slow.
	congested time.Time
	// acts wait for the audit log; the first handed of them have been sent.
	acts, news []message.Act
	handed     int
}

// New returns the pilot of a PoP that starts now.
func New(self ids.PoP, now time.Time) *Pilot {
	return &Pilot{self: self, heard: now, trials: map[netip.Prefix]*trial{}, history: map[netip.Prefix]history{}}
}

// Alone says whether the PoP has waited long enough for a coordinator.
func (p *Pilot) Alone(now time.Time) bool { return now.Sub(p.heard) >= After }

// LastHeard returns when a coordinator last spoke, or else when the PoP started.
func (p *Pilot) LastHeard() time.Time { return p.heard }

// Busy says whether Step has anything to do.
func (p *Pilot) Busy(now time.Time) bool { return p.Alone(now) || len(p.trials) > 0 || len(p.news) > 0 }

// Heard notes an assignment that the order book took. It says whether the connection has lasted for Settled.
func (p *Pilot) Heard(now time.Time) (settled bool) {
	if p.contact.IsZero() || p.Alone(now) {
		p.contact = now
	}
	p.heard = now
	if settled = p.settled(); settled {
		p.acts, p.handed = p.acts[p.handed:], 0
	}
	return settled
}

func (p *Pilot) settled() bool { return !p.contact.IsZero() && p.heard.Sub(p.contact) >= Settled }

// Handover returns what must follow each hello.
func (p *Pilot) Handover() message.Handover {
	p.contact, p.handed = time.Time{}, len(p.acts)
	h := message.Handover{Acts: p.Acts()}
	for _, t := range p.sorted() {
		if t.shift != nil {
			t.shift.handed = true
			h.Shifts = append(h.Shifts, message.LocalShift{Alarm: t.alarm, Via: t.shift.via})
		}
	}
	return h
}

// Owes says that something has happened since the last handover, so that a new hello is due.
func (p *Pilot) Owes() bool { return p.handed < len(p.acts) }

// Note keeps an act for the audit log. When there are too many, a person's outlast the pilot's own.
func (p *Pilot) Note(act message.Act) {
	if len(p.acts) == message.MaxActs {
		oldest := max(0, slices.IndexFunc(p.acts, func(a message.Act) bool { return a.User == "" }))
		if p.acts = slices.Delete(p.acts, oldest, oldest+1); oldest < p.handed {
			p.handed--
		}
	}
	p.acts = append(p.acts, act)
}

// Acts returns those that no coordinator is known to have.
func (p *Pilot) Acts() []message.Act { return slices.Clone(p.acts) }

func (p *Pilot) did(now time.Time, why, format string, args ...any) {
	act := message.Act{Time: now, What: fmt.Sprintf(format, args...), Why: why}
	p.Note(act)
	p.news = append(p.news, act)
}

func (p *Pilot) sorted() []*trial {
	return message.Map(slices.SortedFunc(maps.Keys(p.trials), netip.Prefix.Compare), func(remote netip.Prefix) *trial { return p.trials[remote] })
}

// Step decides, and returns what it did. It wants to be called about ten times a second while Busy.
func (p *Pilot) Step(now time.Time, v View) (did []message.Act) {
	for _, t := range p.sorted() {
		if t.shift != nil {
			p.supervise(now, v, t)
		} else {
			p.judge(now, v, t)
		}
	}
	if p.Alone(now) && !v.Forbidden {
		p.admit(now, v)
	}
	did, p.news = p.news, nil
	return did
}

// Shift is a local shift.
type Shift struct {
	message.Shift
	Alarm    message.Alarm
	Since    time.Time
	Verified bool
}

// Shifts returns those that should be in force.
func (p *Pilot) Shifts() (shifts []Shift) {
	for _, t := range p.sorted() {
		if s := t.shift; s != nil {
			shifts = append(shifts, Shift{message.Shift{PoP: p.self, Via: s.via, Homes: s.homes, Remote: t.remote()}, t.alarm, s.since, s.verified})
		}
	}
	return shifts
}

// Watches returns what the PoP should be measuring. Their numbers are not the coordinator's.
func (p *Pilot) Watches() []message.Watch {
	return message.Map(p.sorted(), func(t *trial) message.Watch {
		return message.Watch{ID: t.id, Alarm: t.alarm, Interval: t.interval, Pairs: []message.Pair{t.alarm.Pair}, References: t.shift == nil}
	})
}

// Measured takes one round of a watch.
func (p *Pilot) Measured(now time.Time, m message.Measurement) {
	for _, t := range p.trials {
		if t.id != m.Watch {
			continue
		}
		t.previous, t.latest = t.latest, round{m, now}
		if t.shift == nil {
			p.count(now, t)
		}
	}
}
