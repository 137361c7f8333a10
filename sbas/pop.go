// Package sbas is the data and routing plane of a PoP: its BGP speaker, its
// kernel tables, its customers' tunnel and its backbone to the other PoPs.
// It carries out mitigations and knows nothing of why they were ordered.
package sbas

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/sbas/internal/backbone"
	"outrider/sbas/internal/kernel"
	"outrider/sbas/internal/speaker"
	"outrider/sbas/tunnel"
)

// PoP is the routing plane of one point of presence. Its methods are safe for
// concurrent use, also before and after Run.
type PoP struct {
	cfg      Config // with the registry that it started with
	settings atomic.Pointer[settings]
	rib      *speaker.RIB
	internet *kernel.Internet
	egress   *egress
	clamp    kernel.Clamp

	started        atomic.Bool
	ready, stopped chan struct{}
	wake           chan struct{}
	shiftedIPv6    chan struct{}
	hostChanged    atomic.Bool
	secure         atomic.Pointer[secureTable] // what is in the kernel
	imported       atomic.Pointer[imports]     // what that was chosen from
	refusals       atomic.Pointer[[]Refusal]
	offered        atomic.Pointer[map[netip.Prefix]speaker.Advertisement]

	// Run sets these before it closes ready.
	backbone backbone.Backbone // nil for a lone PoP
	speaker  *speaker.Speaker
	tunnel   *tunnel.Device // nil without tunnel addresses

	applyMu sync.Mutex // keeps the two halves of one Apply or Update together
	hostMu  sync.Mutex // keeps an old view of the host from replacing a newer one

	// The kernel and the speaker have a lock each, since a speaker that is
	// busy with a full table must not hold up a shift.
	kernelMu sync.Mutex
	kernel   *kernel.Kernel
	host     hostFacts
	shifts   []Shift
	planned  plan
	// peers is what the tunnel device has, unless a change failed, and watches what it has seen.
	peers            map[wgtypes.Key][]netip.Prefix
	peersInDoubt     bool
	watches          map[wgtypes.Key]peerWatch
	spoofedByUnknown spoofCount
	routeRefusals    []Refusal
	logged           map[Refusal]bool

	speakerMu     sync.Mutex
	announcements []Announcement
}

// New checks cfg and changes nothing on the host.
func New(cfg Config) (*PoP, error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default())
	p := &PoP{
		cfg: cfg, peers: map[wgtypes.Key][]netip.Prefix{},
		internet: kernel.NewInternet(cfg.families(), cfg.upstreamAddresses(), cfg.Logger),
		ready:    make(chan struct{}), stopped: make(chan struct{}),
		wake: make(chan struct{}, 1), shiftedIPv6: make(chan struct{}, 1),
	}
	p.store(cfg.Registry)
	p.forget()
	p.egress = newEgress(p)
	p.rib = speaker.NewRIB(p.settings.Load().speakerConfig(), speaker.Events{
		Internet: p.egress.touch, UpstreamLost: p.egress.touchAll, UpstreamState: p.requestReconcile, Secure: p.requestReconcile,
	})
	return p, nil
}

// Run routes until ctx ends, and then returns nil. It first clears what a
// crashed run left, and returns only after removing all that it made.
func (p *PoP) Run(ctx context.Context) (err error) {
	if p.started.Swap(true) {
		return errors.New("a PoP runs only once")
	}
	var undo []func() error
	defer func() {
		p.stop()
		for _, step := range slices.Backward(undo) {
			err = errors.Join(err, step())
		}
	}()
	watcher, err := p.open(func(step func() error) { undo = append(undo, step) })
	if err != nil {
		return err
	}
	close(p.ready)

	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return watcher.Run(ctx, p.kernelChanged) })
	group.Go(func() error {
		// Until then, the Internet routes that a crash left carry the traffic.
		prepared := func() bool { return p.config().VRPs != nil || len(p.cfg.remotes())+len(p.cfg.Pools) == 0 }
		if err := p.speaker.Resume(ctx, prepared); err != nil {
			return err
		}
		return p.internet.Run(ctx, p.rib)
	})
	group.Go(func() error { return p.egress.run(ctx) })
	group.Go(func() error { return p.keepReconciled(ctx) })
	group.Go(func() error { return p.keepSocketsFresh(ctx) })
	if p.tunnel != nil {
		group.Go(func() error { return p.watchTunnel(ctx) })
	}
	if p.backbone != nil {
		group.Go(func() error { return p.backbone.Run(ctx) })
	}
	return group.Wait()
}

