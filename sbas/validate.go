package sbas

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/sbas/internal/kernel"
	"outrider/sbas/tunnel"
)

const (
	maxIndex = 250
	// Each takes a shift table. The rest are for shifts of other sources, such as part of a home prefix.
	maxHomePrefixes = 900
	// The capability has twelve bits for it.
	maxRestartSeconds = 4095
)

// checker collects every fault of a Config, so that one run shows them all.
type checker struct {
	Config
	faults []error
	owners map[string]string
}

func (cfg Config) validate() error {
	c := &checker{Config: cfg, owners: map[string]string{}}
	c.require(cfg.Name != "", "the PoP has no name")
	c.require(cfg.AS != 0, "the PoP has no AS number")
	c.require(cfg.WireGuardKey != wgtypes.Key{} || len(cfg.Tunnel.Addresses)+len(cfg.Customers) == 0 && len(cfg.remotes()) == 0,
		"the PoP has no WireGuard private key, which customers and the backbone need")
	c.checkMembers()
	c.checkBackbone()
	c.checkEgress()
	for _, upstream := range cfg.Upstreams {
		who := "upstream " + upstream.Address.String()
		c.checkAddress(who, upstream.Address)
		c.require(upstream.AS != 0 && upstream.AS != cfg.AS, "%s needs an AS number other than our own", who)
		c.checkSession(who, upstream.Password, upstream.MaxPrefixes)
		c.checkSeconds(who+": the hold time", upstream.HoldTime, 3, math.MaxUint16)
		c.checkSeconds(who+": the graceful restart time", upstream.GracefulRestart, 1, maxRestartSeconds)
	}
	c.checkTunnel()
	c.checkCustomers()
	c.checkPools()
	c.require(len(cfg.Prefixes) <= maxHomePrefixes, "a PoP has at most %d home prefixes; aggregate them or add a PoP", maxHomePrefixes)
	for _, home := range cfg.Prefixes {
		c.checkHome(home)
	}
	return errors.Join(c.faults...)
}

func (c *checker) require(ok bool, format string, args ...any) bool {
	if !ok {
		c.faults = append(c.faults, fmt.Errorf(format, args...))
	}
	return ok
}

// unique requires that nothing else has claimed what.
func (c *checker) unique(who, what string) {
	if other, taken := c.owners[what]; other == who {
		c.require(false, "%s has %s twice", who, what)
	} else {
		c.require(!taken, "%s and %s both have %s", other, who, what)
	}
	c.owners[what] = who
}

func (c *checker) checkAddress(who string, address netip.Addr) {
	usable := address.IsGlobalUnicast() || address.Is4() && address.IsLinkLocalUnicast()
	if c.require(usable && !address.Is4In6() && address.Zone() == "", "%s: %s is not a plain unicast address", who, address) {
		c.unique(who, "the address "+address.String())
	}
}

func (c *checker) checkMembers() {
	self := c.self()
	c.require(self.Name == c.Name, "the PoP %q is not among the members", c.Name)
	c.require(self.WireGuardKey == wgtypes.Key{} || c.WireGuardKey == wgtypes.Key{} || self.WireGuardKey == c.WireGuardKey.PublicKey(),
		"the WireGuard private key does not belong to the public key of member %q", c.Name)
	for _, member := range c.Members {
		who := fmt.Sprintf("member %q", member.Name)
		c.require(member.Name != "", "a member has no name")
		c.unique(who, fmt.Sprintf("the member name %q", member.Name))
		c.require(1 <= member.Index && member.Index <= maxIndex, "%s: index %d is not between 1 and %d", who, member.Index, maxIndex)
		c.unique(who, fmt.Sprint("the index ", member.Index))
		c.require(!member.Internal4.Is6() && !member.Internal6.Is4(), "%s: an internal address is of the wrong family", who)
		for _, address := range member.internal() {
			c.checkAddress(who, address)
		}
		if member.WireGuardKey != (wgtypes.Key{}) {
			c.unique(who, "the WireGuard key "+member.WireGuardKey.String())
		}
	}
	for _, member := range c.remotes() {
		if member.WireGuardKey != (wgtypes.Key{}) {
			_, err := tunnel.SessionPassword(c.WireGuardKey, member.WireGuardKey)
			c.require(err == nil, "member %q: %v", member.Name, err)
		}
	}
}

