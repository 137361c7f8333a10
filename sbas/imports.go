package sbas

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rpki"
	"outrider/sbas/internal/speaker"
)

const (
	// A route whose customer has gone quiet or is restarting counts as prepended
	// this often, which is more than a customer's own prepends can count.
	doubtPrepends = 8
	// The customers' more-specifics together must stay well under the other PoPs' limit for our session.
	maxMoreSpecifics = popMaxPrefixes / 2
	// And one customer's must not use up the upstreams' limit for ours.
	maxPublicMoreSpecifics = 64
)

// candidate is a valid route by which a PoP would deliver a prefix.
type candidate struct {
	pop    ids.PoP
	origin ids.ASN
	// customer is set for our own routes, unless they are attached.
	customer string
	// device is empty for an attached prefix.
	device string
	// up is false while the backbone does not reach the PoP.
	up       bool
	prepends int
	// rank is the PoP's place in the authorisation.
	rank             int
	always, sbasOnly bool
	// private marks an attached prefix that others must not route through tunnels.
	private bool
	// inward marks a customer's more-specific that upstreams do not hear.
	inward bool
}

// imports is the outcome of validating all routes of customers and PoPs.
type imports struct {
	Config
	authority authority
	endpoints []endpoint
	// homes holds the attached home prefixes, and the customers' that are valid.
	homes map[netip.Prefix]HomePrefix
	// candidates has the best first.
	candidates map[netip.Prefix][]candidate
	// accepted counts the valid routes of each session.
	accepted map[netip.Addr]int
	refusals []Refusal
	// isolated is set where there are other PoPs and none can be reached.
	isolated bool
}

// validateRoutes does no I/O.
func (cfg Config) validateRoutes(f facts) *imports {
	in := &imports{
		Config: cfg, endpoints: cfg.endpoints(), homes: map[netip.Prefix]HomePrefix{},
		candidates: map[netip.Prefix][]candidate{}, accepted: map[netip.Addr]int{}, isolated: len(cfg.Members) > 1,
	}
	var valid []HomePrefix
	enrolled := map[netip.Prefix]HomePrefix{}
	for _, home := range cfg.Prefixes {
		home.Origin = cmp.Or(home.Origin, cfg.AS)
		enrolled[home.Prefix] = home
		switch err := cfg.checkHomeROA(home); {
		case err == nil:
			valid = append(valid, home)
		case home.Customer == "":
			in.refuse(KindPoP, string(cfg.Name), home.Prefix, err)
		default:
			in.refuse(KindCustomer, home.Customer, home.Prefix, err)
			continue
		}
		in.homes[home.Prefix] = home
	}
	in.authority = newAuthority(cfg.Authorisations, cfg.Name, valid)
	for _, home := range valid {
		in.addHome(home, f)
	}
	for _, pool := range cfg.Pools {
		if err := cfg.checkValid(pool, cfg.AS); err != nil {
			in.refuse(KindPoP, string(cfg.Name), pool, fmt.Errorf("the pool is not announced: %w", err))
		}
	}
	in.addCustomerRoutes(f, enrolled)
	for _, member := range cfg.remotes() {
		in.isolated = in.isolated && !f.remotes[member.Name].reachable
		for _, route := range f.remotes[member.Name].routes {
			if err := in.addPoPRoute(member, f.remotes[member.Name].up, route); err != nil {
				in.refuse(KindPoP, string(member.Name), route.Prefix, err)
			}
		}
	}
	return in
}

func (in *imports) refuse(kind, from string, prefix netip.Prefix, reason error) {
	in.refusals = append(in.refusals, Refusal{Kind: kind, From: from, Prefix: prefix, Reason: reason.Error()})
}

