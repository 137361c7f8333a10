package decide

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
)

// No member's word may crowd out or override another's. These are the shares that each gets.
const (
	// maxOpen is as many alarms of each kind as an honest node raises at once.
	maxOpen = 4096
	// maxTombstones bounds the clearings that are remembered for alarms that were never heard.
	maxTombstones = 1 << 18
)

// SetFederation follows a change of members. One that is gone loses its alarms, and so in time its orders.
func (e *Engine) SetFederation(now time.Time, federation Federation) {
	e.now = now
	before := e.federation.Operators
	e.federation = federation
	for _, name := range slices.Sorted(maps.Keys(before)) {
		if _, stays := federation.Operators[name]; !stays {
			e.expelMember(name)
		}
	}
}

func (e *Engine) expelMember(name ids.PoP) {
	why := fmt.Sprintf("%s has left the federation", name)
	e.pops[name] = &pop{resent: map[message.AlarmKey]bool{}}
	e.CaughtUp(e.now, name)
	delete(e.pops, name)
	for _, w := range slices.Clone(e.active) {
		if w.PoP != name {
			continue
		}
		for i := range w.Surges {
			w.Surges[i].Cleared = true
		}
		if w.mitigating() {
			e.release(w, "%s", why)
		}
	}
	e.setPosts()
}

func (e *Engine) isMember(name ids.PoP) bool {
	_, listed := e.federation.Operators[name]
	return listed || e.rehearsal
}

// entitled says whether a PoP may speak as a prefix's owner.
func (e *Engine) entitled(pop ids.PoP, prefix netip.Prefix) bool {
	if e.federation.Entitled == nil {
		return true
	}
	entitled := e.federation.Entitled(prefix)
	return len(entitled) == 0 || slices.Contains(entitled, pop)
}

// admits says whether there is room for an alarm.
func (e *Engine) admits(alarm message.AnyAlarm) bool {
	head := alarm.Head()
	if _, known := e.latest[head.Key]; !head.Raised || e.rehearsal {
		return known || len(e.latest) < maxTombstones || e.rehearsal
	}
	open := 0
	switch alarm := alarm.(type) {
	case message.Alarm:
		if len(e.holder) < 2*maxOpen || e.holder[head.Key] != nil {
			return true
		}
		for key, w := range e.holder {
			if key.PoP == alarm.PoP && w.alarmed() {
				open++
			}
		}
		// Cleared alarms stay with their witness while its order stands.
		return open < 2*maxOpen
	case message.RouteAlarm:
		if len(e.docket.open) < maxOpen || e.docket.open[alarm.RouteKey] != nil {
			return true
		}
		for _, c := range e.docket.open {
			if c.Alarms[0].PoP == alarm.PoP && c.alarmed() {
				open++
			}
		}
	case message.ProbeAlarm:
		return e.probeAlarmsOf(alarm.PoP) < message.MaxSurveys
	}
	return open < maxOpen
}

// crowding returns the index of the oldest record of the PoP that has the most.
func crowding[Record any](closed []Record, popOf func(Record) ids.PoP) int {
	counts, most := map[ids.PoP]int{}, ids.PoP("")
	for _, record := range closed {
		pop := popOf(record)
		if counts[pop]++; counts[pop] > counts[most] {
			most = pop
		}
	}
	return slices.IndexFunc(closed, func(record Record) bool { return popOf(record) == most })
}

// inTurns reorders witnesses so that each PoP's first comes before any PoP's second.
func inTurns(witnesses []*Witness) {
	turn, counts := make(map[*Witness]int, len(witnesses)), map[ids.PoP]int{}
	for _, w := range witnesses {
		turn[w] = counts[w.PoP]
		counts[w.PoP]++
	}
	slices.SortStableFunc(witnesses, func(a, b *Witness) int { return turn[a] - turn[b] })
}

// credible strips an observation of what only a prefix's owner can know.
func (e *Engine) credible(from ids.PoP, o message.Observation, p *post) message.Observation {
	var owners []ids.PoP
	if p != nil {
		owners = p.owners
	}
	if o.Vantage == message.Inside && !slices.Contains(owners, from) {
		return message.Observation{Prefix: o.Prefix, Host: o.Host, Vantage: message.Masked}
	}
	if !slices.ContainsFunc(owners, func(owner ids.PoP) bool { return e.federation.Operators[owner] == e.federation.Operators[from] }) {
		o.Reflection = ""
	}
	return o
}
