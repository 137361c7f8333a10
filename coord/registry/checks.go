package registry

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
)

const (
	// maxHomePrefixes is what a PoP's routing holds.
	maxHomePrefixes = 900
	// maxRegistrySize leaves half of an assignment to orders and watches.
	maxRegistrySize = identity.MaxMessageSize / 2
	// maxCustomerSize is several times the largest honest record, so that padding cannot fill the registry.
	maxCustomerSize = 64 << 10
	// No registry hands out more at once than these.
	widest4, widest6 = 8, 16
)

var (
	globalUnicast6 = netip.MustParsePrefix("2000::/3")
	// The ranges for benchmarks and documentation are left out, so that a lab can use them.
	unroutable = message.Map([]string{
		"0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "127.0.0.0/8", "169.254.0.0/16", "172.16.0.0/12", "192.0.0.0/24",
		"192.168.0.0/16", "224.0.0.0/3", "2001::/32", "2002::/16",
	}, netip.MustParsePrefix)
	// reservedASes are AS_TRANS and the last of the 16-bit and 32-bit ranges.
	reservedASes = []ids.ASN{23456, 65535, 4294967295}
)

// CheckRequest finds what the roster alone says against a request.
func CheckRequest(roster identity.Roster, request message.Request) error {
	switch {
	case roster.AS == 0:
		return errors.New("the federation has no AS, so it only detects and takes no customers")
	case request.AS == roster.AS:
		return fmt.Errorf("%s is the federation's own AS; a customer needs another", request.AS)
	case slices.Contains(reservedASes, request.AS):
		return fmt.Errorf("%s is reserved and can originate no route", request.AS)
	case request.FromPool() && len(roster.Pools) == 0:
		return errors.New("it brings no prefix, and the federation has no pool; add one with `outrider federation pool`")
	}
	for _, name := range request.PoPs {
		if member, _ := roster.Member(name); !member.PoP {
			return fmt.Errorf("the federation has no PoP named %s; it has %v", name, message.Map(roster.PoPs(), func(m identity.Member) ids.PoP { return m.Name }))
		}
	}
	for _, member := range roster.Members {
		if string(member.Name) == request.Name {
			return errors.New("its name is taken by a member of the federation; choose another")
		} else if member.PublicKey == request.WireGuardKey {
			return fmt.Errorf("its WireGuard key is taken by member %s", member.Name)
		}
	}
	for _, prefix := range request.Prefixes {
		if err := checkPrefix(roster, prefix); err != nil {
			return err
		}
	}
	return nil
}

func checkPrefix(roster identity.Roster, prefix netip.Prefix) error {
	widest := widest6
	if prefix.Addr().Is4() {
		widest = widest4
	}
	switch {
	case prefix.Bits() < widest:
		return fmt.Errorf("%s is too wide; the widest that a customer may bring is a /%d", prefix, widest)
	case roster.OverlapsInternal(prefix):
		return fmt.Errorf("%s overlaps an internal prefix, %s or %s", prefix, roster.Internal4, roster.Internal6)
	case slices.ContainsFunc(unroutable, prefix.Overlaps) || prefix.Addr().Is6() && !message.Covers(globalUnicast6, prefix):
		return fmt.Errorf("%s holds addresses that are not globally routable", prefix)
	}
	if err := checkApart(prefix, roster.Pools, "the federation's pool"); err != nil {
		return err
	}
	for _, coordinator := range roster.Coordinators() {
		if !coordinator.PoP && prefix.Contains(coordinator.Address) {
			return fmt.Errorf("%s holds %s, the address of coordinator %s, which its PoPs could then reach only through the customer", prefix, coordinator.Address, coordinator.Name)
		}
	}
	for _, pop := range roster.PoPs() {
		for _, endpoint := range []netip.Addr{pop.Address, pop.BackboneIP.Addr()} {
			if prefix.Contains(endpoint) {
				return fmt.Errorf("%s holds %s, a tunnel endpoint of PoP %s, so the tunnel would loop", prefix, endpoint, pop.Name)
			}
		}
		if err := checkApart(prefix, pop.Prefixes, "granted to PoP "+string(pop.Name)); err != nil {
			return err
		}
	}
	return nil
}

func checkApart(prefix netip.Prefix, others []netip.Prefix, whose string) error {
	if i := slices.IndexFunc(others, prefix.Overlaps); i >= 0 {
		return fmt.Errorf("%s overlaps %s, which is %s", prefix, others[i].Masked(), whose)
	}
	return nil
}

