package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"outrider/internal/config"
	"outrider/internal/geo"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
	"outrider/node"
)

type prefixRow struct {
	Prefix     netip.Prefix   `json:"prefix"`
	Mitigation message.Mode   `json:"mitigation"`
	Origin     ids.ASN        `json:"origin_as"`
	Announce   []netip.Prefix `json:"announce"`
}

// ruleRow is one configured prefix or range of a rule.
type ruleRow struct {
	Rule       int      `json:"rule"`
	Prefix     string   `json:"prefix"`
	Origins    string   `json:"origins"`
	Neighbors  string   `json:"neighbors"`
	Mitigation []string `json:"cures"`
}

func ruleRows(set rules.Set) (rows []ruleRow) {
	for i, rule := range set.Rules {
		cures := list(message.Map(rule.Policy, func(c rules.Clause) string {
			if c.Manual {
				return string(c.Cure) + " on approval"
			}
			return string(c.Cure)
		}))
		row := ruleRow{Rule: i + 1, Origins: rule.Origins.String(), Neighbors: rule.Neighbors.String(), Mitigation: cures}
		if rule.Neighbors.Empty() {
			row.Neighbors = rules.ASes{Any: true}.String()
		}
		for _, prefixes := range rule.Prefixes {
			row.Prefix = prefixes.String()
			rows = append(rows, row)
		}
	}
	return rows
}

func (r ruleRow) String() string {
	short := func(text string) string {
		if len(text) > 40 {
			return text[:37] + "..."
		}
		return cmp.Or(text, "-")
	}
	return fmt.Sprintf("%d\t%s\t%s\t%s\t%s", r.Rule, r.Prefix, short(r.Origins), short(r.Neighbors), short(strings.Join(r.Mitigation, ", ")))
}

func describeFeed(feed config.Feed) string {
	switch {
	case feed.RISLive != nil:
		return fmt.Sprintf("%s: RIS Live at %s", feed.Name, feed.RISLive.URL)
	case feed.BMP != nil:
		return fmt.Sprintf("%s: BMP on %s, from %v", feed.Name, feed.BMP.Listen, feed.BMP.Allow)
	}
	return fmt.Sprintf("%s: BGP on %s as %s, from %d routers", feed.Name, feed.BGP.Listen, feed.BGP.AS, len(feed.BGP.Routers))
}

func (r prefixRow) String() string {
	if len(r.Announce) == 0 {
		return fmt.Sprintf("%s\t%s\t-", r.Prefix, r.Mitigation)
	}
	return fmt.Sprintf("%s\t%s\t%d × /%d from %s", r.Prefix, r.Mitigation, len(r.Announce), r.Announce[0].Bits(), r.Origin)
}

func configCommand() *cobra.Command {
	check := &cobra.Command{Use: "check [FILE]", Short: "Validate a config file and say what it means", Args: takes(0, 1)}
	asJSON := jsonFlag(check)
	check.RunE = func(cmd *cobra.Command, args []string) error {
		cfg, err := config.Load(append(args, config.DefaultPath)[0])
		if err != nil {
			return err
		}
		id, err := cfg.PeekIdentity()
		if err != nil {
			return err
		}
		plan := &node.Plan{Config: cfg, Identity: id}
		if id.PoP {
			if plan, err = node.NewPlan(cfg, id, slog.New(slog.DiscardHandler)); err != nil {
				return err
			}
		}
		warn(cmd, plan.Warnings)
		out, checked := cmd.OutOrStdout(), ruleRows(plan.RouteRules())
		homes := message.Map(plan.Prefixes, func(terms message.EnrolledPrefix) prefixRow {
			return prefixRow{terms.Prefix, terms.Mode, terms.Origin, list(plan.Announcements(terms))}
		})
		if *asJSON {
			return errors.Join(printJSON(out, homes...), printJSON(out, checked...))
		}
		printPlan(out, plan)
		if len(homes) > 0 {
			err = printTable(out, "\nHOME PREFIX\tMITIGATION\tANNOUNCED AS", homes)
		}
		if len(checked) > 0 && err == nil {
			err = printTable(out, "\nRULE\tPREFIX\tORIGINS\tNEIGHBORS\tMITIGATION", checked)
		}
		return err
	}
	return group("config", "Work with config files", check)
}