func (c *checker) checkSession(who, password string, maxPrefixes int) {
	c.require(len(password) <= unix.TCP_MD5SIG_MAXKEYLEN, "%s: a TCP-MD5 password has at most %d bytes", who, unix.TCP_MD5SIG_MAXKEYLEN)
	c.require(0 <= maxPrefixes && maxPrefixes <= math.MaxInt32, "%s: %d is not a prefix limit", who, maxPrefixes)
}

// checkSeconds lets zero pass, which stands for a default.
func (c *checker) checkSeconds(what string, d time.Duration, least, most float64) {
	c.require(d == 0 || least <= d.Seconds() && d.Seconds() <= most, "%s must be from %v to %v seconds, not %v", what, least, most, d)
}

func (c *checker) checkTunnel() {
	c.require(c.Tunnel.ListenPort != 0 || len(c.Tunnel.Addresses)+len(c.Customers) == 0, "customers need a tunnel port to connect to")
	c.require(len(c.Tunnel.Addresses) > 0 || len(c.Customers) == 0, "customers need the tunnel to have an address")
	for _, own := range c.Tunnel.Addresses {
		c.checkAddress("the tunnel", own.Addr())
		err := cmp.Or(c.checkSparesUpstreams(own), c.checkSparesInternal(own), checkSpares(c.endpoints(), own))
		c.require(err == nil, "the tunnel's subnet %s: %v", own, err)
	}
}

func (c *checker) checkPools() {
	for i, pool := range c.Pools {
		err := cmp.Or(checkPrefix(pool), c.checkAnnounceable(pool), c.checkSparesUpstreams(pool), checkSpares(c.endpoints(), pool))
		c.require(err == nil, "pool %s: %v", pool, err)
		c.require(!pool.IsSingleIP(), "pool %s is a single address", pool)
		c.require(!slices.ContainsFunc(c.Pools[:i], pool.Overlaps), "pool %s overlaps another", pool)
	}
}

func (c *checker) checkCustomers() {
	for _, customer := range c.Customers {
		who := fmt.Sprintf("customer %q", customer.Name)
		c.require(customer.Name != "", "a customer has no name")
		c.unique(who, fmt.Sprintf("the customer name %q", customer.Name))
		c.require(customer.AS != c.AS, "%s needs an AS number other than our own", who)
		c.checkSession(who, customer.Password, customer.MaxPrefixes)
		if c.require(customer.PublicKey != wgtypes.Key{}, "%s has no WireGuard public key", who) {
			c.unique(who, "the WireGuard key "+customer.PublicKey.String())
		}
		c.require(len(customer.Addresses) > 0 || customer.AS == 0, "%s has no address inside the tunnel", who)
		for _, address := range customer.Addresses {
			c.checkAddress(who, address)
			c.unique(who, fmt.Sprintf("an %s address of %q", kernel.FamilyOf(address), customer.Name))
			c.require(c.tunnelAddress(address).IsValid(), "%s: %s is in none of the tunnel's subnets %v", who, address, c.Tunnel.Addresses)
		}
	}
}

