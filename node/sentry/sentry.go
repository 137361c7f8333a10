// Package sentry turns the RTT detector's changes into a PoP's alarms, and
// answers the coordinator's questions about them. It does no I/O and reads no
// clock, so the daemon and replay share it.
package sentry

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/config"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/node/rtt"
)

// MaxRaised is how many alarms a PoP has raised at once. It bounds what one
// path change costs the federation. Further alarms are raised as room is made.
const MaxRaised = 4096

// DetectorConfig fills in what a config file leaves to the detector's defaults.
func DetectorConfig(c config.Config) rtt.Config {
	d, base := c.Detector, rtt.DefaultConfig()
	return rtt.Config{
		Home: c.Homes(), HomeLater: len(c.Tunnel.Addresses) > 0,
		Window: cmp.Or(d.Window, base.Window), MinSamples: cmp.Or(d.MinSamples, base.MinSamples),
		Profile: cmp.Or(d.Profile, base.Profile), Surge: cmp.Or(d.Surge, base.Surge), SurgeShare: d.SurgeShare,
		MaxPrefixes: cmp.Or(d.MaxPrefixes, base.MaxPrefixes), MaxFlows: cmp.Or(d.MaxFlows, base.MaxFlows),
	}
}

// Sentry holds a PoP's detector and alarms. It is not safe for concurrent use.
type Sentry struct {
	pop      ids.PoP
	cfg      rtt.Config
	signer   message.Signer
	detector *rtt.Detector
	raised   map[message.Pair]message.Alarm
	// cleared has the time of each pair's last clearing, to keep its alarms in order.
	cleared map[message.Pair]time.Time
	// relearned are the last assignment's, which are done.
	relearned map[message.Relearn]bool
	traffic   traffic
	// alarmed counts the raised alarms about each remote prefix.
	alarmed map[netip.Prefix]int
	// shifted and announced are the remote and the home prefixes whose traffic a cure has moved.
	shifted, announced []netip.Prefix
	// untuned are the pairs whose profile was finished or dropped since Untuned.
	untuned map[rtt.Pair]bool
	homes   map[netip.Prefix]bool
	// egress has the pairs whose traffic leaves by another PoP, by choice and not by order.
	egress map[rtt.Pair]ids.PoP
}

// New returns a sentry that knows no traffic yet. With a nil signer its alarms have no seal.
func New(pop ids.PoP, cfg rtt.Config, signer message.Signer) *Sentry {
	return &Sentry{
		pop: pop, cfg: cfg, signer: signer, detector: rtt.NewDetector(cfg),
		raised: map[message.Pair]message.Alarm{}, cleared: map[message.Pair]time.Time{},
		alarmed: map[netip.Prefix]int{}, untuned: map[rtt.Pair]bool{},
		homes: setOf(cfg.Home), egress: map[rtt.Pair]ids.PoP{},
	}
}

// Observe takes a window and returns the alarm that it raised or cleared, if any.
func (s *Sentry) Observe(w rtt.Window) (message.Alarm, bool) {
	before, known := s.detector.Level(w.Pair)
	if !known && !s.homes[w.Pair.Home] {
		return message.Alarm{}, false // it was on its way when its home prefix went
	}
	// While the way to a prefix is known to be off, no pair may learn it as normal.
	if !before.Profiled && (s.alarmed[w.Pair.Remote] > 0 || slices.Contains(s.shifted, w.Pair.Remote)) {
		return message.Alarm{}, false
	}
	// A threshold from a longer path would hide a detour on the shorter one.
	if before.Outgrown && !slices.Contains(s.shifted, w.Pair.Remote) && !slices.Contains(s.announced, w.Pair.Home) {
		s.detector.Relearn(w.Pair)
		s.markUntuned(w.Pair)
		return message.Alarm{}, false
	}
	change, changed := s.detector.Observe(w)
	if !changed {
		level, _ := s.detector.Level(w.Pair)
		change = rtt.Change{Level: level, Before: level.Baseline}
	}
	if change.Profiled && !before.Profiled {
		s.markUntuned(w.Pair)
	}
	pair := message.Pair(w.Pair)
	alarm, raised := s.raised[pair]
	switch {
	case raised && !change.Alarmed:
		alarm.After = w.Min
		return s.clear(alarm, w.End), true
	case !raised && change.Alarmed && w.Min > change.Threshold && len(s.raised) < MaxRaised:
		alarm = s.seal(message.Alarm{
			PoP: s.pop, Time: message.After(s.cleared[pair], w.End), Raised: true, Pair: pair, Peer: w.Peer,
			Before: change.Before, After: w.Min, Threshold: change.Threshold, Surge: change.Surge,
		})
		s.raised[pair] = alarm
		s.alarmed[pair.Remote]++
		return alarm, true
	}
	return message.Alarm{}, false
}

