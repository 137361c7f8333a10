package p4

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	p4rt "github.com/p4lang/p4runtime/go/p4/v1"

	"outrider/node/rtt"
)

const (
	// An alarm in the switch restricts until the first tick after alarmHold.
	alarmHold = 750 * time.Millisecond
	// After maxHold the switch lifts it by itself, in case we are gone.
	maxHold = 3 * time.Second
	// Restrictions lapse once the switch has not heard from us for leaseTime.
	leaseTime = 30 * time.Second
)

// policy is what Restrict and Tune have asked for.
type policy struct {
	restricted       map[rtt.Pair]int // to its meter cell
	tuned            map[rtt.Pair]*tuned
	alarms           map[rtt.Pair]time.Time // to when it is lifted
	restrictionCells cells
	tuningCells      cells
	lastEpoch        uint32
	complained       bool // about a tuning, since the last that was new and fitted
}

type tuned struct {
	home             int
	remote           netip.Prefix
	threshold, surge time.Duration
	cell             int    // in the alarm registers, and in the meter
	epoch            uint32 // a new one lifts the alarm
}

// cells hands out the indexes from next up to end.
type cells struct {
	next, end int
	returned  []int
}

func (c *cells) take() (cell int, ok bool) {
	switch {
	case c.next < c.end:
		cell = c.next
		c.next++
	case len(c.returned) > 0:
		cell, c.returned = c.returned[0], c.returned[1:]
	default:
		return 0, false
	}
	return cell, true
}

func (c *cells) give(cell int) { c.returned = append(c.returned, cell) }

func newPolicy(p *pipeline) policy {
	return policy{
		restricted: map[rtt.Pair]int{}, tuned: map[rtt.Pair]*tuned{}, alarms: map[rtt.Pair]time.Time{},
		tuningCells:      cells{end: p.tunings.size},
		restrictionCells: cells{next: p.tunings.size, end: p.meterCells},
		lastEpoch:        rand.Uint32(), // unlike those that an earlier run left in the registers
	}
}

