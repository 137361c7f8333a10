package testbed

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/testbed/bird"
)

const (
	sbasAS     ids.ASN = 64512
	attackerAS ids.ASN = 64666
	ispAAS     ids.ASN = 64601
	ispBAS     ids.ASN = 64602
	ispCAS     ids.ASN = 64603
	attacker           = "attacker"
	holdDown           = 3 * time.Second
)

// The sites. Only their prefixes carry scenario traffic.
var (
	acme  = newSite("acme", 65010, "198.18.16.0/23", "2001:db8:10::/47")
	birch = newSite("birch", 65020, "198.18.20.0/23", "2001:db8:14::/47")
	bank  = newSite("bank", 65101, "198.18.32.0/24", "2001:db8:20::/48")
	shop  = newSite("shop", 65102, "198.18.34.0/24", "2001:db8:22::/48")
	mail  = newSite("mail", 65103, "198.18.36.0/24", "2001:db8:24::/48")
	news  = newSite("news", 65104, "198.18.38.0/24", "2001:db8:26::/48")
)

// Links, tunnels and the PoPs' own addresses all lie in these two prefixes.
var (
	infrastructure4 = netip.MustParsePrefix("198.19.0.0/16")
	infrastructure6 = netip.MustParsePrefix("2001:db8:f000::/36")
)

// standardTopology is drawn in docs/testbed.md.
func standardTopology() topology {
	const ms = time.Millisecond
	return topology{
		transits: []transit{{"core", 64600}, {"isp-a", ispAAS}, {"isp-b", ispBAS}, {"isp-c", ispCAS}, {attacker, attackerAS}},
		remotes:  []site{bank, shop, mail, news},
		pops: []pop{
			{name: "a", operator: "alpha", scion: "1-ff00:0:110"},
			{name: "b", operator: "beta", scion: "1-ff00:0:120", coordinator: true},
			{name: "c", operator: "gamma", scion: "1-ff00:0:130"},
		},
		customers: []customer{{site: acme, pop: "a", mitigation: "auto"}, {site: birch, pop: "c", mitigation: "auto"}},
		links: []link{
			{"core", "isp-a", bird.Customer, 2 * ms},
			{"core", "isp-b", bird.Customer, 2 * ms},
			{"core", "isp-c", bird.Customer, 2 * ms},
			{"isp-a", "isp-c", bird.Peer, 3 * ms},

			{"isp-a", "a", bird.Customer, ms},
			{"isp-b", "b", bird.Customer, ms},
			{"isp-c", "c", bird.Customer, ms},
			{"isp-a", "acme", bird.Customer, ms},
			{"isp-c", "birch", bird.Customer, ms},

			{"isp-b", "bank", bird.Customer, ms},
			{"isp-b", "shop", bird.Customer, 2 * ms},
			{"isp-c", "mail", bird.Customer, ms},
			{"core", "news", bird.Customer, 3 * ms},

			{"core", attacker, bird.Customer, 40 * ms},
			{"isp-a", attacker, bird.Dupe, 40 * ms},
			{"isp-b", attacker, bird.Dupe, 40 * ms},
			{"isp-c", attacker, bird.Dupe, 40 * ms},
		},
		backbone: []backboneLink{{"a", "b", 3 * ms}, {"b", "c", 3 * ms}, {"a", "c", 4 * ms}},
		surge:    10 * ms,
	}
}

// withCollector adds a distant attack and the means to see it. The attacker's
// routes climb from edge through region to isp-b, and a collector tells PoP a,
// whose rule has this cure. No detour here is long enough for a delay alarm.
func withCollector(cure string) func(*topology) {
	return func(t *topology) {
		t.distantAttacker("isp-b")
		t.collectFrom(cure, "core", "isp-a", "isp-b", "isp-c", "edge")
		t.surge = time.Minute
	}
}

// distantAttacker lets the attacker's routes climb from edge through region to an ISP.
func (t *topology) distantAttacker(isp string) {
	const delay = 5 * time.Millisecond
	t.transits = append(t.transits, transit{"region", 64610}, transit{"edge", 64611})
	t.links = append(t.links, link{isp, "region", bird.Customer, delay}, link{"region", "edge", bird.Customer, delay}, link{"edge", attacker, bird.Dupe, delay})
}

// collectFrom adds a collector with these peers. It tells PoP a, whose rule has this cure.
func (t *topology) collectFrom(cure string, peers ...string) {
	for _, peer := range peers {
		// A real collector lags by seconds. Without some lag the cure could come before the first stolen packet.
		t.links = append(t.links, link{peer, collector, bird.Collector, 200 * time.Millisecond}, link{peer, archive, bird.Collector, time.Millisecond})
	}
	t.customers[0].cure, t.fed = cure, "a"
}

// coordinatorApart gives the coordinator to PoP c, and leaves that PoP no customer whose traffic would stop with it.
func coordinatorApart(t *topology) {
	for i, p := range t.pops {
		t.pops[i].coordinator = p.name == "c"
	}
	t.links = slices.DeleteFunc(t.links, func(l link) bool { return t.popOf(l.neighbor) == "c" })
	t.customers = slices.DeleteFunc(t.customers, func(c customer) bool { return c.pop == "c" })
}

