package config

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"outrider/internal/message"
	"outrider/internal/parse"
	"outrider/internal/yamlfile"
)

// minLease leaves time to renew an order at half its lease.
const minLease = 5 * time.Second

var outriderKeys = []string{"identity", "state_dir", "listen", "mitigation", "quorum", "prefixes", "detector",
	"rpki", "upstreams", "backbone", "egress", "tunnel", "customers", "coordinator",
	"rules", "rules_from", "own_asns", "auto_ignore", "checks", "feeds", "scripts", "geography", "on_alarm", "probes", "without_coordinator"}

// readOutrider reads Outrider's own format.
func (r *reader) readOutrider(root yamlfile.Node) {
	c, path, top := &r.Config, r.path, root.Mapping(outriderKeys...)
	c.Identity = yamlfile.Optional(top.Get("identity"), path, "")
	c.StateDir = yamlfile.Optional(top.Get("state_dir"), path, c.StateDir)
	c.Listen = yamlfile.Optional(top.Get("listen"), parse.Addr, netip.Addr{})
	c.Quorum = yamlfile.Optional(top.Get("quorum"), parseQuorum, c.Quorum)
	c.ObserveAlone = yamlfile.Optional(top.Get("without_coordinator"), parseObserveAlone, false)
	c.ScriptTimeout = yamlfile.Optional(top.Get("scripts").Mapping("timeout").Get("timeout"), parse.Duration, c.ScriptTimeout)
	c.readBackbone(top.Get("backbone"))
	c.readEgress(top.Get("egress"))
	r.readDetector(top.Get("detector"))
	r.readProbes(top.Get("probes"))
	r.readGeography(top.Get("geography"))
	c.readOnAlarm(top.Get("on_alarm"))
	c.readUpstreams(top.Get("upstreams"))
	c.readTunnel(top.Get("tunnel"))
	c.readCustomers(top.Get("customers"))
	c.readPrefixes(top.Get("prefixes"), yamlfile.Optional(top.Get("mitigation"), message.ParseMode, message.Observe))
	c.readCoordinator(top.Get("coordinator"))
	r.readRPKI(top.Get("rpki"))
	c.readFeeds(top.Get("feeds"))
	r.readChecks(top.Get("checks"))
	r.readRulesFrom(top.Get("rules_from"))
	r.readRules(top.Get("rules"))
	c.readOwnASes(top.Get("own_asns"))
	c.readAutoIgnore(top.Get("auto_ignore"))
	if c.Routes() && !top.Get("identity").Present() {
		top.Get("identity").Errorf("missing; upstreams, customers and a backbone need the AS and keys that `outrider federation init` and `add` make")
	}
}

func (r *reader) readRPKI(n yamlfile.Node) {
	m := n.Mapping("file", "rtr")
	r.RPKIFile = yamlfile.Optional(m.Get("file"), r.path, "")
	r.RTRServer = yamlfile.Optional(m.Get("rtr"), parse.HostPort, "")
	if r.RPKIFile != "" && r.RTRServer != "" {
		m.Get("rtr").Errorf("there is a file as well; keep one of the two")
	}
}

func parseObserveAlone(text string) (bool, error) {
	observe := strings.EqualFold(text, "observe")
	if !observe && !strings.EqualFold(text, "shift") {
		return false, fmt.Errorf("%q is not something that a node does alone; use shift or observe", text)
	}
	return observe, nil
}

func parseQuorum(text string) (int, error) {
	quorum, err := parse.Count(text)
	if quorum == 1 {
		return 0, errors.New("must be at least 2, or one operator could move another's traffic")
	}
	return quorum, err
}

// readPrefixes takes a bare prefix or a mapping for each entry.
func (c *Config) readPrefixes(n yamlfile.Node, mode message.Mode) {
	seen := map[netip.Prefix]bool{}
	for _, entry := range n.List() {
		p := Prefix{Mode: mode}
		if entry.IsScalar() {
			p.Prefix = yamlfile.Required(entry, parse.Prefix)
		} else {
			m := entry.Mapping("prefix", "mitigation", "customer", "protect")
			p.Prefix = yamlfile.Required(m.Get("prefix"), parse.Prefix)
			p.Mode = yamlfile.Optional(m.Get("mitigation"), message.ParseMode, mode)
			p.Customer = yamlfile.Optional(m.Get("customer"), parse.Name[string], "")
			p.Always = yamlfile.Optional(m.Get("protect"), message.ParseProtection, message.OnDemand) == message.Always
			customer, known := c.customer(p.Customer)
			if p.Customer != "" && !known {
				m.Get("customer").Errorf("there is no %s under customers", p.Customer)
			}
			p.Origin = customer.AS
		}
		if seen[p.Prefix] && p.Prefix.IsValid() {
			entry.Errorf("%s is listed twice", p.Prefix)
		}
		seen[p.Prefix] = true
		c.Prefixes = append(c.Prefixes, p)
	}
}

func (c *Config) readCoordinator(n yamlfile.Node) {
	m := n.Mapping("embed", "hold_down", "lease", "verify_shift", "verify_announce", "dormant_after", "monitors",
		"max_mitigations", "announce_interval")
	c.EmbedCoordinator = yamlfile.Optional(m.Get("embed"), parse.Bool, c.EmbedCoordinator)
	c.Policy = Policy{
		HoldDown:         yamlfile.Optional(m.Get("hold_down"), parse.Duration, c.Policy.HoldDown),
		Lease:            yamlfile.Optional(m.Get("lease"), parse.Duration, c.Policy.Lease),
		VerifyShift:      yamlfile.Optional(m.Get("verify_shift"), parse.Duration, c.Policy.VerifyShift),
		VerifyAnnounce:   yamlfile.Optional(m.Get("verify_announce"), parse.Duration, c.Policy.VerifyAnnounce),
		DormantAfter:     yamlfile.Optional(m.Get("dormant_after"), parse.Duration, c.Policy.DormantAfter),
		Monitors:         yamlfile.Optional(m.Get("monitors"), parse.Count, c.Policy.Monitors),
		MaxMitigations:   yamlfile.Optional(m.Get("max_mitigations"), parse.Count, c.Policy.MaxMitigations),
		AnnounceInterval: yamlfile.Optional(m.Get("announce_interval"), parse.Duration, 0),
	}
	// Half the limit, so that a coordinator whose clock is ahead is still obeyed.
	if longest := message.MaxLease / 2; c.Policy.Lease < minLease || c.Policy.Lease > longest {
		m.Get("lease").Errorf("must be from %s to %s", minLease, longest)
	}
}