// open makes everything, telling onExit how to undo each step. In reverse,
// the sessions end first, so that neighbours stop sending before routes go.
func (p *PoP) open(onExit func(func() error)) (*kernel.Watcher, error) {
	if err := p.checkHost(); err != nil {
		return nil, err
	}
	var keep []int
	if slices.ContainsFunc(p.cfg.Upstreams, func(u Upstream) bool { return u.GracefulRestart > 0 }) {
		keep = append(keep, kernel.TableInternet)
	}
	claim, err := kernel.Claim(p.config().families(), keep...)
	if err != nil {
		return nil, err
	}
	onExit(claim.Release)
	onExit(p.clamp.Close)
	p.kernel = claim
	watcher, err := kernel.NewWatcher()
	if err != nil {
		return nil, err
	}
	onExit(watcher.Close)
	if err := p.openDevices(onExit); err != nil {
		return nil, err
	}
	if err := p.observeHost(); err != nil {
		return nil, err
	}
	if _, err := p.syncKernel(nil); err != nil {
		return nil, err
	}
	bgp := p.settings.Load().speakerConfig()
	bgp.Restarting = claim.Crashed()
	if p.speaker, err = speaker.Start(bgp, p.rib); err != nil {
		return nil, err
	}
	onExit(func() error {
		p.speaker.Stop()
		return nil
	})
	_, err = p.syncSpeaker(nil)
	p.warnAboutHost()
	return watcher, err
}

func (p *PoP) openDevices(onExit func(func() error)) (err error) {
	devices := p.BackboneDevices()
	if len(devices) > 0 {
		p.backbone, err = p.cfg.openBackbone(p.requestReconcile, p.barred)
		if err != nil {
			return err
		}
		onExit(p.backbone.Close)
	}
	if len(p.cfg.Tunnel.Addresses) > 0 {
		if p.tunnel, err = tunnel.Open(p.cfg.tunnelConfig()); err != nil {
			return err
		}
		onExit(p.tunnel.Close)
		devices = append(devices, TunnelDevice)
	}
	for _, device := range devices {
		if err := kernel.AllowAsymmetry(device); err != nil {
			return err
		}
	}
	return nil
}

// stop waits for any Apply at work and shuts later ones out.
func (p *PoP) stop() {
	p.kernelMu.Lock()
	defer p.kernelMu.Unlock()
	p.speakerMu.Lock()
	defer p.speakerMu.Unlock()
	close(p.stopped)
	p.forget()
}

func (p *PoP) forget() {
	p.secure.Store(&secureTable{})
	p.imported.Store(&imports{})
	p.refusals.Store(new([]Refusal))
	p.offered.Store(new(map[netip.Prefix]speaker.Advertisement))
}

// Ready is closed once the devices, the rules and the speaker exist. It does
// not wait for SCION or for sessions, and is never closed if Run fails to start.
func (p *PoP) Ready() <-chan struct{} { return p.ready }

// BackboneDevices names the layer-3 device to each other PoP. They exist from Ready until Run returns.
func (p *PoP) BackboneDevices() []string {
	var devices []string
	for _, member := range p.cfg.remotes() {
		devices = append(devices, member.Device())
	}
	return devices
}

// Heard returns the upstreams' routes for prefix and its more-specifics.
// Routes through our own AS, such as other PoPs' announcements, are not among them.
func (p *PoP) Heard(prefix netip.Prefix) []Route {
	var routes []Route
	for _, upstream := range p.cfg.Upstreams {
		for _, route := range p.rib.Within(upstream.Address, prefix) {
			routes = append(routes, Route{Prefix: route.Prefix, Path: route.Path, Neighbor: route.Neighbor, Since: route.Since})
		}
	}
	return routes
}

// Refresh gives Config.OnUpdate the upstreams' standing routes again, and returns
// when it has. Before Ready and after Run there are none. OnUpdate must not call it.
func (p *PoP) Refresh(ctx context.Context) error {
	if !isClosed(p.ready) || isClosed(p.stopped) {
		return nil
	}
	return p.speaker.Refresh(ctx)
}

// Status returns every configured session and link, up or not.
func (p *PoP) Status() Status {
	status := Status{Refusals: slices.Clone(*p.refusals.Load())}
	for _, neighbor := range p.settings.Load().neighbors {
		session := Session{Kind: neighbor.Kind.String(), Name: neighbor.Name, Address: neighbor.Address, AS: neighbor.AS}
		session.Established, session.Routes = p.rib.Session(neighbor.Address)
		if neighbor.Kind != speaker.Upstream {
			session.Routes = p.imported.Load().accepted[neighbor.Address]
		}
		status.Sessions = append(status.Sessions, session)
	}
	remotes := p.cfg.remotes()
	links := make([]backbone.Link, len(remotes))
	if isClosed(p.ready) && !isClosed(p.stopped) && p.backbone != nil {
		links, status.Dropped = p.backbone.Links(), p.backbone.Dropped()
		status.Warnings = p.backbone.Warnings()
	}
	for i, link := range links {
		status.Links = append(status.Links, Link{
			To: remotes[i].Name, Up: link.Up, RTT: link.RTT, Paths: link.Paths, Path: link.Path, Switches: link.Switches,
		})
	}
	status.Warnings = slices.Concat(status.Warnings, p.clamp.Warnings(), p.egress.warnings())
	return status
}

func isClosed(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}
