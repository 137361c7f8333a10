package locate

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
)

// The search for a reference point tries this many routers in a round, and in all.
const retreatStep, retreatLimit = 3, 6

// site is what is usual on the way to a prefix. All its hosts share it.
type site struct {
	learned bool
	// accepted lets it be learned in spite of a suspicion.
	accepted bool
	usual    way
	reading  message.Reading
	// origin is the AS that the prefix mapped to when the way was learned. Later the routes may name an attacker before the way shows it.
	origin ids.ASN
	// similarity is the usual one between the paths to the target and to the best reference point.
	similarity float64
	// found has a reference point for each access router that the path has used, the latest first.
	found []netip.Addr
	// candidates are the routers still to be tried, nearest to the prefix first.
	candidates []netip.Addr
	references map[netip.Addr]*usualReading
}

// usualReading has the least of the latest round trips, so that the first rounds of a rise do not count as usual.
type usualReading struct {
	message.Reading
	latest [8]time.Duration
	next   int
}

func (u *usualReading) learn(r message.Reading) {
	if r.Hops == 0 {
		u.Path = r.Path
		return
	}
	u.latest[u.next], u.next, u.Reading = r.RTT, (u.next+1)%len(u.latest), r
	for _, rtt := range u.latest {
		if rtt > 0 {
			u.RTT = min(u.RTT, rtt)
		}
	}
}

// adopt takes a way as the usual one, and starts to look for its reference point.
func (s *site) adopt(w way, vantage message.Vantage) {
	s.usual, s.origin, s.similarity, s.candidates = w, 0, 0, nil
	s.references = map[netip.Addr]*usualReading{}
	if vantage == message.Outside {
		s.retreat()
	}
}

// retreat lists the routers of the last two ASes. One further back would say little about the prefix.
func (s *site) retreat() {
	s.candidates = nil
	var crossed []ids.ASN
	for _, hop := range slices.Backward(s.usual.hops) {
		if hop.AS != 0 && !slices.Contains(crossed, hop.AS) {
			crossed = append(crossed, hop.AS)
		}
		if len(crossed) > 2 || len(s.candidates) == retreatLimit {
			return
		}
		if Public(hop.Address) && !slices.Contains(s.candidates, hop.Address) {
			s.candidates = append(s.candidates, hop.Address)
		}
	}
}

func (s *site) nextCandidates() []netip.Addr {
	return s.candidates[:min(len(s.candidates), retreatStep)]
}

// refine takes in a round on the usual AS path.
func (s *site) refine(r *round) {
	for _, candidate := range s.nextCandidates() {
		i := slices.IndexFunc(r.References, func(t Trace) bool { return t.To == candidate })
		if i < 0 {
			break
		}
		if s.candidates = s.candidates[1:]; r.References[i].Reached {
			others := slices.DeleteFunc(slices.Clone(s.found), func(a netip.Addr) bool { return a == candidate })
			s.found, s.candidates = append([]netip.Addr{candidate}, others[:min(len(others), message.MaxReferences-1)]...), nil
			break
		}
	}
	if r.Target.Reached && len(r.Target.Hops) > 0 {
		s.origin = cmp.Or(s.origin, r.Target.Hops[len(r.Target.Hops)-1].AS)
	}
	if s.fillIn(r.way) && r.Vantage == message.Outside && (len(s.found) == 0 || !s.nearest(s.found[0])) {
		s.retreat()
	}
	known := s.known(r.Survey.Target)
	maps.DeleteFunc(s.references, func(a netip.Addr, _ *usualReading) bool { return !slices.Contains(known, a) })
	best, all := 0.0, 0
	for _, t := range r.References {
		if !t.Reached || !slices.Contains(known, t.To) {
			continue
		}
		w := wayOf(t, r.Survey.Target.Prefix)
		if s.references[t.To] == nil {
			s.references[t.To] = &usualReading{}
		}
		s.references[t.To].learn(readingOf(t, w))
		if all++; w.lastAS() != 0 {
			best = max(best, compare(s.usual, w, s.expects).similarity)
		}
	}
	// A round that lacks some reference points may lack the best.
	if all == len(known) || best > s.similarity {
		s.similarity = best
	}
}

// nearest says whether a router is the last that answers on the usual way.
func (s *site) nearest(router netip.Addr) bool {
	for _, hop := range slices.Backward(s.usual.hops) {
		if Public(hop.Address) {
			return hop.Address == router
		}
	}
	return false
}

// fillIn keeps what the usual way knows of hops that were silent this time, and says whether a router is new.
func (s *site) fillIn(w way) (changed bool) {
	if len(w.hops) < len(s.usual.hops) || len(w.hops) > len(s.usual.hops) && !s.usual.open || slices.Equal(w.hops, s.usual.hops) {
		return false
	}
	hops := slices.Clone(w.hops)
	for i, old := range s.usual.hops {
		if !hops[i].Address.IsValid() || hops[i].Address == old.Address && hops[i].AS == 0 {
			hops[i] = old
		}
		changed = changed || hops[i].Address != old.Address
	}
	changed, s.usual.hops = changed || len(hops) > len(s.usual.hops), hops
	return changed
}

// known returns the found and the given reference points, this PoP's latest find first.
func (s *site) known(target message.Target) []netip.Addr {
	var known []netip.Addr
	for _, a := range slices.Concat(s.found, target.References) {
		if !target.Prefix.Contains(a) && a.Is4() == target.Host.Is4() && !slices.Contains(known, a) {
			known = append(known, a)
		}
	}
	return known
}

func (s *site) expects(as ids.ASN) bool { return as == s.origin || s.usual.crosses(as) }

