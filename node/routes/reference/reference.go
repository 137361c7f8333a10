// Package reference reads what the route filters go by: the AS relationships and the locations of prefixes.
package reference

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"time"

	"outrider/internal/config"
	"outrider/internal/geo"
	"outrider/internal/rules"
	"outrider/internal/topology"
	"outrider/node/routes"
)

const poll = 250 * time.Millisecond

// Locator opens the databases of a geography section.
func Locator(g *config.Geography) (locate routes.Locate, warnings []string, err error) {
	locator, warnings, err := geo.NewLocator(g.Places, g.Geofeeds, g.MMDB)
	if err != nil {
		return nil, warnings, fmt.Errorf("geography: %w", err)
	}
	return func(prefix netip.Prefix) (geo.Point, float64, bool) {
		place, _, ok := locator.Locate(prefix)
		centre, radiusKm := place.Disc()
		return centre, radiusKm, ok
	}, warnings, nil
}

// Equip has a loader record the ASes' locations, if the config has the geographic constraint.
func Equip(loader *routes.Loader, cfg config.Config) (warnings []string, err error) {
	if cfg.Rules.Filters.MaxKm > 0 {
		loader.Locate, warnings, err = Locator(cfg.Geography)
	}
	return warnings, err
}

// Change runs a function under a checker's lock, with the time.
type Change func(func(*routes.Checker, time.Time))

// Keep supplies a running checker with what its filters need, until ctx ends.
// It reads and looks up outside the lock, so no update waits for it. Geography may be nil.
func Keep(ctx context.Context, log *slog.Logger, geography *config.Geography, change Change) error {
	k := keeper{log: log, geography: geography, change: change}
	ticker := time.NewTicker(poll)
	defer ticker.Stop()
	for {
		var filters rules.Filters
		var unplaced routes.Unplaced
		change(func(c *routes.Checker, _ time.Time) { filters, unplaced = c.Filters(), c.Unplaced() })
		k.follow(filters.Relationships)
		k.place(ctx, unplaced)
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
	}
}

type keeper struct {
	log       *slog.Logger
	geography *config.Geography
	change    Change

	read  edition
	graph *topology.Graph
	// locate stays nil if opening it has failed.
	locate routes.Locate
	opened bool
}

// edition tells the states of a file apart.
type edition struct {
	name           string
	modified, size int64
}

func (k *keeper) follow(name string) {
	present := edition{name: name}
	if info, err := os.Stat(name); err == nil {
		present.modified, present.size = info.ModTime().UnixNano(), info.Size()
	}
	if present == k.read {
		return
	}
	k.read = present
	if name == "" {
		k.graph = nil
	} else if graph, err := topology.Read(name); err != nil {
		k.log.Error("checks.relationships cannot be read; the route filters keep what was read before, if anything", "error", err)
	} else {
		k.graph = graph
		k.log.Info("AS relationships are read", "ases", graph.Len(), "links", graph.Links())
	}
	k.change(func(c *routes.Checker, now time.Time) { c.SetRelationships(now, k.graph) })
}

func (k *keeper) place(ctx context.Context, unplaced routes.Unplaced) {
	const batch = 1000 // keeps the lock for well under a millisecond
	if len(unplaced) > 0 && !k.opened {
		k.open()
	}
	for ; len(unplaced) > 0 && k.locate != nil && ctx.Err() == nil; unplaced = unplaced[min(batch, len(unplaced)):] {
		placed := unplaced[:min(batch, len(unplaced))].Locate(k.locate)
		k.change(func(c *routes.Checker, now time.Time) { c.Place(now, placed) })
	}
}

func (k *keeper) open() {
	if k.opened = true; k.geography == nil {
		k.log.Warn("the geographic constraint learns nothing until a restart, since the geography section is new")
		return
	}
	var err error
	if k.locate, _, err = Locator(k.geography); err != nil {
		k.log.Error("the geographic constraint learns nothing until a restart", "error", err)
	}
}