// admit checks a customer against all others, and gives it its addresses and tunnels.
func (r *Registry) admit(now time.Time, f Federation, c *message.Customer) error {
	if err := CheckRequest(f.Roster, c.Request); err != nil {
		return err
	}
	for _, pop := range c.PoPs {
		if enrolment, heard := f.Enrolments[pop]; !heard {
			return fmt.Errorf("PoP %s has not been heard since the coordinator started; start its node first", pop)
		} else if enrolment.Tunnel == nil || len(enrolment.Tunnel.Addresses) == 0 || enrolment.Tunnel.Port == 0 {
			return fmt.Errorf("PoP %s takes no customers; its config needs `tunnel.addresses`", pop)
		}
	}
	if err := r.assignFromPools(now, f, c); err != nil {
		return err
	}
	if err := r.checkCustomers(*c); err != nil {
		return err
	}
	if err := r.checkPoPs(now, f, *c); err != nil {
		return err
	}
	return r.assignTunnels(f, c)
}

// others are the enrolled customers but the one that is being enrolled again.
func (r *Registry) others(name string) []message.Customer {
	return slices.DeleteFunc(slices.Clone(r.Published().Customers), func(c message.Customer) bool { return c.Name == name })
}

func (r *Registry) checkCustomers(c message.Customer) error {
	secure := c.Secure()
	for _, other := range r.others(c.Name) {
		if other.WireGuardKey == c.WireGuardKey {
			return fmt.Errorf("its WireGuard key is taken by customer %s", other.Name)
		}
		theirs := other.Secure()
		for _, prefix := range secure {
			if err := checkApart(prefix, theirs, "customer "+other.Name+"'s"); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkPoPs gives a PoP's bare word weight only where the customer names it, so that no member
// can lock an owner out. Elsewhere it takes a grant to hold a prefix, and Problems reports the rest.
func (r *Registry) checkPoPs(now time.Time, f Federation, c message.Customer) error {
	enrolled := r.enrolledLately(now)
	_, known := r.customers[c.Name]
	for _, pop := range f.Roster.PoPs() {
		enrolment, named := f.Enrolments[pop.Name], slices.Contains(c.PoPs, pop.Name)
		if err := checkNameAndKey(c, pop.Name, enrolment.Tunnel); err != nil && (named || !known) {
			return err
		}
		if !named {
			continue
		}
		homes := ownHomes(enrolment, enrolled)
		if err := checkClaims(c, pop.Name, enrolment.Tunnel, homes); err != nil {
			return err
		}
		count := len(homes) + len(c.Secure())
		for _, other := range r.others(c.Name) {
			if slices.Contains(other.PoPs, pop.Name) {
				count += len(other.Secure())
			}
		}
		if count > maxHomePrefixes {
			return fmt.Errorf("PoP %s would have %d home prefixes, and holds at most %d", pop.Name, count, maxHomePrefixes)
		}
	}
	return nil
}

// enrolledLately holds the prefixes that a PoP may list as its homes only because it
// serves a customer, or has not yet heard that it no longer does.
func (r *Registry) enrolledLately(now time.Time) map[netip.Prefix]bool {
	enrolled := map[netip.Prefix]bool{}
	for name, record := range r.records {
		prefixes := r.customers[name].Secure()
		for _, past := range record.Past {
			if now.Sub(past.Ended) < Quarantine {
				prefixes = slices.Concat(prefixes, past.Prefixes, message.Map(past.Addresses, message.HostPrefix))
			}
		}
		for _, prefix := range prefixes {
			enrolled[prefix] = true
		}
	}
	return enrolled
}

func ownHomes(enrolment message.Enrolment, enrolled map[netip.Prefix]bool) []netip.Prefix {
	homes := message.Map(enrolment.Prefixes, func(e message.EnrolledPrefix) netip.Prefix { return e.Prefix })
	return slices.DeleteFunc(homes, func(home netip.Prefix) bool { return enrolled[home] })
}

func inConfig(c message.ConfiguredCustomer, pop ids.PoP) string {
	return fmt.Sprintf("customer %s in the config of PoP %s", c.Name, pop)
}

func checkNameAndKey(c message.Customer, pop ids.PoP, offer *message.TunnelOffer) error {
	if offer == nil {
		return nil
	}
	for _, configured := range offer.Configured {
		if configured.Name == c.Name {
			return fmt.Errorf("its name is taken by %s", inConfig(configured, pop))
		} else if configured.WireGuardKey == c.WireGuardKey {
			return fmt.Errorf("its WireGuard key is taken by %s", inConfig(configured, pop))
		}
	}
	return nil
}

// checkClaims holds a customer against the prefixes in a PoP's config file.
func checkClaims(c message.Customer, pop ids.PoP, offer *message.TunnelOffer, homes []netip.Prefix) (err error) {
	claim := func(ours, theirs []netip.Prefix, whose string) {
		for _, prefix := range ours {
			err = cmp.Or(err, checkApart(prefix, theirs, whose))
		}
	}
	if secure := c.Secure(); offer != nil {
		for _, configured := range offer.Configured {
			claim(secure, configured.Prefixes, "held by "+inConfig(configured, pop))
		}
		claim(secure, offer.Addresses, "a tunnel subnet of PoP "+string(pop))
	}
	claim(c.Prefixes, homes, "a home prefix of PoP "+string(pop))
	return err
}

func (r *Registry) checkSize(name string, encoded []byte) error {
	if len(encoded) > maxCustomerSize {
		return fmt.Errorf("it takes %d bytes, and a customer may take %d", len(encoded), maxCustomerSize)
	}
	total := len(encoded)
	for _, record := range r.records {
		if record.Name != name {
			total += len(record.Customer)
		}
	}
	if total > maxRegistrySize {
		return fmt.Errorf("the registry is full: it must fit one message to each PoP, in %d MiB", maxRegistrySize>>20)
	}
	return nil
}

// deedWarning is how long before its end a deed is pointed out.
const deedWarning = 30 * 24 * time.Hour

// Problems says what does not fit each enrolled customer, and how to mend it.
func (r *Registry) Problems(now time.Time, f Federation, customers ...message.Customer) [][]string {
	enrolled, homes := r.enrolledLately(now), map[ids.PoP][]netip.Prefix{}
	for pop, enrolment := range f.Enrolments {
		homes[pop] = ownHomes(enrolment, enrolled)
	}
	return message.Map(customers, func(c message.Customer) []string { return f.problems(now, c, homes) })
}

func (f Federation) problems(now time.Time, c message.Customer, homes map[ids.PoP][]netip.Prefix) []string {
	var problems []string
	add := func(err error) {
		if err != nil {
			problems = append(problems, err.Error())
		}
	}
	if c.Deed != nil {
		add(c.Deed.Covers(c.Application, now))
		if left := c.Deed.Expires.Sub(now); left > 0 && left < deedWarning {
			add(fmt.Errorf("its deed ends on %s; the CA must vouch again", c.Deed.Expires.Format(time.DateOnly)))
		}
	}
	add(f.checkRevoked(c.Application))
	add(CheckRequest(f.Roster, c.Request))
	for _, pop := range slices.Sorted(maps.Keys(f.Enrolments)) {
		add(checkNameAndKey(c, pop, f.Enrolments[pop].Tunnel))
		add(checkClaims(c, pop, f.Enrolments[pop].Tunnel, homes[pop]))
	}
	for _, tunnel := range c.Tunnels {
		if _, heard := f.Enrolments[tunnel.PoP]; heard {
			add(f.checkTunnel(tunnel))
		}
	}
	return problems
}

func (f Federation) checkTunnel(t message.Tunnel) error {
	const mend = "run `outrider customers add` on its request again, and send it the new profile"
	offer := f.Enrolments[t.PoP].Tunnel
	if offer == nil {
		return fmt.Errorf("PoP %s no longer takes customers", t.PoP)
	}
	if present := f.tunnelTo(t.PoP); present.Endpoint != t.Endpoint || present.PublicKey != t.PublicKey {
		return fmt.Errorf("the endpoint or key of PoP %s has changed, and it now listens on %s; %s", t.PoP, present.Endpoint, mend)
	}
	for _, subnet := range t.PoPAddresses {
		if !slices.Contains(offer.Addresses, subnet) {
			return fmt.Errorf("PoP %s no longer has the tunnel address %s; %s", t.PoP, subnet, mend)
		}
	}
	taken := takenByConfig(offer)
	for _, addr := range t.Addresses {
		if taken[addr] {
			return fmt.Errorf("the config of PoP %s now uses its tunnel address %s; %s", t.PoP, addr, mend)
		}
	}
	return nil
}
