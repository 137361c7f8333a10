package config

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/scionproto/scion/pkg/addr"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/ids"
	"outrider/internal/parse"
	"outrider/internal/yamlfile"
)

// The bounds that the protocols set.
const (
	minHoldTime, maxHoldTime = 3 * time.Second, 65535 * time.Second
	maxRestartTime           = 4095 * time.Second
	maxPassword              = 80
	maxMTU                   = 65535
)

// Router is a BGP neighbour.
type Router struct {
	Address netip.Addr
	AS      ids.ASN
}

// Upstream is one eBGP session to the Internet. A zero stands for the default.
type Upstream struct {
	Address                   netip.Addr
	AS                        ids.ASN
	Password                  string
	MaxPrefixes               int
	HoldTime, GracefulRestart time.Duration
}

// Tunnel is the PoP's side of its customers' WireGuard tunnels.
type Tunnel struct {
	ListenPort uint16
	Addresses  []netip.Prefix
}

// Customer is a network that connects by WireGuard.
type Customer struct {
	Name        string
	AS          ids.ASN
	PublicKey   wgtypes.Key
	Addresses   []netip.Addr
	Password    string
	MaxPrefixes int
}

// The kinds of backbone.
const (
	BackboneSCION = "scion"
	BackboneIP    = "ip"
)

// Backbone says how the other PoPs are reached. Kind is empty for a lone PoP.
type Backbone struct {
	Kind        string
	SCIONDaemon string
	// Allow and Deny hold ISDs and ISD-ASes.
	Allow, Deny []string
	MTU         int
}

// Egress chooses the PoP by which traffic leaves. Metric is empty where it always leaves here.
type Egress struct {
	Metric   string
	Avoid    []ids.PoP
	Distrust time.Duration
}

// wholeSeconds makes a parser for a time that BGP carries in seconds.
func wholeSeconds(least, most time.Duration) func(string) (time.Duration, error) {
	return func(text string) (time.Duration, error) {
		d, err := parse.Duration(text)
		if err == nil && (d < least || d > most || d%time.Second != 0) {
			return 0, fmt.Errorf("must be whole seconds from %.0fs to %.0fs", least.Seconds(), most.Seconds())
		}
		return d, err
	}
}

func parsePassword(text string) (string, error) {
	if text == "" || len(text) > maxPassword {
		return "", fmt.Errorf("a TCP-MD5 password has 1 to %d bytes", maxPassword)
	}
	return text, nil
}

func parsePeerAS(text string) (ids.ASN, error) {
	as, err := ids.ParseASN(text)
	if err == nil && as == 0 {
		return 0, errors.New("AS 0 is reserved and cannot peer")
	}
	return as, err
}

func parseSCIONHop(text string) (string, error) {
	if isd, err := addr.ParseISD(text); err == nil && isd != 0 {
		return isd.String(), nil
	}
	if ia, err := addr.ParseIA(text); err == nil && ia != 0 {
		return ia.String(), nil
	}
	return "", fmt.Errorf("%q is neither an ISD like 1 nor an AS like 1-ff00:0:110", text)
}

// readRouters calls more for the other keys of each entry.
func readRouters(n yamlfile.Node, more func(Router, yamlfile.Mapping), moreKeys ...string) (routers []Router) {
	for _, entry := range n.List() {
		m := entry.Mapping(append([]string{"address", "as"}, moreKeys...)...)
		router := Router{Address: yamlfile.Required(m.Get("address"), parse.Addr), AS: yamlfile.Required(m.Get("as"), parsePeerAS)}
		if router.Address.IsValid() && slices.ContainsFunc(routers, func(r Router) bool { return r.Address == router.Address }) {
			entry.Errorf("%s is listed twice", router.Address)
		}
		if routers = append(routers, router); more != nil {
			more(router, m)
		}
	}
	return routers
}

func (c *Config) readUpstreams(n yamlfile.Node) {
	readRouters(n, func(router Router, m yamlfile.Mapping) {
		c.Upstreams = append(c.Upstreams, Upstream{
			Address: router.Address, AS: router.AS,
			Password:        yamlfile.Optional(m.Get("password"), parsePassword, ""),
			MaxPrefixes:     yamlfile.Optional(m.Get("max_prefixes"), parse.Count, 0),
			HoldTime:        yamlfile.Optional(m.Get("hold_time"), wholeSeconds(minHoldTime, maxHoldTime), 0),
			GracefulRestart: yamlfile.Optional(m.Get("graceful_restart"), wholeSeconds(time.Second, maxRestartTime), 0),
		})
	}, "password", "max_prefixes", "hold_time", "graceful_restart")
}

