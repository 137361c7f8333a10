package sbas

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/ids"
	"outrider/internal/rpki"
)

var (
	ip   = netip.MustParseAddr
	cidr = netip.MustParsePrefix
)

// sample is PoP a of three, with a LAN in each family and a customer.
func sample() Config {
	cfg := Config{
		Name: "a", AS: 64512, WireGuardKey: wgtypes.Key{1: 1},
		Upstreams: []Upstream{{Address: ip("198.19.1.1"), AS: 64600}, {Address: ip("2001:db8:f1::1"), AS: 64600}},
		Registry: Registry{
			Prefixes: []HomePrefix{{cidr("198.18.0.0/24"), 64512, "", false}, {cidr("198.18.2.0/23"), 64700, "shop", false}, {cidr("2001:db8:100::/48"), 64512, "", false}},
			Authorisations: []Authorisation{
				{cidr("198.18.0.0/20"), 64701, []ids.PoP{"b"}}, {cidr("198.18.2.0/23"), 64700, []ids.PoP{"a", "b", "c"}},
			},
			VRPs: rpki.NewSet([]rpki.VRP{
				{Prefix: cidr("198.18.0.0/20"), MaxLength: 25, AS: 64701}, {Prefix: cidr("198.18.0.0/24"), MaxLength: 24, AS: 64512},
				{Prefix: cidr("198.18.2.0/23"), MaxLength: 24, AS: 64700}, {Prefix: cidr("198.18.64.0/24"), MaxLength: 24, AS: 64512},
			}),
			Customers: []Customer{{Name: "shop", AS: 64700, PublicKey: wgtypes.Key{9}, Addresses: []netip.Addr{ip("198.19.250.2")}}},
		},
		Tunnel:   TunnelConfig{51820, []netip.Prefix{cidr("198.19.250.1/24")}},
		Backbone: BackboneConfig{SCIONDaemon: "198.19.200.1:30255"},
	}
	for i, name := range []ids.PoP{"a", "b", "c"} {
		n := i + 1
		cfg.Members = append(cfg.Members, Member{
			Name: name, Index: n, Internal4: ip(fmt.Sprint("198.19.255.", n)), Internal6: ip(fmt.Sprint("2001:db8:ffff::", n)),
			WireGuardKey: wgtypes.Key{1: byte(n)}.PublicKey(), SCION: fmt.Sprintf("1-ff00:0:1%d0,198.19.200.%[1]d:30100", n),
		})
	}
	return cfg
}

