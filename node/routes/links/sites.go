package links

import (
	"cmp"
	"math"
	"slices"
	"time"

	"outrider/internal/geo"
	"outrider/internal/ids"
)

const (
	// maxSites is how many sites an AS has before it counts as being everywhere.
	maxSites     = 128
	everywhereKm = 20040
)

// site is a circle that holds some prefixes of an AS. Its centre is in whole degrees.
type site struct {
	lat, lon int16
	radiusKm uint16
	seen     day
}

func (s site) centre() geo.Point { return geo.Point{Lat: float64(s.lat), Lon: float64(s.lon)} }

// Place records that an AS originates a prefix within a circle.
func (h *History) Place(at time.Time, as ids.ASN, centre geo.Point, radiusKm float64) {
	s := site{lat: int16(math.Round(centre.Lat)), lon: int16(math.Round(centre.Lon)), seen: dayOf(at)}
	s.radiusKm = uint16(min(math.Ceil(radiusKm+centre.Km(s.centre())), everywhereKm))
	h.addSite(as, s)
}

func (h *History) addSite(as ids.ASN, s site) {
	sites, known := h.sites[as]
	if !known && len(h.sites) >= maxOrigins || !s.seen.inWindow(h.expired) {
		return
	}
	i, found := slices.BinarySearchFunc(sites, s, func(a, b site) int { return cmp.Or(cmp.Compare(a.lat, b.lat), cmp.Compare(a.lon, b.lon)) })
	if !found && len(sites) < maxSites {
		h.sites[as] = slices.Insert(sites, i, s)
		return
	}
	if !found {
		i, s.radiusKm = 0, everywhereKm
	}
	sites[i].radiusKm, sites[i].seen = max(sites[i].radiusKm, s.radiusKm), max(sites[i].seen, s.seen)
}

func (h *History) expireSites(today day) {
	for as, sites := range h.sites {
		if h.sites[as] = slices.DeleteFunc(sites, func(s site) bool { return !s.seen.inWindow(today) }); len(h.sites[as]) == 0 {
			delete(h.sites, as)
		}
	}
}

// Beyond returns the least distance between the sites of a link's two ASes if that
// is more than limitKm. It returns zero if it is not, or if either AS has no site.
func (h *History) Beyond(now time.Time, link Link, limitKm int) (least int) {
	today := dayOf(now)
	for _, a := range h.sites[link.Far] {
		for _, b := range h.sites[link.Near] {
			if !a.seen.inWindow(today) || !b.seen.inWindow(today) {
				continue
			}
			gap := int(a.centre().Km(b.centre())) - int(a.radiusKm) - int(b.radiusKm)
			if gap <= limitKm {
				return 0
			}
			least = min(cmp.Or(least, gap), gap)
		}
	}
	return least
}
