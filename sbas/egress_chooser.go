package sbas

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	way "outrider/sbas/internal/egress"
	"outrider/sbas/internal/kernel"
)

const (
	linkInterval = 50 * time.Millisecond
	// Backbone RTTs are averaged over about this many intervals, and must differ by backboneMargin to change the order.
	rttSmoothing, backboneMargin = 100, 2 * time.Millisecond
	// Up to this many routes, the table is rewritten about as fast as a rule could bypass it.
	smallTable = 2000
	// This many detours are named in the status, and in the log each second.
	namedDetours = 10
)

// chooser keeps the kernel's egress table in step with all PoPs' offers.
type chooser struct {
	*egress
	table   *way.Table
	kernel  *kernel.Egress
	wake    chan struct{}
	detours detours
	// known marks the PoPs whose snapshot is complete.
	known  []atomic.Bool
	policy atomic.Pointer[way.Policy]
}

func newChooser(e *egress) *chooser {
	cfg := e.p.cfg
	policy := way.Policy{ByLength: cfg.Egress.Metric == MetricASPath}
	for pop, member := range e.members {
		policy.Usable = append(policy.Usable, way.PoP(pop) == way.Local)
		policy.Avoid = append(policy.Avoid, slices.Contains(cfg.Egress.Avoid, member.Name))
		policy.Order = append(policy.Order, way.PoP(pop))
	}
	c := &chooser{
		egress: e, table: way.NewTable(policy, cfg.Egress.Distrust), kernel: kernel.NewEgress(cfg.families(), e.p.BackboneDevices(), cfg.Logger),
		wake: make(chan struct{}, 1), detours: detours{egress: e, active: map[netip.Prefix]way.Detour{}}, known: make([]atomic.Bool, len(e.members)),
	}
	c.policy.Store(&policy)
	return c
}

func (c *chooser) apply(pop way.PoP, updates []way.Update) error {
	if len(updates) == 0 {
		return nil
	}
	defer signal(c.wake)
	// What the backbone cannot carry is no offer.
	internal := c.members[way.Local].internal()
	updates = slices.DeleteFunc(updates, func(u way.Update) bool { return !hasFamily(internal, kernel.FamilyOf(u.Prefix.Addr())) })
	return c.table.Apply(pop, updates, time.Now())
}

// watchLinks never waits for the table, which may be busy with a million routes.
func (c *chooser) watchLinks(ctx context.Context) {
	rtts := make([]time.Duration, len(c.members))
	for way.Sleep(ctx, linkInterval) {
		old := c.policy.Load()
		policy := *old
		policy.Usable, policy.Order = slices.Clone(old.Usable), slices.Clone(old.Order)
		var stranded int
		for i, link := range c.p.backbone.Links() {
			pop := i + 1
			policy.Usable[pop] = link.Up && c.known[pop].Load()
			switch {
			case !link.Up:
				stranded += c.kernel.Count(kernel.Exit(pop))
			case rtts[pop] == 0:
				rtts[pop] = link.RTT
			default:
				rtts[pop] += (link.RTT - rtts[pop]) / rttSmoothing
			}
		}
		way.Reorder(policy.Order[1:], rtts, backboneMargin)
		if !slices.Equal(policy.Usable, old.Usable) || !slices.Equal(policy.Order, old.Order) {
			c.policy.Store(&policy)
			signal(c.wake)
		}
		if pause := stranded > 0 && c.table.Size() > smallTable; c.paused.Swap(pause) != pause {
			c.p.requestReconcile()
			c.p.cfg.Logger.Info("egress choice pauses while a lost PoP's routes are removed", "paused", pause, "routes", stranded)
		}
	}
}

func (c *chooser) keepSettled(ctx context.Context) {
	tick := time.NewTicker(time.Second) // for distrust that runs out
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		case <-c.wake:
		}
		began := time.Now()
		c.table.SetPolicy(*c.policy.Load())
		result := c.table.Settle(began)
		entries := make(map[netip.Prefix]kernel.Exit, len(result.Entries))
		for _, entry := range result.Entries {
			if entries[entry.Prefix] = kernel.Exit(entry.Via); entry.Delete {
				entries[entry.Prefix] = kernel.NoExit
			}
		}
		c.kernel.Set(entries)
		c.detours.take(result, began)
		// However the offers churn, choosing takes at most half a core.
		way.Sleep(ctx, max(reconcilePause, time.Since(began)))
	}
}

// detours shows the operator the choices made for a changed origin.
type detours struct {
	egress *egress
	second time.Time
	logged int

	mu     sync.Mutex
	active map[netip.Prefix]way.Detour
}

func (d *detours) take(result way.Result, now time.Time) {
	d.mu.Lock()
	for _, prefix := range result.Ended {
		delete(d.active, prefix)
	}
	for _, detour := range result.Begun {
		d.active[detour.Prefix] = detour
	}
	d.mu.Unlock()

	log := d.egress.p.cfg.Logger
	if now.Sub(d.second) >= time.Second {
		if d.logged > namedDetours {
			log.Warn("more egress choices began or ended for a changed origin", "count", d.logged-namedDetours)
		}
		d.second, d.logged = now, 0
	}
	for _, detour := range result.Begun {
		if d.logged++; d.logged <= namedDetours {
			log.Warn("egress avoids a PoP where the origin changed", "prefix", detour.Prefix, "avoided", d.egress.members[detour.Suspect].Name,
				"was", detour.Was, "origin", detour.Origin, "via", d.egress.members[detour.Via].Name)
		}
	}
	for _, prefix := range result.Ended {
		if d.logged++; d.logged <= namedDetours {
			log.Info("egress no longer avoids a PoP for a changed origin", "prefix", prefix)
		}
	}
}

func (d *detours) warnings() (warnings []string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	var first []netip.Prefix
	for prefix := range d.active {
		i, _ := slices.BinarySearchFunc(first, prefix, netip.Prefix.Compare)
		first = slices.Insert(first, i, prefix)
		first = first[:min(len(first), namedDetours)]
	}
	for _, prefix := range first {
		detour := d.active[prefix]
		warnings = append(warnings, fmt.Sprintf("traffic to %s leaves by %s, since at %s its origin changed from %s to %s",
			prefix, d.egress.members[detour.Via].Name, d.egress.members[detour.Suspect].Name, detour.Was, detour.Origin))
	}
	if more := len(d.active) - len(first); more > 0 {
		warnings = append(warnings, fmt.Sprintf("traffic to %d more prefixes avoids a PoP where their origin changed", more))
	}
	return warnings
}
