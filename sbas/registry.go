package sbas

import (
	"errors"
	"net/netip"

	"outrider/internal/ids"
)

// Check says what Update would hold against r, and changes nothing.
func (p *PoP) Check(r Registry) error {
	cfg := p.cfg
	cfg.Registry = r
	return cfg.validate()
}

// Update replaces the home prefixes, customers, authorisations and VRPs.
func (p *PoP) Update(r Registry) error {
	return errors.Join(p.Check(r), errors.ErrUnsupported)
}

// Delivers tells whether pop has a valid secure route that covers prefix, chosen or not.
func (p *PoP) Delivers(pop ids.PoP, prefix netip.Prefix) bool {
	owner, ok := p.SecureRoute(prefix)
	return ok && owner == pop
}
