package egress

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gaissmai/bart"

	"outrider/internal/ids"
)

const (
	// MaxRoutes bounds what another PoP may offer: over twice today's IPv4 and IPv6 tables together.
	MaxRoutes = 3_000_000
	// With more changed prefixes than this, one walk of the whole table is cheaper than finding each.
	maxDirty = 100_000
)

var everything = []netip.Prefix{netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)}

// Update is a new offer for a prefix, or its withdrawal.
type Update struct {
	Prefix netip.Prefix
	Offer
	Withdrawn bool
}

// Entry is a change to the forwarding table, in which the longest match wins and no match means Local.
type Entry struct {
	Prefix netip.Prefix
	Via    PoP
	Delete bool
}

// Detour is a choice made for a changed origin.
type Detour struct {
	Prefix       netip.Prefix
	Suspect, Via PoP
	Was, Origin  ids.ASN
}

// Result is what changed since the last Settle.
type Result struct {
	Entries []Entry
	// Begun may replace the detour that a prefix has.
	Begun []Detour
	Ended []netip.Prefix
}

// Table holds all PoPs' offers and keeps a forwarding table in step with them. It is safe for concurrent use.
type Table struct {
	distrust time.Duration
	limit    int
	size     atomic.Int64

	mu       sync.Mutex
	policy   Policy
	nodes    bart.Table[*node]
	counts   []int
	verdicts map[netip.Prefix]Verdict
	expiries map[offerKey]time.Time
	detours  map[netip.Prefix]Detour
	dirty    []netip.Prefix
	allDirty bool
}

type offerKey struct {
	prefix netip.Prefix
	pop    PoP
}

// node stands for the addresses of a prefix that lie in no narrower node.
type node struct {
	offers []held
	via    PoP
	// listed is whether the forwarding table has an entry, which it needs only where via differs from the node around.
	listed, measured, detoured bool
}

// held is an Offer with its PoP in what would be padding.
type held struct {
	change *Change
	origin ids.ASN
	length uint8
	pop    PoP
}

func (n *node) find(pop PoP) int {
	return slices.IndexFunc(n.offers, func(h held) bool { return h.pop == pop })
}

// NewTable returns an empty table, in which a changed origin counts for the time of distrust.
func NewTable(policy Policy, distrust time.Duration) *Table {
	t := &Table{
		distrust: distrust, limit: MaxRoutes, counts: make([]int, len(policy.Order)),
		expiries: map[offerKey]time.Time{}, detours: map[netip.Prefix]Detour{},
	}
	t.SetPolicy(policy)
	return t
}

// SetPolicy takes a policy in which Usable and Order may have changed.
func (t *Table) SetPolicy(policy Policy) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if slices.Equal(policy.Usable, t.policy.Usable) && slices.Equal(policy.Order, t.policy.Order) {
		return
	}
	policy.Usable, policy.Order = slices.Clone(policy.Usable), slices.Clone(policy.Order)
	t.policy, t.allDirty = policy, true
}

// Apply takes a PoP's updates. It stops with an error at one route too many.
func (t *Table) Apply(pop PoP, updates []Update, now time.Time) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, update := range updates {
		if update.Withdrawn {
			if n, ok := t.nodes.Get(update.Prefix); ok {
				t.withdraw(update.Prefix, n, pop)
			}
			continue
		}
		n, offer := t.node(update.Prefix), held{nil, update.Origin, update.Length, pop}
		t.touch(update.Prefix)
		i := n.find(pop)
		if i < 0 {
			if pop != Local && t.counts[pop] >= t.limit {
				return fmt.Errorf("it offers more than %d routes", t.limit)
			}
			t.counts[pop]++
			i, n.offers = len(n.offers), append(n.offers, offer)
		}
		if key := (offerKey{update.Prefix, pop}); update.Change != nil && now.Sub(update.Change.At) < t.distrust {
			offer.change, t.expiries[key] = update.Change, update.Change.At.Add(t.distrust)
		} else if n.offers[i].change != nil {
			delete(t.expiries, key)
		}
		n.offers[i] = offer
	}
	return nil
}

func (t *Table) node(prefix netip.Prefix) *node {
	n, ok := t.nodes.Get(prefix)
	if !ok {
		n = &node{}
		t.nodes.Insert(prefix, n)
	}
	return n
}

func (t *Table) withdraw(prefix netip.Prefix, n *node, pop PoP) {
	i := n.find(pop)
	if i < 0 {
		return
	}
	if n.offers[i].change != nil {
		delete(t.expiries, offerKey{prefix, pop})
	}
	n.offers = slices.Delete(n.offers, i, i+1)
	t.counts[pop]--
	t.touch(prefix)
}

func (t *Table) touch(prefix netip.Prefix) {
	if t.allDirty = t.allDirty || len(t.dirty) >= maxDirty; !t.allDirty {
		t.dirty = append(t.dirty, prefix)
	}
}

// Forget withdraws all of a PoP's offers.
func (t *Table) Forget(pop PoP) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for prefix, n := range t.nodes.All() {
		if t.counts[pop] == 0 {
			return
		}
		t.withdraw(prefix, n, pop)
	}
}

// SetVerdicts replaces all verdicts, and keeps the map. The narrowest one around a destination holds.
func (t *Table) SetVerdicts(verdicts map[netip.Prefix]Verdict) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for prefix := range t.verdicts {
		if _, kept := verdicts[prefix]; !kept {
			t.node(prefix).measured = false
			t.touch(prefix)
		}
	}
	for prefix, now := range verdicts {
		if old, ok := t.verdicts[prefix]; !ok || !slices.Equal(old.Fastest, now.Fastest) || !slices.Equal(old.Dropping, now.Dropping) {
			t.node(prefix).measured = true
			t.touch(prefix)
		}
	}
	t.verdicts = verdicts
}

// Candidates returns the usable PoPs that have a route to a host.
func (t *Table) Candidates(host netip.Addr) []PoP {
	t.mu.Lock()
	defer t.mu.Unlock()
	var pops []PoP
	for _, n := range t.nodes.Supernets(netip.PrefixFrom(host, host.BitLen())) {
		for _, offer := range n.offers {
			if t.policy.Usable[offer.pop] {
				pops = append(pops, offer.pop)
			}
		}
	}
	slices.Sort(pops)
	return slices.Compact(pops)
}

// Settle chooses again wherever something has changed or distrust has run out.
func (t *Table) Settle(now time.Time) Result {
	t.mu.Lock()
	defer t.mu.Unlock()
	for key, expiry := range t.expiries {
		if !now.Before(expiry) {
			n := t.node(key.prefix)
			n.offers[n.find(key.pop)].change = nil
			delete(t.expiries, key)
			t.touch(key.prefix)
		}
	}
	roots := t.dirty
	slices.SortFunc(roots, netip.Prefix.Compare)
	if t.allDirty {
		roots = everything
	}
	t.dirty, t.allDirty = nil, false
	w := walk{Table: t, matches: make([][]Match, len(t.counts))}
	var done netip.Prefix
	for _, root := range roots {
		if !done.Contains(root.Addr()) {
			w.visit(root)
			done = root
		}
	}
	for _, prefix := range w.empty {
		t.nodes.Delete(prefix)
	}
	t.size.Store(int64(t.nodes.Size()))
	return w.result
}

// Size returns the number of prefixes at the last Settle. It never waits.
func (t *Table) Size() int { return int(t.size.Load()) }
