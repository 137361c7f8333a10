package routes

import (
	"net/netip"
	"time"

	"outrider/internal/geo"
	"outrider/internal/ids"
	"outrider/node/routes/links"
)

const (
	surveyBits = 20
	// maxUnplaced bounds the queue. A route that finds it full is taken at its next announcement.
	maxUnplaced = 1 << 18
)

// Locate returns a circle that holds a prefix.
type Locate func(netip.Prefix) (centre geo.Point, radiusKm float64, ok bool)

// survey queues the routes whose prefixes the geographic constraint wants located.
// That takes far longer than judging an update, so it is left to the checker's caller.
type survey struct {
	// seen has a tag of the last route in each slot, which keeps most repeats out.
	seen  []uint32
	queue Unplaced
}

func (s *survey) note(r *route) {
	origin := r.origin()
	if origin == 0 || r.prefix.Bits() == 0 || len(s.queue) >= maxUnplaced {
		return
	}
	if s.seen == nil {
		s.seen = make([]uint32, 1<<surveyBits)
	}
	hash := links.Hash(r.prefix) + uint64(origin)*0x9e3779b97f4a7c15
	if slot, tag := &s.seen[hash>>(64-surveyBits)], uint32(hash>>8)|1; *slot != tag {
		*slot, s.queue = tag, append(s.queue, origination{r.prefix, origin})
	}
}

// Unplaced are routes whose prefixes have yet to be located.
type Unplaced []origination

// Locate needs no lock on the checker. Its result is for Place.
func (u Unplaced) Locate(locate Locate) Placed {
	var placed Placed
	for _, o := range u {
		if centre, radiusKm, ok := locate(o.prefix); ok {
			placed = append(placed, placement{o.origin, centre, radiusKm})
		}
	}
	return placed
}

// Placed says where some ASes have prefixes.
type Placed []placement

type placement struct {
	origin   ids.ASN
	centre   geo.Point
	radiusKm float64
}

func (p Placed) addTo(history *links.History, at time.Time) {
	for _, one := range p {
		history.Place(at, one.origin, one.centre, one.radiusKm)
	}
}

// Unplaced hands over the routes that were new since its last call.
func (c *Checker) Unplaced() Unplaced {
	queue := c.survey.queue
	c.survey.queue = nil
	return queue
}

// Place teaches the geographic constraint.
func (c *Checker) Place(now time.Time, placed Placed) { placed.addTo(c.sites(), now) }

// sites is where the ASes' locations are kept: in the link history if there is one.
func (c *Checker) sites() *links.History {
	if c.history != nil {
		return c.history
	}
	return c.unsavedSites
}

// learnsFromAll says whether routes that no rule covers matter.
func (c *Checker) learnsFromAll() bool {
	return c.history != nil || len(c.ownASes) > 0 || c.set.Filters.MaxKm > 0
}