// topology says what to build. Every name is that of one network namespace.
type topology struct {
	transits  []transit
	remotes   []site
	pops      []pop
	customers []customer
	links     []link
	backbone  []backboneLink
	servers   []webServer
	probes    probing

	surge   time.Duration // the rise in delay at which the PoPs alarm
	onAlarm string        // their local action, if any
	fed     string        // the PoP that gets the collector's feed, if any

	holdTime time.Duration  // of the PoPs' upstream sessions, if not the default
	unsigned []netip.Prefix // customers' prefixes that have no ROA at the start

	beside    bool // the coordinators are processes of their own, beside their nodes
	asked     bool // each view has the nodes' own account too
	flooded   bool // a member raises more alarms than a follower can keep up with
	insistent bool // TCP tries again every second, where the kernel lets it
	related   bool // the fed PoP has a file of AS relationships
	unwatched bool // the scenario needs no alarm, and so no profile
	switched  bool // the PoPs measure in a P4 switch on their uplink
}

// transit is an AS with routers only. It numbers its links from its own prefixes, and announces those.
type transit struct {
	name string
	as   ids.ASN
}

// site is a stub AS with hosts.
type site struct {
	name   string
	as     ids.ASN
	v4, v6 netip.Prefix
}

func newSite(name string, as ids.ASN, v4, v6 string) site {
	return site{name, as, netip.MustParsePrefix(v4), netip.MustParsePrefix(v6)}
}

type pop struct {
	name, operator string
	scion          string
	coordinator    bool
}

// link joins a transit AS to a neighbour. With bird.Dupe the neighbour is an
// attacker whom the transit AS takes for an ordinary customer.
type link struct {
	transit, neighbor string
	role              bird.Role // of the neighbour
	delay             time.Duration
}

type backboneLink struct {
	a, b  string
	delay time.Duration
}

func (t topology) isPoP(name string) bool {
	return slices.ContainsFunc(t.pops, func(p pop) bool { return p.name == name })
}

// customersOf returns the customers in a PoP's config file.
func (t topology) customersOf(pop string) []customer {
	return slices.DeleteFunc(slices.Clone(t.customers), func(c customer) bool { return c.pop != pop || c.joins != configured })
}

func (t topology) hasTunnel(pop string) bool {
	return slices.ContainsFunc(t.customers, func(c customer) bool { return c.pop == pop || slices.Contains(c.backups, pop) })
}

// popOf returns the PoP that serves a site, or "" for a remote one.
func (t topology) popOf(site string) string {
	return t.customer(site).pop
}

// peersOf returns the transit ASes that give their routes to a collector.
func (t topology) peersOf(collector string) (peers []string) {
	for _, l := range t.links {
		if l.neighbor == collector && l.role == bird.Collector {
			peers = append(peers, l.transit)
		}
	}
	return peers
}

// providerOf returns the first provider of a PoP or site.
func (t topology) providerOf(name string) string {
	for _, l := range t.links {
		if l.neighbor == name && l.role == bird.Customer {
			return l.transit
		}
	}
	return ""
}

// dual holds one prefix, or address with its length, for IPv4 and then IPv6.
type dual [2]netip.Prefix

// familyOf returns an address's place in a dual.
func familyOf(addr netip.Addr) int {
	if addr.Is4() {
		return 0
	}
	return 1
}

func dualf(format4, format6 string, args ...any) dual {
	return dual{netip.MustParsePrefix(fmt.Sprintf(format4, args...)), netip.MustParsePrefix(fmt.Sprintf(format6, args...))}
}

func transitPrefixes(transit int) dual {
	return dualf("198.19.%d.0/24", "2001:db8:f0%02x::/48", transit)
}

// routerOf returns the addresses from which a transit AS answers a traceroute.
func (t topology) routerOf(name string) dual {
	return dualf("198.19.%d.254/32", "2001:db8:f0%02x:ffff::1/128", slices.IndexFunc(t.transits, func(as transit) bool { return as.name == name }))
}

// linkAddresses returns the addresses of end 1 or 2 of the topology's nth link.
func linkAddresses(transit, n, end int) dual {
	return dualf("198.19.%[1]d.%[2]d/30", "2001:db8:f0%02[1]x:%[3]x::%[4]d/64", transit, 4*n+end, n, end)
}

// tunnelAddresses gives host 1 to the PoP and the following ones to its customers.
func tunnelAddresses(pop, host int) dual {
	return dualf("198.19.%d.%d/24", "2001:db8:ff%02x::%x/64", 200+pop, host)
}

func scionHost(pop int) netip.Addr { return netip.AddrFrom4([4]byte{198, 19, 240, byte(pop + 1)}) }

func scionLinkAddress(n, end int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 19, 241, byte(4*n + end)}), 30)
}

var federationInternal = dual{netip.MustParsePrefix("198.19.255.0/24"), netip.MustParsePrefix("2001:db8:ffff::/64")}

func alone(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

// halves returns the two prefixes that are one bit longer.
func halves(p netip.Prefix) []netip.Prefix {
	upper := p.Addr().AsSlice()
	upper[p.Bits()/8] |= 0x80 >> (p.Bits() % 8)
	addr, _ := netip.AddrFromSlice(upper)
	return []netip.Prefix{netip.PrefixFrom(p.Addr(), p.Bits()+1), netip.PrefixFrom(addr, p.Bits()+1)}
}
