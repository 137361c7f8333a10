package locate

import (
	"cmp"
	"net/netip"
	"slices"

	"outrider/internal/ids"
	"outrider/internal/message"
)

// way is a trace without the hops inside the target's prefix: a hijack decides what AS those map to.
type way struct {
	hops []Hop
	// open says that it ends in silence, so that anything may follow.
	open bool
}

func wayOf(t Trace, prefix netip.Prefix) way {
	hops := t.Hops
	for len(hops) > 0 && (prefix.Contains(hops[len(hops)-1].Address) || !t.Reached && !hops[len(hops)-1].Address.IsValid()) {
		hops = hops[:len(hops)-1]
	}
	if inside := func(h Hop) bool { return prefix.Contains(h.Address) }; slices.ContainsFunc(hops, inside) {
		hops = slices.DeleteFunc(slices.Clone(hops), inside)
	}
	return way{hops, !t.Reached}
}

// mended fills in the silent hops before the last router that stands where it does on the usual way.
func (w way) mended(usual way) way {
	end := 0
	for i, hop := range w.hops[:min(len(w.hops), len(usual.hops))] {
		if old := usual.hops[i]; hop.Address.IsValid() && hop.Address == old.Address {
			end = i
		} else if hop.AS != old.AS && hop.Address.IsValid() && old.Address.IsValid() {
			break
		}
	}
	if !slices.Contains(w.hops[:end], Hop{}) {
		return w
	}
	w.hops = slices.Clone(w.hops)
	for i, hop := range w.hops[:end] {
		w.hops[i] = cmp.Or(hop, usual.hops[i])
	}
	return w
}

// lastAS is zero if no hop is in a known AS.
func (w way) lastAS() ids.ASN { return w.lastBefore(0) }

// lastBefore returns the last known AS other than the origin.
func (w way) lastBefore(origin ids.ASN) ids.ASN {
	for _, hop := range slices.Backward(w.hops) {
		if hop.AS != 0 && hop.AS != origin {
			return hop.AS
		}
	}
	return 0
}

func (w way) crosses(as ids.ASN) bool {
	return slices.ContainsFunc(w.hops, func(h Hop) bool { return h.AS == as })
}

func (w way) passes(router netip.Addr) bool { return w.place(router) >= 0 }

// place returns where a router comes last, or -1.
func (w way) place(router netip.Addr) int {
	for i, hop := range slices.Backward(w.hops) {
		if hop.Address == router {
			return i
		}
	}
	return -1
}

func (w way) unknown() (count int) {
	for _, hop := range w.hops {
		if hop.AS == 0 {
			count++
		}
	}
	return count
}

// appendAS extends an AS path. Unknown hops stay as zeros, unless one AS encloses them.
func appendAS(path []ids.ASN, as ids.ASN) []ids.ASN {
	known := len(path)
	for known > 0 && path[known-1] == 0 {
		known--
	}
	if known > 0 && path[known-1] == as {
		return path[:known]
	}
	return append(path, as)
}

// asPath leaves out the unknown hops that other has too, since those hide no difference.
func (w way) asPath(other way) []ids.ASN {
	path, together := make([]ids.ASN, 0, len(w.hops)), true
	for i, hop := range w.hops {
		together = together && i < len(other.hops) && (hop.AS == other.hops[i].AS || hop.AS == 0 || other.hops[i].AS == 0)
		if hop.AS != 0 || (!together || other.hops[i].AS != 0) && (!hop.Address.IsValid() || !other.passes(hop.Address)) {
			path = appendAS(path, hop.AS)
		}
	}
	return path
}

func readingOf(t Trace, w way) message.Reading {
	r := message.Reading{Path: slices.Compact(w.asPath(way{}))}
	if t.Reached {
		r.Hops, r.RTT = len(t.Hops), t.RTT
	}
	return r
}

// distance counts the ASes in which two paths differ. Unlike the paper's Hamming distance it aligns them
// first, since a silent hop may or may not hide an AS. An open path matches whatever follows its end.
func distance(a, b []ids.ASN, aOpen, bOpen bool) int {
	skip := func(as ids.ASN) int { return int(min(as, 1)) }
	row := make([]int, 1, message.MaxHops+1)
	for j, as := range b {
		row = append(row, row[j]+skip(as))
	}
	early := row[len(b)]
	for _, x := range a {
		diagonal := row[0]
		row[0] += skip(x)
		for j, y := range b {
			if x != y && x != 0 && y != 0 {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j+1]+skip(x), row[j]+skip(y))
		}
		early = min(early, row[len(b)])
	}
	d := row[len(b)]
	if aOpen {
		d = slices.Min(row)
	}
	if bOpen {
		d = min(d, early)
	}
	return d
}

// like says whether two ways may cross the same ASes.
func (w way) like(other way) bool {
	return slices.Equal(w.hops, other.hops) || distance(w.asPath(other), other.asPath(w), w.open, other.open) == 0
}

// likeness compares the way to the target with the way to one reference point.
type likeness struct {
	similarity float64
	// entered says that the way to the target crosses the reference point's AS.
	entered bool
	// astray says that it ends by an AS which is not known to lie before the prefix. The paper cuts that end off.
	astray bool
	// loops says that it leaves an AS and comes back, and the other does not.
	loops bool
	// within says that it crosses no AS that the other does not.
	within bool
	// fork and stray are as in message.Observation.
	fork, stray ids.ASN
}

// compare takes expected to say which ASes may lie between a reference point and the prefix.
func compare(target, reference way, expected func(ids.ASN) bool) (l likeness) {
	t, r := target.asPath(reference), reference.asPath(target)
	entrance := reference.lastAS()
	r = r[:lastIndex(r, entrance)+1]
	head, differences := t, 0
	if i := lastIndex(t, entrance); i >= 0 {
		head, l.entered = t[:i+1], true
		for _, as := range t[i+1:] {
			if as != 0 && !expected(as) {
				differences++
			}
		}
	}
	l.astray = differences > 0
	differences += distance(head, r, target.open && !l.entered, false)
	if last := target.lastAS(); !l.entered && differences > 0 && last != 0 {
		l.astray = !expected(last) && !slices.Contains(r, last)
	}
	t, r = slices.DeleteFunc(t, unmapped), slices.DeleteFunc(r, unmapped)
	l.loops = loops(t) && !loops(r)
	l.within = !slices.ContainsFunc(t, func(as ids.ASN) bool { return !slices.Contains(r, as) })
	l.similarity = max(0, 1-float64(differences)/float64(len(r)))
	l.fork, l.stray = parting(t, r, expected)
	return l
}

func unmapped(as ids.ASN) bool { return as == 0 }

func lastIndex(path []ids.ASN, as ids.ASN) int {
	i := len(path) - 1
	for i >= 0 && path[i] != as {
		i--
	}
	return i
}

// loops says that a path leaves an AS and comes back to it.
func loops(path []ids.ASN) bool {
	for i, as := range path {
		if slices.Contains(path[:i], as) {
			return true
		}
	}
	return false
}

// parting prefers an AS that is new altogether, since either trace may have missed one of the old.
func parting(target, reference []ids.ASN, expected func(ids.ASN) bool) (fork, stray ids.ASN) {
	at := slices.IndexFunc(target, func(as ids.ASN) bool { return !slices.Contains(reference, as) && !expected(as) })
	if at < 0 {
		for at = 0; at < min(len(target), len(reference)) && target[at] == reference[at]; {
			at++
		}
	}
	if at > 0 {
		fork = target[at-1]
	}
	if at < len(target) {
		stray = target[at]
	}
	return fork, stray
}
