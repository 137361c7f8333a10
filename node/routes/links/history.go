// Package links remembers which ASes have been seen next to each other, so
// that a forged link far from the origin stands out.
package links

import (
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/ids"
)

// Window is how long a link is remembered: ten months.
const Window = windowDays * 24 * time.Hour

const (
	windowDays = 305
	// maxLinks is a few times what all public collectors see. Links towards our origins have room beyond it.
	maxLinks     = 1 << 21
	verifiedRoom = 1 << 18
	maxOrigins   = 1 << 18
	// maxHops is far beyond any real path without its prepends.
	maxHops = 32
)

// Link is two neighbours in a path. Near is the one nearer to the origin.
type Link struct{ Far, Near ids.ASN }

// day counts from 1 on 1 January 1970. Zero is never.
type day uint16

const secondsADay = 24 * 60 * 60

func dayOf(t time.Time) day { return day(min(max(t.Unix()/secondsADay+1, 1), math.MaxUint16)) }

func (d day) time() time.Time { return time.Unix((int64(d)-1)*secondsADay, 0).UTC() }

func (d day) inWindow(today day) bool { return d != 0 && int(today)-int(d) <= windowDays }

// History holds the directed links of the last ten months. It is not safe for concurrent use.
type History struct {
	links map[Link]record
	// origins are the ASes towards which a path was verified.
	origins map[ids.ASN]day
	// sites are where each AS's prefixes are.
	sites map[ids.ASN][]site
	// expired is the day of the last Expire. What had left the window by then is not taken in again.
	expired day
	scratch []companion
}

// New returns an empty history.
func New() *History {
	return &History{links: map[Link]record{}, origins: map[ids.ASN]day{}, sites: map[ids.ASN][]site{}}
}

// Observe records a path towards any prefix. A path runs from the peer to the
// origin and has no prepends; one with a loop is dropped, since one AS could
// show a link in both directions with it.
func (h *History) Observe(at time.Time, prefix netip.Prefix, path []ids.ASN) {
	h.add(dayOf(at), 0, prefix, path)
}

// Verify records a path towards one of our origins whose links are all genuine.
func (h *History) Verify(at time.Time, prefix netip.Prefix, path []ids.ASN) {
	if today := dayOf(at); h.add(today, today, prefix, path) {
		h.addOrigin(path[len(path)-1], today)
	}
}

func (h *History) add(seen, verified day, prefix netip.Prefix, path []ids.ASN) bool {
	if len(path) < 2 || len(path) > maxHops {
		return false
	}
	for i, as := range path {
		if slices.Contains(path[:i], as) {
			return false
		}
	}
	var left [maxHops]companion
	used := useBy(prefix, path[0])
	for i := range len(path) - 1 {
		link := Link{path[i], path[i+1]}
		if old := h.links[link]; !old.holds(seen, verified, used, path[:i]) {
			h.addRecord(link, record{seen, verified, used, left[:i]})
		}
		left[i].as = path[i]
	}
	return true
}

func (h *History) addRecord(link Link, news record) {
	old, known := h.links[link]
	room := maxLinks
	if news.verified != 0 {
		room += verifiedRoom
	}
	if !known && len(h.links) >= room || !news.seen.inWindow(h.expired) {
		return
	}
	merged := old.merge(news, h.scratch[:0])
	h.scratch = merged.left
	if merged.seen != old.seen || merged.verified != old.verified || merged.use != old.use || !slices.Equal(merged.left, old.left) {
		merged.left = append(old.left[:0], merged.left...)
		if len(merged.left) == 0 {
			merged.left = nil
		}
		h.links[link] = merged
	}
}

func (h *History) addOrigin(as ids.ASN, seen day) {
	if old, known := h.origins[as]; old < seen && seen.inWindow(h.expired) && (known || len(h.origins) < maxOrigins) {
		h.origins[as] = seen
	}
}

// Merge adds all that other holds. Merging it again changes nothing.
func (h *History) Merge(other *History) {
	if other == nil {
		return
	}
	for link, r := range other.links {
		h.addRecord(link, r)
	}
	for as, seen := range other.origins {
		h.addOrigin(as, seen)
	}
	for as, sites := range other.sites {
		for _, s := range sites {
			h.addSite(as, s)
		}
	}
}

// Expire frees what has left the window. It has work only once a day.
func (h *History) Expire(now time.Time) {
	today := dayOf(now)
	if today == h.expired {
		return
	}
	h.expired = today
	maps.DeleteFunc(h.links, func(_ Link, r record) bool { return !r.seen.inWindow(today) })
	maps.DeleteFunc(h.origins, func(_ ids.ASN, seen day) bool { return !seen.inWindow(today) })
	h.expireSites(today)
}

// Knows says whether the history holds a verified path towards an origin.
func (h *History) Knows(now time.Time, origin ids.ASN) bool {
	return h.origins[origin].inWindow(dayOf(now))
}

// Standing is what the history says of a link.
type Standing uint8

// The standings.
const (
	// Verified is a link that has carried one of our routes.
	Verified Standing = iota
	// TwoWay is one that was seen in reverse, by way of other ASes than now.
	TwoWay
	// OneWay is one that was never seen in reverse.
	OneWay
	// OneSource is one that was seen both ways, but always through one AS, which may have made it up.
	OneSource
)

// Genuine says that the link raises no suspicion.
func (s Standing) Genuine() bool { return s == Verified || s == TwoWay }

// Judge returns the standing of a link in a path that has the ASes left between the peer and the link.
func (h *History) Judge(now time.Time, link Link, left []ids.ASN) Standing {
	today := dayOf(now)
	if h.links[link].verified.inWindow(today) {
		return Verified
	}
	reverse := h.links[Link{link.Near, link.Far}]
	if !reverse.seen.inWindow(today) {
		return OneWay
	}
	for _, c := range reverse.left {
		if !c.missed.inWindow(today) && slices.Contains(left, c.as) {
			return OneSource
		}
	}
	return TwoWay
}

// Summary describes a history.
type Summary struct {
	// Links are directed. TwoWay and Verified count some of them.
	Links, TwoWay, Verified int
	// Origins are sorted.
	Origins []ids.ASN
	// Oldest and Newest span the days on which the links were last seen. They are zero without links.
	Oldest, Newest time.Time
}

// Summary counts all that the history holds, in the window or not.
func (h *History) Summary() Summary {
	s := Summary{Links: len(h.links), Origins: slices.Sorted(maps.Keys(h.origins))}
	oldest, newest := day(math.MaxUint16), day(0)
	for link, r := range h.links {
		oldest, newest = min(oldest, r.seen), max(newest, r.seen)
		if r.verified != 0 {
			s.Verified++
		}
		if _, both := h.links[Link{link.Near, link.Far}]; both {
			s.TwoWay++
		}
	}
	if s.Links > 0 {
		s.Oldest, s.Newest = oldest.time(), newest.time()
	}
	return s
}
