package sbas

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/sbas/internal/kernel"
	"outrider/sbas/internal/speaker"
)

const (
	// Events drive the repairs. This retries what failed and catches what the kernel does not announce.
	reconcileInterval = 5 * time.Second
	// A burst of events is met with one pass in this time.
	reconcilePause = 20 * time.Millisecond
)

// Apply makes want the whole set of mitigations, and returns when the kernel
// and the speaker match it. It waits for Ready. Entries that are not in force
// are named in an *ApplyError and do not stop the others.
func (p *PoP) Apply(ctx context.Context, want Mitigations) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case <-p.ready:
	case <-p.stopped:
		return ErrStopped
	case <-ctx.Done():
		return ctx.Err()
	}
	p.applyMu.Lock()
	defer p.applyMu.Unlock()
	shifts, kernelErr := p.syncKernel(&want)
	announcements, speakerErr := p.syncSpeaker(&want)
	if errors.Is(speakerErr, ErrStopped) {
		return ErrStopped
	}
	var entriesErr error
	if len(shifts)+len(announcements) > 0 {
		entriesErr = &ApplyError{Shifts: shifts, Announcements: announcements}
	}
	return errors.Join(entriesErr, kernelErr, speakerErr)
}

func (p *PoP) requestReconcile() { signal(p.wake) }

func signal(waiting chan<- struct{}) {
	select {
	case waiting <- struct{}{}:
	default:
	}
}

func (p *PoP) kernelChanged(change kernel.Change) {
	if p.egress.kernelChanged(change) {
		return
	}
	switch {
	case change.Table == kernel.TableInternet:
		p.internet.Touch(change.To)
		return
	case change.Lost:
		p.internet.TouchAll()
		p.hostChanged.Store(true)
	case change.Link != 0:
		p.internet.TouchLink(change.Link)
		p.hostChanged.Store(true)
	case change.Table != 0 && !kernel.OwnTable(change.Table):
		if !slices.ContainsFunc(p.config().Prefixes, func(home HomePrefix) bool { return home.Prefix.Overlaps(change.To) }) {
			return
		}
		p.hostChanged.Store(true)
	}
	p.requestReconcile()
}

// keepReconciled follows the sessions and repairs drift until ctx ends.
func (p *PoP) keepReconciled(ctx context.Context) error {
	tick := time.NewTicker(reconcileInterval)
	defer tick.Stop()
	var lastFault string
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-tick.C:
			p.hostChanged.Store(true)
		case <-p.wake:
		}
		// The kernel tells of a link's change before it has changed the link's routes.
		time.Sleep(reconcilePause)
		err := p.reconcile(p.hostChanged.Swap(false))
		// A new device would not have the detector on it; a restart mends both.
		if errors.Is(err, kernel.ErrDeviceGone) {
			return err
		}
		if err == nil {
			lastFault = ""
		} else if err.Error() != lastFault {
			lastFault = err.Error()
			p.cfg.Logger.Warn("routing is not as it should be; trying again", "error", err)
		}
	}
}

func (p *PoP) reconcile(hostChanged bool) error {
	var hostErr error
	if hostChanged {
		hostErr = p.observeHost()
	}
	_, kernelErr := p.syncKernel(nil)
	_, speakerErr := p.syncSpeaker(nil)
	return errors.Join(hostErr, kernelErr, speakerErr)
}

