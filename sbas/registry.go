package sbas

import (
	"errors"
	"slices"

	"outrider/sbas/internal/backbone"
	"outrider/sbas/internal/kernel"
	"outrider/sbas/internal/speaker"
)

// settings is the config with the latest registry, and what follows from it. It never changes.
type settings struct {
	Config
	neighbors []speaker.Neighbor
}

// config is p.cfg with the latest registry.
func (p *PoP) config() Config { return p.settings.Load().Config }

func (p *PoP) barred(peer backbone.Peer) bool {
	return slices.Contains(p.settings.Load().Barred, peer.Name)
}

// Check says what Update would hold against r, and changes nothing.
func (p *PoP) Check(r Registry) error {
	cfg := p.cfg
	cfg.Registry = r
	if err := cfg.validate(); err != nil {
		return err
	}
	var errs []error
	for _, family := range cfg.forwardedFamilies() {
		if !slices.Contains(p.config().forwardedFamilies(), family) {
			errs = append(errs, kernel.RequireForwarding(family))
		}
	}
	return errors.Join(errs...)
}

// Update replaces the home prefixes, customers, authorisations and VRPs, and validates
// all routes again. A registry that fails Check changes nothing. While the PoP runs,
// Update returns after one pass over the kernel and the speaker; what fails there is
// logged and tried again.
func (p *PoP) Update(r Registry) error {
	p.applyMu.Lock()
	defer p.applyMu.Unlock()
	if isClosed(p.stopped) {
		return ErrStopped
	}
	if err := p.Check(r); err != nil {
		return err
	}
	attached := p.config().attachedPrefixes()
	p.store(r)
	hostChanged := !slices.Equal(attached, p.config().attachedPrefixes())
	if !isClosed(p.ready) || p.reconcile(hostChanged) != nil {
		p.hostChanged.Store(true)
		p.requestReconcile()
	}
	return nil
}

// store copies r, which the caller may go on to change.
func (p *PoP) store(r Registry) {
	cfg := p.cfg
	cfg.Registry = Registry{Prefixes: slices.Clone(r.Prefixes), Customers: slices.Clone(r.Customers), Authorisations: slices.Clone(r.Authorisations), VRPs: r.VRPs}
	cfg.Barred = slices.Clone(r.Barred)
	for i, customer := range r.Customers {
		cfg.Customers[i].Addresses = slices.Clone(customer.Addresses)
	}
	for i, authorisation := range r.Authorisations {
		cfg.Authorisations[i].PoPs = slices.Clone(authorisation.PoPs)
	}
	p.settings.Store(&settings{cfg, cfg.neighbors()})
}
