package sbas

import (
	"fmt"
	"net/netip"
	"slices"

	"outrider/sbas/internal/speaker"
)

// A neighbour that sends a whole table by mistake must not hide the others' refusals.
const maxRefusalsEach, maxRefusals = 16, 512

// bound drops repeats and shortens the list. It says how many are left out.
func bound(all []Refusal) (shown []Refusal) {
	type neighbor struct{ kind, name string }
	counts, seen := map[neighbor]int{}, map[Refusal]bool{}
	for _, refusal := range all {
		if seen[refusal] {
			continue
		}
		seen[refusal] = true
		from := neighbor{refusal.Kind, refusal.From}
		if counts[from]++; counts[from] <= maxRefusalsEach {
			shown = append(shown, refusal)
		} else if counts[from] == maxRefusalsEach+1 {
			shown = append(shown, Refusal{Kind: from.kind, From: from.name, Reason: "more of its routes are refused than are listed"})
		}
	}
	if len(shown) > maxRefusals {
		shown = append(shown[:maxRefusals-1], Refusal{Kind: KindPoP, Reason: "more is refused than is listed"})
	}
	return shown
}

func (p *PoP) limitRefusals(neighbors []speaker.Neighbor) (refusals []Refusal) {
	for _, n := range neighbors {
		if p.rib.OverLimit(n.Address) {
			refusals = append(refusals, Refusal{Kind: n.Kind.String(), From: n.Name, Reason: fmt.Sprintf(
				"%s sent more than its limit of %d prefixes, so the session is closed for a while: raise the limit, or have it send fewer", n.Address, n.MaxPrefixes)})
		}
	}
	return refusals
}

// reportRefusals publishes the refusals for Status and logs the new ones. It needs kernelMu.
func (p *PoP) reportRefusals() {
	var refusals []Refusal
	logged := map[Refusal]bool{}
	report := func(refusal, identity Refusal) {
		refusals, logged[identity] = append(refusals, refusal), true
		switch {
		case p.logged[identity]:
		case refusal.Prefix == netip.Prefix{}:
			p.cfg.Logger.Warn("refused", "kind", refusal.Kind, "name", refusal.From, "reason", refusal.Reason)
		default:
			p.cfg.Logger.Warn("route refused", "kind", refusal.Kind, "name", refusal.From, "prefix", refusal.Prefix, "reason", refusal.Reason)
		}
	}
	spoofed := func(customer string, packets uint64) {
		if packets > 0 && len(refusals) < maxRefusals {
			reason := fmt.Sprintf("spoofed source: %d packets dropped; a customer may send only from its enrolled prefixes that have a ROA", packets)
			report(Refusal{Kind: KindCustomer, From: customer, Reason: reason}, Refusal{From: customer, Reason: "spoofed"})
		}
	}
	spoofed("", p.spoofedByUnknown.packets)
	for _, customer := range p.config().Customers {
		spoofed(customer.Name, p.watches[customer.PublicKey].spoofed.packets)
	}
	for _, refusal := range p.routeRefusals {
		report(refusal, refusal)
	}
	p.logged = logged
	p.refusals.Store(new(slices.Clip(refusals)))
}