// syncKernel takes the shifts of want, unless it is nil, and makes the kernel
// match. It returns the shifts that are not in force.
func (p *PoP) syncKernel(want *Mitigations) (map[Shift]error, error) {
	p.kernelMu.Lock()
	defer p.kernelMu.Unlock()
	if isClosed(p.stopped) {
		return nil, ErrStopped
	}
	if want != nil {
		p.shifts = slices.Clone(want.Shifts)
	}
	now := p.settings.Load()
	plan := now.plan(p.facts(now), p.shifts)
	peersErr := p.syncPeers(plan.peers)
	outcome := p.kernel.Sync(plan.State)
	p.clamp.Sync(now.clampState(plan.Devices, p.host.public))
	maps.DeleteFunc(plan.secure, func(_ netip.Prefix, secure secureRoute) bool { return !outcome.Routes[secure.route] })
	p.imported.Store(plan.imports)
	p.routeRefusals = bound(append(p.limitRefusals(now.neighbors), plan.imports.refusals...))
	p.reportRefusals()
	p.logSecureChanges(*p.secure.Swap(&plan.secure), plan.secure)
	for shift, route := range plan.shifts {
		if !outcome.Rules[plan.shiftRules[shift.Home]] || !outcome.Routes[route] {
			plan.refused[shift] = fmt.Errorf("%w: the kernel refused it", ErrPending)
		}
	}
	if !maps.Equal(plan.shiftsIPv6(), p.planned.shiftsIPv6()) {
		signal(p.shiftedIPv6)
	}
	p.planned = plan
	return plan.refused, errors.Join(peersErr, outcome.Err)
}

func (p *PoP) logSecureChanges(before, now secureTable) {
	for prefix, route := range now {
		if before[prefix].owner != route.owner && route.owner != "" {
			p.cfg.Logger.Info("secure route", "prefix", prefix, "owner", route.owner)
		}
	}
	for prefix, route := range before {
		if now[prefix].owner == "" && route.owner != "" {
			p.cfg.Logger.Info("secure route gone", "prefix", prefix, "owner", route.owner)
		}
	}
}

// syncSpeaker takes the announcements of want, unless it is nil, and makes the
// speaker match. It returns the announcements that are not in force.
func (p *PoP) syncSpeaker(want *Mitigations) (map[Announcement]error, error) {
	p.speakerMu.Lock()
	defer p.speakerMu.Unlock()
	if isClosed(p.stopped) {
		return nil, ErrStopped
	}
	if want != nil {
		p.announcements = slices.Clone(want.Announcements)
	}
	offers, refused := p.imported.Load().exports(*p.secure.Load(), p.announcements)
	failed := p.speaker.Advertise(offers)
	maps.DeleteFunc(offers, func(prefix netip.Prefix, _ speaker.Advertisement) bool { return failed[prefix] != nil })
	p.offered.Store(&offers)
	for _, announcement := range p.announcements {
		if refused[announcement] == nil && failed[announcement.Prefix] != nil {
			refused[announcement] = fmt.Errorf("%w: the speaker refused it", ErrPending)
		}
	}
	return refused, errors.Join(append(slices.Collect(maps.Values(failed)), p.speaker.SetCustomers(p.settings.Load().neighbors))...)
}

// facts needs kernelMu.
func (p *PoP) facts(now *settings) facts {
	f := facts{host: p.host, shiftRules: p.planned.shiftRules, customers: map[string]customerFacts{}, remotes: map[ids.PoP]remoteFacts{}}
	f.egressPaused, f.gateways = p.egress.paused.Load(), p.establishedGateways()
	if p.backbone != nil {
		links := p.backbone.Links()
		for i, member := range p.cfg.remotes() {
			f.remotes[member.Name] = remoteFacts{up: links[i].Up, reachable: links[i].Up, mtu: links[i].MTU}
		}
	}
	for _, customer := range now.Customers {
		f.customers[customer.Name] = customerFacts{tunnelFacts: p.watches[customer.PublicKey].tunnelFacts}
	}
	for _, neighbor := range now.neighbors {
		if neighbor.Kind == speaker.Upstream || neighbor.Kind != speaker.Customer && slices.Contains(now.Barred, ids.PoP(neighbor.Name)) {
			continue
		}
		routes := p.rib.Within(neighbor.Address, kernel.FamilyOf(neighbor.Address).Everything())
		if neighbor.Kind == speaker.Customer {
			customer := f.customers[neighbor.Name]
			customer.routes = append(customer.routes, routes...)
			f.customers[neighbor.Name] = customer
			continue
		}
		remote := f.remotes[ids.PoP(neighbor.Name)]
		// The session outlasts a short outage, which should not hand shifted traffic back to a hijacker.
		established, _ := p.rib.Session(neighbor.Address)
		remote.reachable = remote.reachable || established
		remote.routes = append(remote.routes, routes...)
		f.remotes[ids.PoP(neighbor.Name)] = remote
	}
	return f
}