func (c *checker) checkHome(home HomePrefix) {
	who := "home prefix " + home.Prefix.String()
	if err := checkPrefix(home.Prefix); !c.require(err == nil, "%s: %v", who, err) {
		return
	}
	c.unique("the PoP", "the "+who)
	pool := c.pool(home.Prefix)
	c.require(home.Origin != 0 || pool.IsValid(), "%s has no origin AS", who)
	err := c.checkAnnounceable(home.Prefix)
	c.require(err == nil, "%s: %v", who, err)
	family := kernel.FamilyOf(home.Prefix.Addr())
	c.require(len(c.remotes()) == 0 || hasFamily(c.self().internal(), family), "%s needs the members to have internal %s addresses", who, family)
	if home.Customer == "" {
		c.require(!pool.IsValid(), "%s is in the pool %s, which is for customers without BGP", who, pool)
		return
	}
	i := slices.IndexFunc(c.Customers, func(customer Customer) bool { return customer.Name == home.Customer })
	if !c.require(i >= 0, "%s: there is no customer %q", who, home.Customer) {
		return
	}
	customer := c.Customers[i]
	if customer.AS == 0 {
		c.require(pool.IsValid() && home.Prefix.IsSingleIP(), "%s: customer %q has no AS, so it can have only single addresses from the pools %v", who, customer.Name, c.Pools)
		c.require(home.Origin == 0 || home.Origin == c.AS, "%s: the origin of a pool address is %s", who, c.AS)
		return
	}
	c.require(!pool.IsValid(), "%s is in the pool %s, which is for customers without BGP", who, pool)
	c.require(home.Origin == customer.AS, "%s: its origin %s is not its customer's %s", who, home.Origin, customer.AS)
	c.require(hasFamily(customer.Addresses, family), "%s: customer %q has no %s address to announce it from", who, customer.Name, family)
	err = cmp.Or(c.checkSparesUpstreams(home.Prefix), checkSpares(c.endpoints(), home.Prefix))
	c.require(err == nil, "%s: %v", who, err)
}

// checkPrefix requires a prefix in its one proper form.
func checkPrefix(prefix netip.Prefix) error {
	switch {
	case !prefix.IsValid() || prefix.Addr().Is4In6():
		return errors.New("it is not an IPv4 or IPv6 prefix")
	case prefix != prefix.Masked():
		return fmt.Errorf("%s has host bits set; write %s", prefix, prefix.Masked())
	}
	return nil
}

// checkAnnounceable requires a prefix that the Internet may hear from us.
func (cfg Config) checkAnnounceable(prefix netip.Prefix) error {
	// Nothing wider has ever been allocated.
	if prefix.Bits() < 8 || prefix.Addr().Is6() && prefix.Bits() < 16 {
		return errors.New("it is too wide to be one network's prefix")
	}
	if i := slices.IndexFunc(cfg.Tunnel.Addresses, prefix.Overlaps); i >= 0 {
		return fmt.Errorf("it overlaps the tunnel's subnet %s, which must never be announced", cfg.Tunnel.Addresses[i].Masked())
	}
	return cfg.checkSparesInternal(prefix)
}

func (cfg Config) checkSparesInternal(prefix netip.Prefix) error {
	for _, member := range cfg.Members {
		if i := slices.IndexFunc(member.internal(), prefix.Contains); i >= 0 {
			return fmt.Errorf("it holds %s, an internal address of %q, which must never be announced", member.internal()[i], member.Name)
		}
	}
	return nil
}

// checkSparesUpstreams requires that a secure route for the prefix would not cut us off.
func (cfg Config) checkSparesUpstreams(prefix netip.Prefix) error {
	for _, upstream := range cfg.Upstreams {
		if prefix.Contains(upstream.Address) {
			return fmt.Errorf("it holds our upstream %s, whose session would be sent into a tunnel", upstream.Address)
		}
	}
	return nil
}

// checkSpares requires that a secure route for the prefix would not send a tunnel into itself.
func checkSpares(endpoints []endpoint, prefix netip.Prefix) error {
	for _, e := range endpoints {
		if prefix.Contains(e.address) {
			return fmt.Errorf("it holds %s, %s; a tunnel endpoint inside a secure prefix would loop, so move one of them", e.address, e.what)
		}
	}
	return nil
}
