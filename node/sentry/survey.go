package sentry

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/message"
	"outrider/node/rtt"
)

const (
	references = 3
	// candidates is how many reference points are kept ready for each family.
	candidates = 32
	// together is how close two alarms must be to belong to one path change.
	together = 10 * time.Second
	// restPerPair spaces out the passes over all pairs. They hold up the
	// detector, and so take only a few percent of its time however many there are.
	restPerPair = 10 * time.Microsecond
)

// traffic is a pass over all pairs, which many rounds share. Which pairs are
// alarmed is not in it: that changes too fast.
type traffic struct {
	at     time.Time
	rest   time.Duration
	v4, v6 family
}

// family sums up the pairs that have a threshold and recent windows.
type family struct {
	// pairs counts them by remote prefix, remotes by home prefix.
	pairs, remotes map[netip.Prefix]int
	// steadiest are some that had no alarm, best first.
	steadiest []rtt.Level
}

func (t *traffic) familyOf(p netip.Prefix) (same, other *family) {
	if p.Addr().Is4() {
		return &t.v4, &t.v6
	}
	return &t.v6, &t.v4
}

func active(now time.Time, level rtt.Level) bool {
	return level.Profiled && now.Sub(level.Last.End) < message.Recent
}

func steadierFirst(a, b rtt.Level) int {
	return cmp.Or(cmp.Compare(a.Largest-a.Baseline, b.Largest-b.Baseline), a.Pair.Remote.Compare(b.Pair.Remote))
}

func (s *Sentry) look(now time.Time) *traffic {
	t := &s.traffic
	if now.Sub(t.at).Abs() < max(s.cfg.Window, t.rest) {
		return t
	}
	t.at, t.rest = now, 0
	for _, f := range []*family{&t.v4, &t.v6} {
		*f = family{pairs: make(map[netip.Prefix]int, len(f.pairs)), remotes: map[netip.Prefix]int{}}
	}
	for level := range s.detector.Levels() {
		if t.rest += restPerPair; !active(now, level) {
			continue
		}
		f, _ := t.familyOf(level.Pair.Remote)
		f.pairs[level.Pair.Remote]++
		f.remotes[level.Pair.Home]++
		if !level.Alarmed && (len(f.steadiest) < candidates || steadierFirst(level, f.steadiest[candidates-1]) < 0) {
			at, _ := slices.BinarySearchFunc(f.steadiest, level, steadierFirst)
			f.steadiest = slices.Insert(f.steadiest, at, level)[:min(len(f.steadiest)+1, candidates)]
		}
	}
	return t
}

// company is the traffic that an alarm is compared with.
type company struct {
	home, all message.Census
	// quiet and surged are possible reference points.
	quiet, surged []rtt.Level
}

// companyOf leaves out pairs whose alarm has a story of its own. The other address
// family has its own paths but the same uplink, so it counts only where there is nothing else.
func (s *Sentry) companyOf(now time.Time, about message.Alarm) company {
	var c company
	same, other := s.look(now).familyOf(about.Pair.Remote)
	if s.gather(&c, same, now, about); c.all.Active < 2 {
		s.gather(&c, other, now, about)
	}
	return c
}

func (s *Sentry) gather(c *company, f *family, now time.Time, about message.Alarm) {
	c.home.Active += f.remotes[about.Pair.Home]
	c.all.Active += len(f.pairs)
	c.quiet = append(c.quiet, f.steadiest...)
	type tally struct{ surged, apart int }
	tallies := map[netip.Prefix]tally{}
	for pair, alarm := range s.raised {
		level, _ := s.detector.Level(rtt.Pair(pair))
		if f.pairs[pair.Remote] == 0 || !active(now, level) {
			continue
		}
		t, ownHome := tallies[pair.Remote], 0
		if pair.Home == about.Pair.Home {
			ownHome = 1
		}
		if alarm.Time.Sub(about.Time).Abs() >= together {
			t.apart++
			c.home.Active -= ownHome
		} else {
			t.surged++
			c.home.Surged += ownHome
			if len(c.surged) < candidates {
				c.surged = append(c.surged, level)
			}
		}
		tallies[pair.Remote] = t
	}
	// A remote prefix has surged for the whole PoP only if it has for each home prefix.
	for remote, t := range tallies {
		switch {
		case t.apart >= f.pairs[remote]:
			c.all.Active--
		case t.apart+t.surged >= f.pairs[remote]:
			c.all.Surged++
		}
	}
}

// Target is something to probe.
type Target struct {
	Peer netip.AddrPort
	// Baseline is the usual round trip to it.
	Baseline time.Duration
}

// Targets returns the endpoint that a watch is about, and its reference points.
// Prefixes that skip names are no reference: their unprotected path is known to be off.
func (s *Sentry) Targets(now time.Time, w message.Watch, skip func(netip.Prefix) bool) (peer netip.AddrPort, refs []Target) {
	if peer = s.Peer(w.Alarm); !w.References {
		return peer, nil
	}
	// Quiet prefixes come first, so that an attack on several does not pass for a change in all.
	c := s.companyOf(now, w.Alarm)
	quiet := slices.DeleteFunc(c.quiet, func(level rtt.Level) bool { return s.raised[message.Pair(level.Pair)].Raised })
	slices.SortFunc(c.surged, steadierFirst)
	for _, level := range slices.Concat(quiet, c.surged) {
		remote := level.Pair.Remote
		taken := slices.ContainsFunc(refs, func(t Target) bool { return remote.Contains(t.Peer.Addr()) })
		if len(refs) < references && !taken && remote != w.Alarm.Pair.Remote && !skip(remote) {
			refs = append(refs, Target{Peer: level.Last.Peer, Baseline: level.Baseline})
		}
	}
	return peer, refs
}

// Measure returns the passive part of a round.
func (s *Sentry) Measure(now time.Time, w message.Watch) message.Measurement {
	m := message.Measurement{Watch: w.ID}
	for _, pair := range w.Pairs {
		if level, ok := s.detector.Level(rtt.Pair(pair)); ok {
			last := level.Last
			m.Levels = append(m.Levels, message.Level{Pair: pair, RTT: last.Min, Age: max(0, now.Sub(last.End)), Span: max(0, last.End.Sub(last.Start))})
		}
	}
	switch {
	case w.References:
		c := s.companyOf(now, w.Alarm)
		m.Home, m.All = c.home, c.all
	case w.Alarm.PoP != s.pop:
		for home := range s.homes {
			if level, _ := s.detector.Level(rtt.Pair{Home: home, Remote: w.Alarm.Pair.Remote}); level.Profiled {
				m.Threshold = max(m.Threshold, level.Largest+level.Surge)
			}
		}
	}
	return m
}
