// Package customers joins the coordinator's registry to a PoP's config. It takes
// nobody's word but the owners' and the CA's, and does no I/O but on its one file.
package customers

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/config"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/sbas"
	"outrider/sbas/tunnel"
)

const (
	// deedWarning is how long before a deed ends that the customer's PoPs say so.
	deedWarning = 30 * 24 * time.Hour
	reviewEvery = time.Hour
)

// Sources is all that says who a PoP's customers are, and who may carry which prefix.
type Sources struct {
	Identity *identity.Identity
	// Config is the file's.
	Config config.Config
	// Members are those of the roster as it was last read, for their grants.
	Members  []identity.Member
	Registry message.Registry
	// Fits says why the routing plane cannot serve a config.
	Fits func(config.Config) error
}

// Merged is what follows from the sources.
type Merged struct {
	// Config has this PoP's enrolled customers beside those of the file.
	Config         config.Config
	Authorisations []sbas.Authorisation
	// Owners are the terms that the customers themselves signed.
	Owners   []message.EnrolledPrefix
	Refusals []message.Refusal
	Warnings []string
	// Review is when time alone may change the result.
	Review time.Time
}

// Merge leaves out each customer that it cannot verify or serve, and says why.
func (s Sources) Merge(now time.Time) Merged {
	m := Merged{Config: withPoolRules(s.Config, s.Identity.Roster), Review: now.Add(reviewEvery)}
	for _, member := range s.Members {
		for _, prefix := range member.Prefixes {
			m.Authorisations = append(m.Authorisations, sbas.Authorisation{Prefix: prefix, PoPs: []ids.PoP{member.Name}})
		}
	}
	var own []message.Customer
	taken := map[netip.Addr]bool{}
	for _, customer := range s.Registry.Customers {
		if err := s.verify(now, customer, taken); err != nil {
			m.refuse(customer, err)
			continue
		}
		pops := slices.DeleteFunc(slices.Clone(customer.PoPs), s.hasLeft)
		for _, prefix := range customer.Secure() {
			m.Owners = append(m.Owners, message.EnrolledPrefix{Prefix: prefix, Origin: s.origin(customer), Mode: customer.Mode})
			if len(pops) > 0 {
				m.Authorisations = append(m.Authorisations, sbas.Authorisation{Prefix: prefix, Origin: s.origin(customer), PoPs: pops})
			}
		}
		ours := slices.Contains(customer.PoPs, s.Identity.Name)
		if ours {
			own = append(own, customer)
		}
		if !customer.FromPool() {
			m.mindDeed(now, customer, ours)
		}
	}
	s.serve(&m, own)
	return m
}

func (s Sources) hasLeft(pop ids.PoP) bool {
	member, _ := s.Identity.Current().Member(pop)
	return !member.PoP
}

func (m *Merged) refuse(customer message.Customer, why error) {
	m.Refusals = append(m.Refusals, message.Refusal{Kind: sbas.KindCustomer, From: customer.Name, Reason: "its enrolment is not honoured: " + why.Error()})
}

func (m *Merged) mindDeed(now time.Time, customer message.Customer, ours bool) {
	ends := customer.Deed.Expires
	if ends.Before(m.Review) {
		m.Review = ends
	}
	if ours && ends.Sub(now) < deedWarning {
		m.Warnings = append(m.Warnings, fmt.Sprintf("the deed of customer %s ends on %s; have the CA vouch again, and enrol it again", customer.Name, ends.Format(time.DateOnly)))
	}
}

func (s Sources) origin(customer message.Customer) ids.ASN {
	if customer.FromPool() {
		return s.Identity.Roster.AS
	}
	return customer.AS
}

func (s Sources) verify(now time.Time, customer message.Customer, taken map[netip.Addr]bool) error {
	roster := s.Identity.Roster
	if err := customer.Verify(s.Identity, roster.Fingerprint, now); err != nil {
		return err
	}
	if s.Identity.DeedRevoked(customer.Owner()) {
		return errors.New("the CA has revoked its deed")
	}
	for _, address := range customer.Addresses {
		if !slices.ContainsFunc(roster.Pools, func(pool netip.Prefix) bool { return pool.Contains(address) }) {
			return fmt.Errorf("%s is in no pool of this PoP's federation.yaml", address)
		}
		if taken[address] {
			return fmt.Errorf("%s is another customer's", address)
		}
		taken[address] = true
	}
	return nil
}