func TestNewNamesEachFault(t *testing.T) {
	if _, err := New(sample()); err != nil {
		t.Fatal(err)
	}
	for want, spoil := range map[string]func(*Config){
		"has no AS number":                     func(c *Config) { c.AS = 0 },
		`"z" is not among the members`:         func(c *Config) { c.Name = "z" },
		"has no WireGuard private key":         func(c *Config) { c.WireGuardKey = wgtypes.Key{} },
		"does not belong to the public key":    func(c *Config) { c.WireGuardKey = wgtypes.Key{1: 7} },
		"index 251 is not between":             func(c *Config) { c.Members[1].Index = 251 },
		"both have the index 3":                func(c *Config) { c.Members[1].Index = 3 },
		`the member name "b" twice`:            func(c *Config) { c.Members[2].Name = "b" },
		"both have the address 198.19.255.1":   func(c *Config) { c.Members[1].Internal4 = c.Members[0].Internal4 },
		"of the wrong family":                  func(c *Config) { c.Members[1].Internal4 = ip("2001:db8::9") },
		"of the same families":                 func(c *Config) { c.Members[1].Internal6 = netip.Addr{} },
		"is not a SCION address":               func(c *Config) { c.Members[1].SCION = "1-ff00:0:120,198.19.200.2" },
		"both have the SCION address":          func(c *Config) { c.Members[1].SCION = c.Members[2].SCION },
		"both have the WireGuard key":          func(c *Config) { c.Customers[0].PublicKey = c.Members[1].WireGuardKey },
		"is not like 127.0.0.1:30255":          func(c *Config) { c.Backbone.SCIONDaemon = "localhost" },
		"other than our own":                   func(c *Config) { c.Upstreams[0].AS = c.AS },
		"is not a plain unicast address":       func(c *Config) { c.Upstreams[0].Address = netip.Addr{} },
		"write 198.18.0.0/24":                  func(c *Config) { c.Prefixes[0].Prefix = cidr("198.18.0.1/24") },
		"not an IPv4 or IPv6 prefix":           func(c *Config) { c.Prefixes[0].Prefix = netip.Prefix{} },
		"too wide":                             func(c *Config) { c.Prefixes[0].Prefix = cidr("0.0.0.0/0") },
		"must never be announced":              func(c *Config) { c.Prefixes[0].Prefix = cidr("198.19.255.0/24") },
		"holds our upstream":                   func(c *Config) { c.Prefixes[1].Prefix = cidr("198.19.1.0/24") },
		"the home prefix 198.18.0.0/24 twice":  func(c *Config) { c.Prefixes[1].Prefix = c.Prefixes[0].Prefix },
		`there is no customer "mall"`:          func(c *Config) { c.Prefixes[1].Customer = "mall" },
		"is not its customer's":                func(c *Config) { c.Prefixes[1].Origin = 64701 },
		"no IPv6 address to announce it from":  func(c *Config) { c.Prefixes[1].Prefix = cidr("2001:db8:102::/47") },
		"in none of the tunnel's subnets":      func(c *Config) { c.Customers[0].Addresses[0] = ip("198.19.251.2") },
		`an IPv4 address of "shop" twice`:      func(c *Config) { c.Customers[0].Addresses = []netip.Addr{ip("198.19.250.2"), ip("198.19.250.3")} },
		"overlaps the tunnel's subnet":         func(c *Config) { c.Prefixes[0].Prefix = cidr("198.19.250.128/25") },
		"the public address of b":              func(c *Config) { c.Members[1].Address = ip("198.18.3.1") },
		"the backbone endpoint of a":           func(c *Config) { c.Pools = []netip.Prefix{cidr("198.19.200.0/24")} },
		"overlaps another":                     func(c *Config) { c.Pools = []netip.Prefix{cidr("198.18.64.0/24"), cidr("198.18.64.0/23")} },
		"is for customers without BGP":         func(c *Config) { c.Pools = []netip.Prefix{cidr("198.18.2.0/23")} },
		"only single addresses from the pools": func(c *Config) { c.Customers[0].AS = 0 },
		"at most 80 bytes":                     func(c *Config) { c.Customers[0].Password = strings.Repeat("x", 81) },
		"-1 is not a prefix limit":             func(c *Config) { c.Upstreams[0].MaxPrefixes = -1 },
		"from 3 to 65535 seconds":              func(c *Config) { c.Upstreams[0].HoldTime = time.Second },
		"from 1 to 4095 seconds":               func(c *Config) { c.Upstreams[0].GracefulRestart = 2 * time.Hour },
		"customers need a tunnel port":         func(c *Config) { c.Tunnel.ListenPort = 0 },
	} {
		cfg := sample()
		spoil(&cfg)
		if _, err := New(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAnswersBeforeRun(t *testing.T) {
	pop, err := New(sample())
	if err != nil {
		t.Fatal(err)
	}
	if status := pop.Status(); len(status.Sessions) != 7 || len(status.Links) != 2 || status.Sessions[6].Kind != KindPoP {
		t.Errorf("status: %+v", status)
	}
	if _, ok := pop.SecureRoute(cidr("198.18.0.0/24")); ok || len(pop.Heard(cidr("::/0"))) > 0 {
		t.Error("it has routes")
	}
	ctx, cancel := context.WithCancel(t.Context())
	go cancel()
	if err := pop.Apply(ctx, Mitigations{}); !errors.Is(err, context.Canceled) {
		t.Errorf("Apply gave %v", err)
	}
}
