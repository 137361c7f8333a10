package sbas

import (
	"fmt"
	"net/netip"
	"testing"

	"outrider/internal/testenv"
)

func TestParseSCIONHop(t *testing.T) {
	for text, want := range map[string]string{
		"1": "1", "1-0": "1", "65535": "65535", "1-FF00:0:0110": "1-ff00:0:110", "2-64512": "2-64512",
		"": "", "0": "", "0-ff00:0:110": "", "65536": "", "-1": "", "1-": "", "ff00:0:110": "", "1-ff00:0:110#1": "",
	} {
		if got, err := ParseSCIONHop(text); got != want || (err == nil) != (want != "") {
			t.Errorf("%q gave %q, %v", text, got, err)
		}
	}
}

func TestNewNamesEachFaultOfTheBackbone(t *testing.T) {
	overIP := func(c *Config) *Config {
		c.Backbone = BackboneConfig{IP: true}
		for i := range c.Members {
			c.Members[i].SCION, c.Members[i].BackboneIP = "", netip.MustParseAddrPort(fmt.Sprintf("198.19.200.%d:30100", i+1))
		}
		return c
	}
	if _, err := New(*overIP(new(sample()))); err != nil {
		t.Fatal(err)
	}
	for want, spoil := range map[string]func(*Config){
		`"one" is neither an ISD`:   func(c *Config) { c.Backbone.Allow = []string{"one"} },
		"holds this PoP's own AS":   func(c *Config) { c.Backbone.Deny = []string{"1"} },
		"only the ip backbone":      func(c *Config) { c.Backbone.MTU = 1400 },
		"either ip or scion":        func(c *Config) { overIP(c).Backbone.SCIONDaemon = "127.0.0.1:30255" },
		"cannot choose SCION paths": func(c *Config) { overIP(c).Backbone.Deny = []string{"2"} },
		"MTU 576 is not from":       func(c *Config) { overIP(c).Backbone.MTU = 576 },
		`"b" needs a socket`:        func(c *Config) { overIP(c).Members[1].BackboneIP = netip.AddrPort{} },
		"198.19.200.1:30100":        func(c *Config) { overIP(c).Members[1].BackboneIP = c.Members[0].BackboneIP },
		"of the same family":        func(c *Config) { overIP(c).Members[1].BackboneIP = netip.MustParseAddrPort("[2001:db8::2]:1") },
		"on the internal address":   func(c *Config) { overIP(c).Members[1].BackboneIP = netip.AddrPortFrom(c.Members[2].Internal4, 1) },
	} {
		cfg := sample()
		spoil(&cfg)
		_, err := New(cfg)
		testenv.WantError(t, err, want)
	}
}
