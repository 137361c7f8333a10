package client

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.zx2c4.com/wireguard/wgctrl"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/sbas/internal/kernel"
	"outrider/sbas/tunnel"
)

// upkeepInterval is how often the kernel is checked and repaired. A failure does not wait for it.
const upkeepInterval = 500 * time.Millisecond

// connection is a running Connect. Only its loop changes it.
type connection struct {
	Setup
	log     *slog.Logger
	routing *routing
	control *wgctrl.Client
	links   []*link
	// ways are in the order of the profile.
	ways    map[kernel.Family][]*way
	inUse   map[kernel.Family]*way
	reports chan report
	// trouble is the last fault logged, so that a lasting one is logged once.
	trouble string
}

type report struct {
	way    *way
	family kernel.Family
	works  bool
}

// Connect holds the customer's tunnels, announces its prefixes, and routes its
// secure traffic through the first PoP that works. When ctx ends it removes all it made.
func Connect(ctx context.Context, s Setup, log *slog.Logger) (err error) {
	key, err := s.prepare()
	if err != nil {
		return err
	}
	c := &connection{Setup: s, log: log, ways: map[kernel.Family][]*way{}, inUse: map[kernel.Family]*way{}, reports: make(chan report)}
	if c.routing, err = claimRouting(); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.close()) }()
	// The rules come first, so that no address is on the host without them.
	if err := c.route(); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	group, ctx := errgroup.WithContext(ctx)
	watchers, err := c.open(ctx, key)
	for _, watch := range watchers {
		group.Go(watch)
	}
	if err == nil {
		err = c.loop(ctx)
	}
	cancel()
	return errors.Join(err, group.Wait())
}

// open makes the tunnels and returns a watcher for each of their families.
func (c *connection) open(ctx context.Context, key wgtypes.Key) (watchers []func() error, err error) {
	for rank, t := range c.Tunnels {
		password, err := tunnel.SessionPassword(key, t.PublicKey)
		if err != nil {
			return watchers, fmt.Errorf("PoP %s: %w", t.PoP, err)
		}
		l, err := openLink(c.Profile, t, key, c.log)
		if err != nil {
			return watchers, err
		}
		c.links = append(c.links, l)
		index, err := l.ensure()
		if err != nil {
			return watchers, err
		}
		l.log.Info("connecting to the "+role(rank)+" PoP", "endpoint", t.Endpoint, "device", l.settings.Name)
		for _, leg := range c.legs(t) {
			w, family := &way{pop: t.PoP, link: index}, leg.family()
			l.ways, c.ways[family] = append(l.ways, w), append(c.ways[family], w)
			tell := func(works bool) {
				select {
				case c.reports <- report{w, family, works}:
				case <-ctx.Done():
				}
			}
			if c.FromPool() {
				watchers = append(watchers, func() error { return ping(ctx, l.settings.Name, leg, tell) })
				continue
			}
			speaker, err := c.newSpeaker(l.log.With("family", family))
			if err != nil {
				return watchers, err
			}
			watchers = append(watchers, func() error { return session{c.Setup, leg, l.settings.Name, password}.run(ctx, speaker, tell) })
		}
	}
	for _, family := range c.families() {
		if len(c.ways[family]) == 0 {
			c.log.Warn("none of your PoPs carries this family, so its secure traffic is refused", "family", family)
		}
	}
	// It finds userspace devices only if their directory exists by now.
	c.control, err = wgctrl.New()
	return watchers, err
}

func (c *connection) loop(ctx context.Context) error {
	upkeep := time.NewTicker(upkeepInterval)
	defer upkeep.Stop()
	for {
		var err error
		select {
		case <-ctx.Done():
			return nil
		case r := <-c.reports:
			if !r.way.set(r.works, time.Now()) {
				continue
			}
			if r.works {
				c.log.Info("the PoP is up", "pop", r.way.pop, "family", r.family)
			} else {
				c.log.Warn("the PoP is down", "pop", r.way.pop, "family", r.family)
			}
		case now := <-upkeep.C:
			for _, l := range c.links {
				_, ensureErr := l.ensure()
				err = errors.Join(err, ensureErr, l.revive(c.control, now))
			}
		}
		switch err = errors.Join(err, c.route()); {
		case errors.Is(err, kernel.ErrDeviceGone):
			return err
		case err == nil:
			c.trouble = ""
		case err.Error() != c.trouble:
			c.trouble = err.Error()
			c.log.Error("cannot keep the tunnels and routes in order; trying again", "error", err)
		}
	}
}

// route chooses each family's PoP and writes that to the kernel.
func (c *connection) route() error {
	via := map[kernel.Family]int{}
	for family, ways := range c.ways {
		chosen := choose(ways, c.inUse[family], time.Now())
		if chosen != nil {
			via[family] = chosen.link
		}
		switch chosen {
		case c.inUse[family]:
		case nil:
			c.log.Warn("no PoP is up; secure traffic is refused until one is", "family", family)
		default:
			c.log.Info("secure traffic now goes through PoP "+string(chosen.pop), "family", family)
		}
		c.inUse[family] = chosen
	}
	routes, err := c.routes(via)
	if err != nil {
		return err
	}
	return c.routing.sync(c.Secure(), routes)
}

func (c *connection) close() (err error) {
	if c.control != nil {
		err = c.control.Close()
	}
	for _, l := range c.links {
		err = errors.Join(err, l.device.Close())
	}
	if err = errors.Join(err, c.routing.release()); err == nil {
		c.log.Info("disconnected; the tunnels, routes and rules are removed")
	}
	return err
}
