package testbed

import (
	"net/netip"
	"path/filepath"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/ids"
	"outrider/sbas/scionnet"
)

const tunnelPort = 51820

// nodeConfig is a PoP's config file. It is spelt out here, and not shared with
// the node, so that a change to the file's format fails the scenarios.
type nodeConfig struct {
	Identity string         `yaml:"identity"`
	StateDir string         `yaml:"state_dir"`
	Prefixes []prefixConfig `yaml:"prefixes,omitempty"`
	Detector struct {
		Engine     string        `yaml:"engine"`
		Interfaces []string      `yaml:"interfaces,flow"`
		Profile    time.Duration `yaml:"profile"`
		Surge      time.Duration `yaml:"surge"`
	} `yaml:"detector"`
	RPKI struct {
		File string `yaml:"file"`
	} `yaml:"rpki"`
	Upstreams []upstreamConfig `yaml:"upstreams"`
	Backbone  struct {
		SCIONDaemon string `yaml:"scion_daemon"`
	} `yaml:"backbone"`
	Tunnel struct {
		ListenPort uint16         `yaml:"listen_port"`
		Addresses  []netip.Prefix `yaml:"addresses"`
	} `yaml:"tunnel,omitempty"`
	Customers []customerConfig `yaml:"customers,omitempty"`
	OnAlarm   string           `yaml:"on_alarm,omitempty"`
	Feeds     []feedConfig     `yaml:"feeds,omitempty"`
	Rules     []ruleConfig     `yaml:"rules,omitempty"`
	Probes    *probesConfig    `yaml:"probes,omitempty"`
	Checks    struct {
		Relationships string `yaml:"relationships"`
	} `yaml:"checks,omitempty"`
	Coordinator struct {
		Embed    *bool         `yaml:"embed,omitempty"`
		HoldDown time.Duration `yaml:"hold_down"`
	} `yaml:"coordinator,omitempty"`
}

type prefixConfig struct {
	Prefix     netip.Prefix `yaml:"prefix"`
	Customer   string       `yaml:"customer"`
	Mitigation string       `yaml:"mitigation"`
}

type feedConfig struct {
	Name string `yaml:"name"`
	BMP  struct {
		Listen netip.AddrPort `yaml:"listen"`
		Allow  []netip.Prefix `yaml:"allow,flow"`
	} `yaml:"bmp"`
}

type ruleConfig struct {
	Prefixes   []netip.Prefix `yaml:"prefixes,flow"`
	Origins    []ids.ASN      `yaml:"origin_asns,flow"`
	Neighbors  []ids.ASN      `yaml:"neighbors,flow"`
	Mitigation string         `yaml:"mitigation,omitempty"`
}

type upstreamConfig struct {
	Address  netip.Addr    `yaml:"address"`
	AS       ids.ASN       `yaml:"as"`
	HoldTime time.Duration `yaml:"hold_time,omitempty"`
}

type customerConfig struct {
	Name      string       `yaml:"name"`
	AS        ids.ASN      `yaml:"as"`
	PublicKey string       `yaml:"public_key"`
	Addresses []netip.Addr `yaml:"addresses"`
}

func (l *lab) nodeConfig(index int, p pop) *nodeConfig {
	h := l.hosts[p.name]
	c := &nodeConfig{Identity: l.identityDir(p.name), StateDir: filepath.Join(h.dir, "state")}
	c.Detector.Engine, c.Detector.Profile, c.Detector.Surge = l.engine, 5*time.Second, l.topology.surge
	c.RPKI.File, c.OnAlarm = l.roaFile(), l.topology.onAlarm
	c.Backbone.SCIONDaemon = scionnet.DaemonAddress(scionAS(index, p))
	for _, up := range h.uplinks {
		c.Detector.Interfaces = append(c.Detector.Interfaces, up.device)
		for _, remote := range up.remote {
			c.Upstreams = append(c.Upstreams, upstreamConfig{remote.Addr(), up.as, l.topology.holdTime})
		}
	}
	if l.topology.hasTunnel(p.name) {
		own := tunnelAddresses(index, 1)
		c.Tunnel.ListenPort, c.Tunnel.Addresses = tunnelPort, own[:]
	}
	if p.name == l.topology.fed {
		feed := feedConfig{Name: collector}
		feed.BMP.Listen, feed.BMP.Allow = l.station(), []netip.Prefix{alone(l.hosts[collector].public())}
		c.Feeds = append(c.Feeds, feed)
		if l.topology.related {
			c.Checks.Relationships = l.relationshipsFile()
		}
	}
	c.Probes = l.topology.probes.config(p.name)
	c.Coordinator.HoldDown = holdDown // every node goes by its own
	if l.topology.beside {
		c.Coordinator.Embed = new(false)
	}
	return c
}

func (c *nodeConfig) enrol(who customer, key wgtypes.Key, inTunnel dual) {
	c.Prefixes = append(c.Prefixes, prefixConfig{who.v4, who.name, who.mitigation}, prefixConfig{who.v6, who.name, who.mitigation})
	if who.cure != "" {
		rule := ruleConfig{Prefixes: []netip.Prefix{who.v4, who.v6}, Origins: []ids.ASN{who.as}, Neighbors: []ids.ASN{sbasAS}}
		if who.cure != byMode {
			rule.Mitigation = who.cure
		}
		c.Rules = append(c.Rules, rule)
	}
	c.Customers = append(c.Customers, customerConfig{who.name, who.as, key.String(), []netip.Addr{inTunnel[0].Addr(), inTunnel[1].Addr()}})
}