func (c *Config) readBackbone(n yamlfile.Node) {
	if !n.Present() {
		return
	}
	m := n.Mapping("kind", "scion_daemon", "allow", "deny", "mtu")
	b := Backbone{
		Kind:        yamlfile.Optional(m.Get("kind"), oneOf("a kind of backbone", BackboneSCION, BackboneIP), BackboneSCION),
		SCIONDaemon: yamlfile.Optional(m.Get("scion_daemon"), parse.HostPort, ""),
		Allow:       yamlfile.Each(m.Get("allow"), parseSCIONHop), Deny: yamlfile.Each(m.Get("deny"), parseSCIONHop),
		MTU: yamlfile.Optional(m.Get("mtu"), parse.Count, 0),
	}
	misplaced := []string{"mtu"}
	if b.Kind == BackboneIP {
		misplaced = []string{"scion_daemon", "allow", "deny"}
	} else if !m.Get("scion_daemon").Present() {
		m.Get("scion_daemon").Errorf("missing; name the local SCION daemon, like 127.0.0.1:30255, or set `kind: ip`")
	}
	for _, key := range misplaced {
		if m.Get(key).Present() {
			m.Get(key).Errorf("does not apply to a backbone of kind %s", b.Kind)
		}
	}
	if b.MTU > maxMTU {
		m.Get("mtu").Errorf("must be at most %d", maxMTU)
	}
	c.Backbone = b
}

func (c *Config) readEgress(n yamlfile.Node) {
	if !n.Present() {
		return
	}
	m := n.Mapping("metric", "avoid", "distrust")
	c.Egress = Egress{
		Metric:   yamlfile.Optional(m.Get("metric"), oneOf("a metric", "local", "as-path", "latency"), "local"),
		Avoid:    yamlfile.Each(m.Get("avoid"), parse.Name[ids.PoP]),
		Distrust: yamlfile.Optional(m.Get("distrust"), parse.DurationOrOff, 15*time.Minute),
	}
	if c.Backbone.Kind == "" {
		n.Errorf("needs a `backbone` to reach the other PoPs")
	}
}

func (c *Config) readTunnel(n yamlfile.Node) {
	m := n.Mapping("listen_port", "addresses")
	c.Tunnel.ListenPort = yamlfile.Optional(m.Get("listen_port"), parse.Port, c.Tunnel.ListenPort)
	c.Tunnel.Addresses = yamlfile.Each(m.Get("addresses"), parse.InterfaceAddr)
}

func (c *Config) customer(name string) (Customer, bool) {
	if i := slices.IndexFunc(c.Customers, func(other Customer) bool { return other.Name == name }); i >= 0 {
		return c.Customers[i], true
	}
	return Customer{}, false
}

func (c *Config) readCustomers(n yamlfile.Node) {
	for _, entry := range n.List() {
		m := entry.Mapping("name", "as", "public_key", "addresses", "password", "max_prefixes")
		customer := Customer{
			Name:        yamlfile.Required(m.Get("name"), parse.Name[string]),
			AS:          yamlfile.Required(m.Get("as"), parsePeerAS),
			PublicKey:   yamlfile.Required(m.Get("public_key"), parse.WireGuardKey),
			Addresses:   yamlfile.Each(m.Get("addresses"), parse.Addr),
			Password:    yamlfile.Optional(m.Get("password"), parsePassword, ""),
			MaxPrefixes: yamlfile.Optional(m.Get("max_prefixes"), parse.Count, 0),
		}
		if _, twice := c.customer(customer.Name); twice && customer.Name != "" {
			entry.Errorf("customer %s is listed twice", customer.Name)
		}
		if len(customer.Addresses) == 0 {
			m.Get("addresses").Errorf("missing; give the customer's addresses inside the tunnel")
		}
		for _, addr := range customer.Addresses {
			if addr.IsValid() && !slices.ContainsFunc(c.Tunnel.Addresses, func(p netip.Prefix) bool { return p.Contains(addr) }) {
				m.Get("addresses").Errorf("%s is in none of the networks under tunnel.addresses", addr)
			}
		}
		c.Customers = append(c.Customers, customer)
	}
}