// judged is the comparison with one reference point.
type judged struct {
	likeness
	trace     Trace
	way       way
	agreement message.Agreement
}

var agreementRank = map[message.Agreement]int{message.Disagrees: 1, message.Agrees: 2}

func (j judged) better(other judged) bool {
	return cmp.Or(cmp.Compare(agreementRank[j.agreement], agreementRank[other.agreement]), cmp.Compare(j.similarity, other.similarity)) > 0
}

func (s *site) judge(cfg *Config, r *round, reference Trace) judged {
	j := judged{trace: reference, way: wayOf(reference, r.Survey.Target.Prefix).mended(s.usual)}
	if j.way.lastAS() == 0 || r.way.lastAS() == 0 {
		return j
	}
	before, expected, knowsEnd := 1.0, s.expects, s.learned && !s.usual.open
	if s.learned && s.similarity > 0 {
		before = s.similarity
	}
	if !knowsEnd {
		// What lies behind the reference point is unknown, so only a way that comes back to its AS is astray.
		returns := r.way.lastAS() == j.way.lastAS() || !r.way.crosses(j.way.lastAS())
		expected = func(as ids.ASN) bool { return !returns || s.learned && s.expects(as) }
	}
	j.likeness = compare(r.way, j.way, expected)
	// A silent hop on the way to the reference point is no excuse for ending in an AS that was never seen.
	last := r.way.lastAS()
	endsAstray := knowsEnd && !s.expects(last) && !j.way.crosses(last)
	unseenEnd := r.way.hops[len(r.way.hops)-1].AS == 0 || j.way.lastAS() == s.origin && last == j.way.lastBefore(s.origin)
	switch {
	case r.usual: // if the paths part, it is the reference point's that moved
		j.agreement = message.Agrees
	case j.astray || endsAstray || j.loops && !loops(s.usual.knownASes()):
		j.agreement = message.Disagrees
	case !j.entered && j.within && unseenEnd: // nothing is known to differ
	case before >= cfg.PathChange*j.similarity:
		j.agreement = message.Disagrees
	case j.entered:
		j.agreement = message.Agrees
	}
	return j
}

// An AS whose routers are silent, or numbered by its provider, shows only as hiddenHops unknown hops, or as any hop that adds hiddenDelay.
const hiddenHops, hiddenDelay = 2, 10 * time.Millisecond

// hidesDetour says that the way still passes the usual reference point, but has gained hops which the way to that has not.
func (s *site) hidesDetour(r *round) bool {
	if !s.learned || s.usual.open || r.way.open || len(r.way.hops) <= len(s.usual.hops) {
		return false
	}
	return slices.ContainsFunc(r.References, func(t Trace) bool {
		usual := s.references[t.To]
		if !t.Reached || usual == nil || !s.usual.passes(t.To) || !r.way.passes(t.To) {
			return false
		}
		// Hops behind the reference point are the owner's business.
		place := r.way.place(t.To)
		hops := min(place-s.usual.place(t.To)-max(len(t.Hops)-usual.Hops, 0), place+1-len(t.Hops))
		delay := r.Target.RTT - s.reading.RTT - max(t.RTT-usual.RTT, 0)
		return min(hops, r.way.unknown()-s.usual.unknown()) >= hiddenHops || hops > 0 && delay >= max(hiddenDelay, s.reading.RTT/4)
	})
}

// leftAfter returns the AS of the last router before a way leaves the usual one.
func (s *site) leftAfter(w way) ids.ASN {
	shared := 0
	for shared < min(len(w.hops), len(s.usual.hops)) && w.hops[shared] == s.usual.hops[shared] {
		shared++
	}
	return way{hops: w.hops[:shared]}.lastAS()
}

// assess fills in what the reference points say.
func (s *site) assess(cfg *Config, r *round, o *message.Observation) {
	var best judged
	access := r.way.lastBefore(s.origin)
	known, ownLost, rejoins := s.known(r.Survey.Target), false, s.learned && access == s.usual.lastBefore(s.origin)
	for _, t := range r.References {
		if !t.Reached {
			ownLost = ownLost || len(s.found) > 0 && t.To == s.found[0]
		} else if slices.Contains(known, t.To) {
			j := s.judge(cfg, r, t)
			rejoins = rejoins || access == j.way.lastBefore(s.origin)
			if !best.trace.Reached || j.better(best) || !best.better(j) && r.way.passes(t.To) && !r.way.passes(best.trace.To) {
				best = j
			}
		}
	}
	if !best.trace.Reached {
		return
	}
	o.Reference, o.ReferenceNow, o.Agreement = best.trace.To, readingOf(best.trace, best.way), best.agreement
	if usual := s.references[o.Reference]; usual != nil && s.learned {
		o.ReferenceBefore = usual.Reading
	}
	switch {
	case o.Agreement != message.Disagrees:
		if s.hidesDetour(r) {
			o.Agreement, o.Fork, o.Rejoins = message.Disagrees, s.leftAfter(r.way), true
		}
	case ownLost: // the usual access router is gone, and that is reason enough for another path
		o.Agreement = ""
	default:
		o.Fork, o.Stray = best.fork, best.stray
		if at := slices.IndexFunc(r.way.hops, func(h Hop) bool { return h.AS == o.Stray }); o.Stray != 0 {
			rest := way{hops: r.way.hops[at:]}
			// Every way to the owner passes the owner's own routers, so those show nothing.
			passesReference := slices.ContainsFunc(rest.hops, func(h Hop) bool { return h.AS != s.origin && slices.Contains(known, h.Address) })
			o.Rejoins = o.Stray != r.way.lastAS() && access != o.Stray && (rejoins && rest.crosses(access) || passesReference)
		}
	}
}