func (in *imports) add(prefix netip.Prefix, c candidate) {
	in.candidates[prefix] = append(in.candidates[prefix], c)
	slices.SortStableFunc(in.candidates[prefix], func(a, b candidate) int {
		return cmp.Or(trueFirst(a.up, b.up), cmp.Compare(a.prepends, b.prepends), cmp.Compare(a.rank, b.rank), cmp.Compare(a.pop, b.pop))
	})
}

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

// addHome adds the routes that no BGP session brings: attached prefixes and pool addresses.
func (in *imports) addHome(home HomePrefix, f facts) {
	c := candidate{pop: in.Name, origin: home.Origin, customer: home.Customer, up: true}
	c.rank, _ = in.authority.rank(in.Name, home.Prefix, home.Origin)
	if _, attached := f.host.attached[home.Prefix]; attached && home.Customer == "" {
		err := checkSpares(in.endpoints, home.Prefix)
		if c.always, c.private = home.Always, err != nil; c.private && len(in.remotes())+len(in.Customers) > 0 {
			in.refuse(KindPoP, string(in.Name), home.Prefix, fmt.Errorf("only our upstreams hear of it: %w", err))
		}
		in.add(home.Prefix, c)
	} else if customer := f.customers[home.Customer]; in.pool(home.Prefix).IsValid() && customer.fresh && !customer.cut {
		if c.device = TunnelDevice; customer.quiet {
			c.prepends = doubtPrepends
		}
		in.add(home.Prefix, c)
	}
}

var errInward = fmt.Errorf("it is routed between the PoPs only: upstreams hear %d of a customer's more-specifics, none longer than /24 or /48; announce a wider prefix too",
	maxPublicMoreSpecifics)

func routable(prefix netip.Prefix) bool { return prefix.Bits() <= message.LongestRoutable(prefix) }

func (in *imports) addCustomerRoutes(f facts, enrolled map[netip.Prefix]HomePrefix) {
	moreSpecifics := 0
	for _, customer := range in.Customers {
		if f.customers[customer.Name].cut {
			continue
		}
		public := 0
		for _, route := range f.customers[customer.Name].routes {
			c, err := in.checkCustomerRoute(customer, route, enrolled)
			_, whole := enrolled[route.Prefix]
			if err == nil && !whole {
				if moreSpecifics++; moreSpecifics > maxMoreSpecifics {
					err = fmt.Errorf("this PoP already carries %d more-specifics: announce the whole prefix", maxMoreSpecifics)
				}
			}
			if err != nil {
				in.refuse(KindCustomer, customer.Name, route.Prefix, err)
				continue
			}
			if !whole && !c.sbasOnly {
				if c.inward = !routable(route.Prefix) || public == maxPublicMoreSpecifics; c.inward {
					c.always = false
					in.refuse(KindCustomer, customer.Name, route.Prefix, errInward)
				} else {
					public++
				}
			}
			in.accepted[route.Neighbor]++
			in.add(route.Prefix, c)
		}
	}
}

func (in *imports) checkCustomerRoute(customer Customer, route speaker.Route, enrolled map[netip.Prefix]HomePrefix) (candidate, error) {
	var home HomePrefix
	for prefix := range around(route.Prefix) {
		// Another's prefix that is not valid takes nothing away.
		if _, taken := in.homes[prefix]; taken || enrolled[prefix].Customer == customer.Name {
			home = enrolled[prefix]
			break
		}
	}
	if home.Customer != customer.Name {
		return candidate{}, errors.New("it is not enrolled for this customer: enrol it, or stop announcing it")
	}
	if len(route.Path) == 0 || !onlyOrigin(route, customer.AS) {
		return candidate{}, fmt.Errorf("its path %v must hold %s and nothing else, and no AS_SET", route.Path, customer.AS)
	}
	if err := in.checkROA(route.Prefix, customer.AS); err != nil {
		return candidate{}, err
	}
	rank, err := in.authority.check(in.Name, route.Prefix, customer.AS)
	// Where only a part of the home prefix has a ROA, the authority may not know of it.
	if covering, _ := longest(in.authority.byPrefix, route.Prefix); err != nil && len(covering) > 0 && covering[0].Prefix.Bits() > home.Prefix.Bits() {
		return candidate{}, err
	}
	c := candidate{
		pop: in.Name, origin: customer.AS, customer: customer.Name, device: TunnelDevice, up: true, rank: rank,
		prepends: min(len(route.Path)-1, doubtPrepends-1), always: home.Always, sbasOnly: route.SBASOnly,
	}
	if route.Stale {
		c.prepends += doubtPrepends
	}
	return c, nil
}