// Restrict implements rtt.Restrictor. A set with a faulty entry changes nothing.
// Any other is kept even if there is an error, and is put in force as soon as the switch takes it.
func (e *Engine) Restrict(set []rtt.Restriction) error {
	s, err := e.want(set)
	if err == nil {
		err = e.flush(s)
	}
	if err != nil {
		return err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.tables.refusal(e.pipeline.restrictions.id, e.pipeline.limits)
}

// want records a set, and returns the session that can write it.
func (e *Engine) want(set []rtt.Restriction) (*session, error) {
	homes, err := e.homesOf(set)
	if err != nil {
		return nil, err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return nil, ErrClosed
	}
	for pair, cell := range e.policy.restricted {
		if _, stays := homes[pair]; !stays {
			e.tables.put(owner{partRestriction, pair}, nil)
			e.policy.restrictionCells.give(cell)
			delete(e.policy.restricted, pair)
			e.lift(pair)
		}
	}
	for _, r := range set {
		cell, known := e.policy.restricted[r.Pair]
		if !known {
			cell, _ = e.policy.restrictionCells.take() // homesOf has counted them
			e.policy.restricted[r.Pair] = cell
			e.lift(r.Pair)
		}
		e.tables.put(owner{partRestriction, r.Pair}, e.pipeline.restrictionEntities(e.pipeline.restrictions, homes[r.Pair], r, cell))
	}
	if e.session == nil {
		return nil, fmt.Errorf("the restrictions wait for P4 switch %s: %w", e.sw.Address, errNotConnected)
	}
	return e.session, nil
}

// homesOf checks a set and returns each pair's home number.
func (e *Engine) homesOf(set []rtt.Restriction) (map[rtt.Pair]int, error) {
	if most := e.pipeline.meterCells - e.pipeline.tunings.size; len(set) > most {
		return nil, fmt.Errorf("%d restrictions are too many: the switch holds %d", len(set), most)
	}
	homes, entries := make(map[rtt.Pair]int, len(set)), 0
	for _, r := range set {
		home, err := e.homeOf(r.Pair, r.Only)
		if _, twice := homes[r.Pair]; twice {
			err = errors.New("it is named twice")
		}
		if err != nil {
			return nil, fmt.Errorf("cannot restrict %s: %w", r.Pair, err)
		}
		homes[r.Pair] = home
		entries += max(len(r.Only), 1)
	}
	// The table holds the old set and the new for a moment.
	if most := e.pipeline.restrictions.size / 2; entries > most {
		return nil, fmt.Errorf("%d address entries are too many: the switch holds %d", entries, most)
	}
	return homes, nil
}

// homeOf refuses what no packet could match.
func (e *Engine) homeOf(pair rtt.Pair, only []netip.Prefix) (int, error) {
	home, known := e.homes.Load().Number(pair.Home)
	if !known {
		return 0, fmt.Errorf("%s is not a home prefix", pair.Home)
	}
	if addr := pair.Remote.Addr(); pair.Remote != rtt.RemotePrefix(addr) || addr.BitLen() != pair.Home.Addr().BitLen() {
		return 0, fmt.Errorf("%s is not a /%d or /%d of the home prefix's IP version", pair.Remote, rtt.RemoteBits4, rtt.RemoteBits6)
	}
	if i := slices.IndexFunc(only, func(p netip.Prefix) bool { return !p.Overlaps(pair.Remote) }); i >= 0 {
		return 0, fmt.Errorf("%s is outside the remote prefix", only[i])
	}
	return int(home), nil
}

// Tune implements rtt.Tuner. A tuning that the switch cannot hold is logged; the Detector still judges its pair.
func (e *Engine) Tune(t rtt.Tuning) {
	e.mu.Lock()
	err := e.tune(t)
	complain := err != nil && !e.policy.complained
	e.policy.complained = e.policy.complained || complain
	e.mu.Unlock()
	if complain {
		e.log.Warn("the P4 switch will not judge a pair by itself", "pair", t.Pair, "error", err)
	}
	e.wake()
}

func (e *Engine) tune(t rtt.Tuning) error {
	var only []netip.Prefix
	if t.OnAlarm != nil {
		only = t.OnAlarm.Only
	}
	home, err := e.homeOf(t.Pair, only)
	if t.Threshold <= 0 {
		e.untune(t.Pair)
		return nil
	}
	if err != nil {
		e.untune(t.Pair)
		return err
	}
	current := e.policy.tuned[t.Pair]
	if current == nil {
		cell, ok := e.policy.tuningCells.take()
		if !ok {
			return fmt.Errorf("it holds %d tunings", e.pipeline.tunings.size)
		}
		current = &tuned{home: home, remote: t.Pair.Remote, cell: cell, epoch: e.policy.newEpoch()}
		e.policy.tuned[t.Pair], e.policy.complained = current, false
	}
	current.threshold, current.surge = t.Threshold, t.Surge
	var onAlarm []*p4rt.Entity
	if t.OnAlarm != nil {
		r := rtt.Restriction{Pair: t.Pair, Only: only, Rate: t.OnAlarm.Rate}
		onAlarm = e.pipeline.restrictionEntities(e.pipeline.onAlarm, home, r, current.cell)
	}
	e.tables.put(owner{partOnAlarm, t.Pair}, onAlarm)
	e.tables.put(owner{partTuning, t.Pair}, []*p4rt.Entity{e.pipeline.tuningEntry(current)})
	return nil
}

func (e *Engine) untune(pair rtt.Pair) {
	if old := e.policy.tuned[pair]; old != nil {
		e.tables.put(owner{partOnAlarm, pair}, nil)
		e.tables.put(owner{partTuning, pair}, nil)
		e.policy.tuningCells.give(old.cell)
		delete(e.policy.tuned, pair)
		delete(e.policy.alarms, pair)
	}
}

// newEpoch is never zero, which is what an unused register holds.
func (p *policy) newEpoch() uint32 {
	p.lastEpoch = max(p.lastEpoch+1, 1)
	return p.lastEpoch
}

// alarmed notes that the switch has raised an alarm by itself.
func (e *Engine) alarmed(pair rtt.Pair, now time.Time) {
	if e.policy.tuned[pair] != nil {
		e.policy.alarms[pair] = now.Add(e.hold)
	}
}

func (e *Engine) liftAlarms(now time.Time) {
	for pair, due := range e.policy.alarms {
		if !now.Before(due) {
			e.lift(pair)
		}
	}
}

// lift ends the switch's own alarm for a pair, even one whose digest is still on its way.
func (e *Engine) lift(pair rtt.Pair) {
	delete(e.policy.alarms, pair)
	if t := e.policy.tuned[pair]; t != nil {
		t.epoch = e.policy.newEpoch()
		e.tables.put(owner{partTuning, pair}, []*p4rt.Entity{e.pipeline.tuningEntry(t)})
	}
}

func (e *Engine) renewLease(now time.Time) {
	e.tables.put(owner{part: partLease}, []*p4rt.Entity{e.pipeline.leaseEntry(now)})
}