func (s *Sentry) seal(a message.Alarm) message.Alarm {
	if s.signer == nil {
		return a
	}
	return a.Signed(s.signer)
}

func (s *Sentry) clear(a message.Alarm, now time.Time) message.Alarm {
	a.Raised, a.Time = false, message.After(a.Time, now)
	if _, raised := s.raised[a.Pair]; raised {
		delete(s.raised, a.Pair)
		if s.alarmed[a.Pair.Remote]--; s.alarmed[a.Pair.Remote] == 0 {
			delete(s.alarmed, a.Pair.Remote)
		}
	}
	if len(s.cleared) >= s.cfg.MaxPrefixes {
		clear(s.cleared)
	}
	s.cleared[a.Pair] = a.Time
	return s.seal(a)
}

// Relearn profiles again the pairs that an assignment names and the last one
// did not. It returns the alarms that this clears.
func (s *Sentry) Relearn(now time.Time, wanted []message.Relearn) []message.Alarm {
	var cleared []message.Alarm
	done := map[message.Relearn]bool{}
	for _, r := range wanted {
		r.AlarmTime = r.AlarmTime.UTC()
		done[r] = true
		alarm, raised := s.raised[r.Pair]
		if s.relearned[r] || raised && alarm.Time.After(r.AlarmTime) {
			continue
		}
		if r.IdleToo {
			s.relearnIdle(r.AlarmTime)
		}
		s.detector.Relearn(rtt.Pair(r.Pair))
		s.markUntuned(rtt.Pair(r.Pair))
		if raised {
			cleared = append(cleared, s.clear(alarm, now))
		}
	}
	s.relearned = done
	return cleared
}

// relearnIdle drops the profiles that no window has tested since a time. Each would alarm with its next one.
func (s *Sentry) relearnIdle(since time.Time) {
	for level := range s.detector.Levels() {
		if !level.Alarmed && level.Last.Start.Before(since) {
			s.detector.Relearn(level.Pair)
			s.markUntuned(level.Pair)
		}
	}
}

// Disown clears an alarm of this PoP's that others still hold from before its restart.
func (s *Sentry) Disown(now time.Time, old message.Alarm) (message.Alarm, bool) {
	if _, raised := s.raised[old.Pair]; raised || !old.Raised || old.PoP != s.pop {
		return message.Alarm{}, false
	}
	return s.clear(old, now), true
}

// SetMoved names the remote prefixes that are shifted and the home prefixes that are announced.
func (s *Sentry) SetMoved(shifted, announced []netip.Prefix) {
	s.shifted, s.announced = shifted, announced
}

// Peer returns the endpoint of a pair that was active last.
func (s *Sentry) Peer(a message.Alarm) netip.AddrPort {
	if level, ok := s.detector.Level(rtt.Pair(a.Pair)); ok && a.PoP == s.pop && level.Last.Peer.IsValid() {
		return level.Last.Peer
	}
	return a.Peer
}

// Raised returns the alarms that stand, oldest first.
func (s *Sentry) Raised() []message.Alarm {
	return slices.SortedFunc(maps.Values(s.raised), func(a, b message.Alarm) int { return a.Time.Compare(b.Time) })
}

// Profiled counts the pairs that have a threshold.
func (s *Sentry) Profiled() (count int) {
	for level := range s.detector.Levels() {
		if level.Profiled {
			count++
		}
	}
	return count
}

// Health fills in the detector's part of a report.
func (s *Sentry) Health() message.Health {
	return message.Health{Profiled: s.Profiled(), Alarms: len(s.raised), Evictions: s.detector.Evictions()}
}
