// Package config reads Outrider's YAML file, or one of ARTEMIS or BGPalerter, into typed values.
package config

import (
	"cmp"
	"net/netip"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
)

// DefaultPath is where the commands look for the file.
const DefaultPath = "/etc/outrider/outrider.yaml"

// Config is one member's file. Paths in it are resolved against the file's directory.
type Config struct {
	// Identity is the member's directory; empty for one box on its own.
	Identity string
	StateDir string
	// Listen replaces the roster's address as the one to bind, for a host behind NAT.
	Listen   netip.Addr
	Prefixes []Prefix
	Detector Detector
	Probes   Probes
	// Geography is nil where thresholds are only learned, OnAlarm where an alarm holds no traffic back.
	Geography *Geography
	OnAlarm   *LocalAction
	RPKIFile  string
	Upstreams []Upstream
	Backbone  Backbone
	Egress    Egress
	Tunnel    Tunnel
	Customers []Customer
	// Quorum is how many operators' alarms stand in for the owner's.
	Quorum int
	// ObserveAlone keeps a node that has no coordinator from shifting its own traffic.
	ObserveAlone bool
	// EmbedCoordinator lets a node whose certificate has the role run the coordinator.
	EmbedCoordinator bool
	Policy           Policy
	// Rules are for the route checks.
	Rules rules.Set
	Feeds []Feed
	// RTRServer is an RPKI cache as host:port, instead of RPKIFile.
	RTRServer string
	// ScriptTimeout is how long a mitigation script may run.
	ScriptTimeout time.Duration
	// Warnings name what in the file cannot be honoured, each with its line.
	Warnings []string
}

// Feed is a live source of BGP updates. Exactly one of RISLive, BMP and BGP is set.
type Feed struct {
	// Name is unique in the file.
	Name string
	// Silence is how long the feed may be silent, or down, before that raises an alarm. Zero is for ever.
	Silence time.Duration
	RISLive *RISLive
	BMP     *BMP
	BGP     *BGP
}

// RISLive is a subscription to RIPE's stream.
type RISLive struct {
	URL string
	// Collectors are names such as rrc00; none means all.
	Collectors []string
}

// BMP is a listener for routers' BMP sessions.
type BMP struct {
	Listen netip.AddrPort
	// Allow holds the addresses that may connect.
	Allow []netip.Prefix
}

// BGP is a speaker that only listens to the operator's routers. They connect to it.
type BGP struct {
	Listen  netip.AddrPort
	AS      ids.ASN
	Routers []Router
}

// Prefix is a home prefix.
type Prefix struct {
	Prefix netip.Prefix
	Mode   message.Mode
	// Customer is empty for a prefix that the host itself routes.
	Customer string
	// Origin is the customer's AS; zero means the federation's.
	Origin ids.ASN
	// Always has every PoP announce it, with no order.
	Always bool
}

// Detector tunes the RTT detector. A zero stands for the detector's default.
type Detector struct {
	Engine                            string
	Interfaces                        []string
	Window, Profile, Surge            time.Duration
	MinSamples, MaxPrefixes, MaxFlows int
	// SurgeShare, if set, is the surge as a share of the largest profiled minimum.
	SurgeShare float64
	P4         P4
}

// Policy is the coordinator's timing.
type Policy struct {
	// HoldDown is how long an attack must have been gone before its order is released.
	HoldDown time.Duration
	// Lease is how long an order lasts without a coordinator.
	Lease time.Duration
	// VerifyShift and VerifyAnnounce are how long each cure has to bring the delay back.
	VerifyShift, VerifyAnnounce time.Duration
	// DormantAfter is how long a route incident goes without an update before it is called dormant.
	DormantAfter time.Duration
	// Monitors is how many PoPs keep probing each protected host.
	Monitors int
	// MaxMitigations is how many orders each operator may have in force; zero for any number.
	MaxMitigations int
	// AnnounceInterval is the least time between two changes to a prefix's announcement; see AnnounceGap.
	AnnounceInterval time.Duration
}

// AnnounceGap is AnnounceInterval, or for zero a tenth of the hold-down.
func (p Policy) AnnounceGap() time.Duration { return cmp.Or(p.AnnounceInterval, p.HoldDown/10) }

// Default returns the settings of an empty file.
func Default() Config {
	return Config{
		StateDir:         "/var/lib/outrider",
		Detector:         Detector{Engine: EngineEBPF, P4: P4{Address: "127.0.0.1:9559"}},
		Probes:           Probes{Interval: time.Minute, Rate: 200, Traffic: 64},
		Tunnel:           Tunnel{ListenPort: 51820},
		Quorum:           2,
		EmbedCoordinator: true,
		Policy: Policy{
			HoldDown: 5 * time.Minute, Lease: 30 * time.Minute,
			VerifyShift: 3 * time.Second, VerifyAnnounce: 2 * time.Minute,
			DormantAfter: 24 * time.Hour, Monitors: 8, MaxMitigations: 64,
		},
		Rules:         rules.Set{NewLinks: rules.NewLinks{Wait: 5 * time.Minute, MinPeers: 2}},
		ScriptTimeout: 30 * time.Second,
	}
}

// Homes returns the home prefixes.
func (c Config) Homes() []netip.Prefix {
	return message.Map(c.Prefixes, func(p Prefix) netip.Prefix { return p.Prefix })
}

// Routes says whether the node speaks BGP and sets kernel routes, or only watches.
func (c Config) Routes() bool {
	return len(c.Upstreams) > 0 || len(c.Tunnel.Addresses) > 0 || len(c.Customers) > 0 || c.Backbone.Kind != ""
}