func printPlan(out io.Writer, plan *node.Plan) {
	cfg, id := plan.Config, plan.Identity
	line := func(topic, format string, args ...any) {
		fmt.Fprintf(out, "%-13s%s\n", topic, fmt.Sprintf(format, args...))
	}
	fmt.Fprintln(out, "The config is valid.")
	names := message.Map(id.Roster.Members, func(m identity.Member) string { return string(m.Name) })
	line("Member", "%s of operator %s; the federation has %s", id.Name, id.Operator, strings.Join(names, ", "))
	for _, coordinator := range id.Roster.Coordinators() {
		if coordinator.Name == id.Name {
			line("Coordinator", "here, on %s; hold-down %s, lease %s", cfg.Bind(id.APIAddr()), cfg.Policy.HoldDown, cfg.Policy.Lease)
		} else {
			line("Coordinator", "%s, on %s", coordinator.Name, coordinator.APIAddr())
		}
	}
	if d := plan.Detector; len(d.Home) > 0 {
		where, surge := strings.Join(cfg.Detector.Interfaces, ", "), d.Surge.String()
		if cfg.Detector.Engine == config.EngineP4 {
			where = cfg.Detector.P4.Address
		}
		if d.SurgeShare > 0 {
			surge = fmt.Sprintf("%.4g%%", 100*d.SurgeShare)
		}
		line("Detector", "%s on %s; windows of %s and %d samples, profile %s, surge %s", cfg.Detector.Engine, where, d.Window, d.MinSamples, d.Profile, surge)
	}
	if g := cfg.Geography; g != nil {
		line("Geography", "at %s; against %s", geo.At(g.Location), cmp.Or(strings.Join(message.Map(g.Threats, (*geo.Region).Name), ", "), "each prefix's own regions"))
	}
	if action := cfg.OnAlarm; action != nil {
		line("On alarm", "lets %d bit/s through to %s", action.Rate, cmp.Or(strings.Join(message.Map(action.Addresses, netip.Prefix.String), ", "), "the prefix"))
	}
	if p := cfg.Probes; p.Off {
		line("Probes", "off")
	} else if id.PoP && (cfg.Identity != "" || len(cfg.Prefixes)+len(p.Targets) > 0) {
		line("Probes", "%d configured hosts and up to %d from traffic, every %s, at most %d packets a second", len(p.Targets), p.Traffic, p.Interval, p.Rate)
	}
	if plan.VRPs != nil {
		line("RPKI", "%d VRPs", plan.VRPs.Len())
	} else if cfg.RTRServer != "" {
		line("RPKI", "from the cache at %s", cfg.RTRServer)
	}
	for _, own := range cfg.Rules.ASes {
		line("Own AS", "%s", own.AS)
	}
	for _, feed := range cfg.Feeds {
		line("Feed", "%s", describeFeed(feed))
	}
	for _, upstream := range cfg.Upstreams {
		line("Upstream", "%s at %s", upstream.AS, upstream.Address)
	}
	for _, customer := range cfg.Customers {
		line("Customer", "%s, %s, by WireGuard on port %d", customer.Name, customer.AS, cfg.Tunnel.ListenPort)
	}
	if len(cfg.Tunnel.Addresses) > 0 {
		line("Tunnel", "takes enrolled customers on port %d, inside %v", cfg.Tunnel.ListenPort, cfg.Tunnel.Addresses)
	}
	switch b := cfg.Backbone; b.Kind {
	case config.BackboneSCION:
		line("Backbone", "SCION at %s, through the daemon at %s; allowed: %s; denied: %s", id.SCION, b.SCIONDaemon,
			cmp.Or(strings.Join(b.Allow, ", "), "all"), cmp.Or(strings.Join(b.Deny, ", "), "none"))
	case config.BackboneIP:
		line("Backbone", "IP at %s", id.BackboneIP)
	}
	if e := cfg.Egress; e.Metric != "" {
		line("Egress", "by %s, avoiding %v, and for %s a PoP where the origin changed", e.Metric, e.Avoid, e.Distrust)
	}
	if id.PoP && !cfg.Routes() {
		line("Routing", "none: this node only watches")
	}
}
