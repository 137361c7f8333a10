package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
)

// Apply completes a request and signs it with the keys in dir, which it makes
// if need be. A request without PoPs gets the two nearest.
func Apply(ctx context.Context, roster identity.Roster, dir string, r message.Request) (message.Application, error) {
	if err := fits(r, roster); err != nil {
		return message.Application{}, err
	}
	if len(r.PoPs) == 0 {
		for _, pop := range MeasurePoPs(ctx, roster) {
			if pop.RTT > 0 && len(r.PoPs) < 2 {
				r.PoPs = append(r.PoPs, pop.Name)
			}
		}
		if len(r.PoPs) == 0 {
			return message.Application{}, errors.New("no PoP answered, so the nearest is unknown; choose with --pops")
		}
	}
	keys, err := EnsureKeys(dir)
	if err != nil {
		return message.Application{}, err
	}
	r.Time, r.Federation, r.WireGuardKey = time.Now(), roster.Fingerprint, keys.WireGuard.PublicKey()
	if err := r.Check(); err != nil {
		return message.Application{}, fmt.Errorf("the request cannot be made: %w", err)
	}
	return r.Sign(keys.Owner), nil
}

// fits finds now what an operator would refuse days later.
func fits(r message.Request, roster identity.Roster) error {
	switch {
	case roster.AS == 0:
		return errors.New("this federation has no AS: it only detects, and takes no customers")
	case roster.Fingerprint == identity.Fingerprint{}:
		return errors.New("the federation's file has no fingerprint; ask an operator for a current copy")
	case r.FromPool() && len(roster.Pools) == 0:
		return errors.New("this federation has no address pool; bring a prefix with --as and --prefix")
	case r.AS == roster.AS:
		return fmt.Errorf("%s is the federation's own; give --as the AS that originates your prefixes", r.AS)
	}
	names := message.Map(roster.PoPs(), func(m identity.Member) ids.PoP { return m.Name })
	for _, pop := range r.PoPs {
		if !slices.Contains(names, pop) {
			return fmt.Errorf("the federation has no PoP named %s; it has %s", pop, join(names, ", "))
		}
	}
	for _, prefix := range r.Prefixes {
		for _, pop := range roster.PoPs() {
			if prefix.Contains(pop.Address) {
				return fmt.Errorf("%s holds %s, the tunnel endpoint of PoP %s, so the tunnel would loop", prefix, pop.Address, pop.Name)
			}
		}
		for _, taken := range append(slices.Clone(roster.Pools), roster.Internal4, roster.Internal6) {
			if prefix.Overlaps(taken) {
				return fmt.Errorf("%s overlaps %s, which is the federation's own", prefix, taken)
			}
		}
	}
	return nil
}