// serve tries all customers at once, and one by one only to find those that do not fit.
func (s Sources) serve(m *Merged, own []message.Customer) {
	if all, err := s.with(m.Config, own...); err == nil {
		m.Config = all
		return
	}
	for _, customer := range own {
		if more, err := s.with(m.Config, customer); err != nil {
			m.refuse(customer, err)
		} else {
			m.Config = more
		}
	}
}

func (s Sources) with(cfg config.Config, customers ...message.Customer) (config.Config, error) {
	if len(customers) == 0 {
		return cfg, nil
	}
	if len(cfg.Tunnel.Addresses) == 0 {
		return cfg, errors.New("this PoP has no `tunnel.addresses`")
	}
	cfg.Customers, cfg.Prefixes = slices.Clone(cfg.Customers), slices.Clone(cfg.Prefixes)
	for _, c := range customers {
		if err := s.checkSparesServices(c); err != nil {
			return cfg, err
		}
		password, err := tunnel.SessionPassword(s.Identity.WireGuardKey, c.WireGuardKey)
		if err != nil {
			return cfg, err
		}
		way := c.Tunnels[slices.Index(c.PoPs, s.Identity.Name)]
		cfg.Customers = append(cfg.Customers, config.Customer{Name: c.Name, AS: c.AS, PublicKey: c.WireGuardKey, Addresses: way.Addresses, Password: password})
		for _, prefix := range c.Secure() {
			cfg.Prefixes = append(cfg.Prefixes, config.Prefix{
				Prefix: prefix, Mode: c.Mode, Customer: c.Name, Origin: c.AS, Always: !c.FromPool() && c.Protection == message.Always,
			})
		}
	}
	return cfg, s.Fits(cfg)
}

// checkSparesServices keeps a customer that is not connected from cutting this PoP off from those who could remove it.
func (s Sources) checkSparesServices(c message.Customer) error {
	services := map[netip.Addr]string{}
	for _, member := range s.Members {
		services[member.Address] = "member " + string(member.Name)
	}
	if cache, err := netip.ParseAddrPort(s.Config.RTRServer); err == nil {
		services[cache.Addr()] = "the RPKI cache"
	}
	for _, address := range slices.SortedFunc(maps.Keys(services), netip.Addr.Compare) {
		if i := slices.IndexFunc(c.Prefixes, func(p netip.Prefix) bool { return p.Contains(address) }); i >= 0 {
			return fmt.Errorf("%s holds %s, the address of %s, which must be reached without a tunnel", c.Prefixes[i], address, services[address])
		}
	}
	return nil
}

// withPoolRules has the route checks watch each pool as a whole, not its single addresses.
func withPoolRules(cfg config.Config, roster identity.Roster) config.Config {
	if cfg.Routes() {
		for _, pool := range roster.Pools {
			cfg.Rules = config.WithImpliedRule(cfg.Rules, pool, roster.AS)
		}
	}
	return cfg
}

// Offer tells the coordinator where a PoP takes customers. It is nil if it takes none.
func Offer(file config.Config) *message.TunnelOffer {
	if len(file.Tunnel.Addresses) == 0 {
		return nil
	}
	return &message.TunnelOffer{
		Port: file.Tunnel.ListenPort, Addresses: file.Tunnel.Addresses,
		Configured: message.Map(file.Customers, func(c config.Customer) message.ConfiguredCustomer {
			configured := message.ConfiguredCustomer{Name: c.Name, AS: c.AS, WireGuardKey: c.PublicKey, Addresses: c.Addresses}
			for _, home := range file.Prefixes {
				if home.Customer == c.Name {
					configured.Prefixes = append(configured.Prefixes, home.Prefix)
				}
			}
			return configured
		}),
	}
}
