package egress

import (
	"net/netip"
	"sync"
	"time"

	"github.com/google/btree"

	"outrider/internal/ids"
)

const (
	// MaxDistrust is how long a change of origin is remembered.
	MaxDistrust = 24 * time.Hour
	// A withdrawn route is remembered for this long, or at most twice as long, in case it returns with another origin.
	withdrawnFor = 10 * time.Minute
	maxWithdrawn = 1 << 16
	// A reader that falls further behind starts again with a snapshot.
	maxQueue = 1 << 18
)

// Sighting is the route that our own upstreams now give for a prefix.
type Sighting struct {
	Prefix    netip.Prefix
	Origin    ids.ASN
	Length    uint8
	Withdrawn bool
	// Loading is set while the route's session is sending its first table, in which nothing is news.
	Loading bool
}

// Offers holds this PoP's own offers, notes changes of origin, and feeds readers. It is safe for concurrent use.
type Offers struct {
	mu        sync.Mutex
	routes    *btree.BTreeG[route]
	withdrawn [2]map[netip.Prefix]Offer // the newer first
	rotated   time.Time
	readers   map[*reader]struct{}
}

type route struct {
	prefix netip.Prefix
	Offer
}

// before is cheaper than Prefix.Compare, which masks both sides.
func (r route) before(other route) bool {
	order := r.prefix.Addr().Compare(other.prefix.Addr())
	return order < 0 || order == 0 && r.prefix.Bits() < other.prefix.Bits()
}

type reader struct {
	wake    chan struct{}
	queue   []Update
	overrun bool
}

// NewOffers returns an empty set.
func NewOffers() *Offers {
	return &Offers{
		routes:  btree.NewG(32, route.before),
		readers: map[*reader]struct{}{},
	}
}

// See takes sightings, and returns the updates that they amount to.
func (o *Offers) See(sightings []Sighting, now time.Time) []Update {
	o.mu.Lock()
	defer o.mu.Unlock()
	if age := now.Sub(o.rotated); age > 2*withdrawnFor {
		o.withdrawn, o.rotated = [2]map[netip.Prefix]Offer{{}, nil}, now
	} else if age > withdrawnFor || len(o.withdrawn[0]) >= maxWithdrawn {
		o.withdrawn, o.rotated = [2]map[netip.Prefix]Offer{{}, o.withdrawn[0]}, now
	}
	var updates []Update
	for _, s := range sightings {
		old, had := o.routes.Get(route{prefix: s.Prefix})
		if s.Withdrawn {
			if had {
				o.routes.Delete(old)
				o.withdrawn[0][s.Prefix] = old.Offer
				updates = append(updates, Update{Prefix: s.Prefix, Withdrawn: true})
			}
			continue
		}
		offer, before, known := Offer{Origin: s.Origin, Length: s.Length}, old.Offer, had
		if !had && !s.Loading {
			before, known = o.predecessor(s.Prefix)
		}
		if known && s.Prefix.Bits() > 0 && (!s.Loading || before.Origin == s.Origin) {
			offer.Change = before.changeTo(s.Origin, now)
		}
		if !had || offer != old.Offer {
			o.routes.ReplaceOrInsert(route{s.Prefix, offer})
			updates = append(updates, Update{Prefix: s.Prefix, Offer: offer})
		}
	}
	for r := range o.readers {
		if r.overrun = r.overrun || len(r.queue)+len(updates) > maxQueue; r.overrun {
			r.queue = nil
		} else {
			r.queue = append(r.queue, updates...)
		}
		signal(r.wake)
	}
	return updates
}

// predecessor finds the route whose traffic a new prefix takes over.
func (o *Offers) predecessor(prefix netip.Prefix) (Offer, bool) {
	gone, wasHere := o.withdrawn[0][prefix]
	if !wasHere {
		gone, wasHere = o.withdrawn[1][prefix]
	}
	// A doubtful more-specific that comes again is a new change, however old the first one is.
	if wasHere && gone.Change == nil {
		return gone, true
	}
	// A default route's origin says nothing of who owns an address.
	for bits := prefix.Bits() - 1; bits > 0; bits-- {
		if around, ok := o.routes.Get(route{prefix: netip.PrefixFrom(prefix.Addr(), bits).Masked()}); ok {
			return around.Offer, true
		}
	}
	return gone, wasHere
}

func (o Offer) changeTo(origin ids.ASN, now time.Time) *Change {
	switch {
	case origin == o.Origin:
		return o.Change
	case o.Change == nil || now.Sub(o.Change.At) > MaxDistrust:
		return &Change{At: now, First: o.Origin, Last: o.Origin}
	case origin == o.Change.First:
		return nil
	}
	return &Change{At: now, First: o.Change.First, Last: o.Origin}
}

// Prefixes visits a snapshot of the prefixes on offer.
func (o *Offers) Prefixes(yield func(netip.Prefix) bool) {
	o.mu.Lock()
	snapshot := o.routes.Clone()
	o.mu.Unlock()
	snapshot.Ascend(func(r route) bool { return yield(r.prefix) })
}

func (o *Offers) subscribe() (*btree.BTreeG[route], *reader) {
	o.mu.Lock()
	defer o.mu.Unlock()
	r := &reader{wake: make(chan struct{}, 1)}
	o.readers[r] = struct{}{}
	return o.routes.Clone(), r
}

func (o *Offers) unsubscribe(r *reader) {
	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.readers, r)
}

func (o *Offers) take(r *reader) (updates []Update, overrun bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	updates, r.queue = r.queue, nil
	return updates, r.overrun
}

func signal(waiting chan<- struct{}) {
	select {
	case waiting <- struct{}{}:
	default:
	}
}