func (in *imports) addPoPRoute(member Member, up bool, route speaker.Route) (err error) {
	c := candidate{pop: member.Name, origin: in.AS, device: member.Device(), up: up, prepends: len(route.Path), sbasOnly: route.SBASOnly}
	c.always = route.Always && routable(route.Prefix)
	if len(route.Path) > 0 && route.Path[len(route.Path)-1] != in.AS {
		c.origin, c.prepends = route.Path[len(route.Path)-1], len(route.Path)-1
	}
	if !onlyOrigin(route, c.origin) {
		return fmt.Errorf("its path %v must hold its origin and nothing else, and no AS_SET", route.Path)
	}
	err = cmp.Or(in.checkAnnounceable(route.Prefix), in.checkSparesUpstreams(route.Prefix), checkSpares(in.endpoints, route.Prefix), in.checkROA(route.Prefix, c.origin))
	if err != nil {
		return err
	}
	if c.rank, err = in.authority.check(member.Name, route.Prefix, c.origin); err != nil {
		return err
	}
	in.accepted[route.Neighbor]++
	in.add(route.Prefix, c)
	return nil
}

func onlyOrigin(route speaker.Route, origin ids.ASN) bool {
	return !route.HasSet && !slices.ContainsFunc(route.Path, func(as ids.ASN) bool { return as != origin })
}

// pool returns the pool that covers prefix, or the zero prefix.
func (cfg Config) pool(prefix netip.Prefix) netip.Prefix {
	for _, pool := range cfg.Pools {
		if message.Covers(pool, prefix) {
			return pool
		}
	}
	return netip.Prefix{}
}

func (cfg Config) rpkiInvalid(prefix netip.Prefix, origin ids.ASN) bool {
	return cfg.VRPs != nil && cfg.VRPs.Validate(prefix, origin) == rpki.Invalid
}

// checkHomeROA takes the operator's word for an attached prefix, unless a ROA contradicts it.
func (cfg Config) checkHomeROA(home HomePrefix) error {
	if home.Customer == "" && !cfg.rpkiInvalid(home.Prefix, home.Origin) {
		return nil
	}
	return cfg.checkROA(home.Prefix, home.Origin)
}

// checkROA requires a secure route that is RPKI-valid, or a single address of a pool that is.
func (cfg Config) checkROA(prefix netip.Prefix, origin ids.ASN) error {
	if pool := cfg.pool(prefix); pool.IsValid() {
		if !prefix.IsSingleIP() || origin != cfg.AS {
			return fmt.Errorf("it is in the pool %s, of which only single addresses from %s are routed", pool, cfg.AS)
		}
		prefix = pool
	}
	return cfg.checkValid(prefix, origin)
}

func (cfg Config) checkValid(prefix netip.Prefix, origin ids.ASN) error {
	if cfg.VRPs == nil {
		return errors.New("this PoP has no RPKI data to find a ROA in: give it a validator's export")
	}
	switch cfg.VRPs.Validate(prefix, origin) {
	case rpki.Valid:
		return nil
	case rpki.NotFound:
		return fmt.Errorf("no ROA covers %s: publish one for origin %s", prefix, origin)
	default:
		return fmt.Errorf("%s from %s is RPKI-invalid: it needs a ROA with that origin and a maximum length of %d", prefix, origin, prefix.Bits())
	}
}
