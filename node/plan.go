package node

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os/exec"
	"slices"
	"time"

	"github.com/oschwald/maxminddb-golang/v2"

	"outrider/internal/bgp"
	"outrider/internal/config"
	"outrider/internal/identity"
	"outrider/internal/message"
	"outrider/internal/rpki"
	"outrider/internal/rules"
	"outrider/node/defence"
	"outrider/node/guard"
	"outrider/node/rtt"
	"outrider/node/sentry"
	"outrider/sbas"
)

// Plan is a node's config, checked against its identity and its RPKI data.
// Making one changes nothing on the host.
type Plan struct {
	Config   config.Config
	Identity *identity.Identity
	Detector rtt.Config
	// VRPs is nil without RPKI data.
	VRPs     *rpki.Set
	Prefixes []message.EnrolledPrefix
	// Warnings name what will not work as the config seems to intend.
	Warnings []string

	advice      []string
	switchTLS   *tls.Config
	asnDatabase *maxminddb.Reader
	// heard takes the routes that the speaker hears. It is set before the speaker runs.
	heard func(*bgp.Update)
	// activeHosts is set with it.
	activeHosts func() []netip.Addr
	// routing is nil for a node that only watches.
	routing *sbas.PoP
	// vrpsModified is the VRP file's time when it was read.
	vrpsModified time.Time
}

// NewPlan checks a config.
func NewPlan(cfg config.Config, id *identity.Identity, log *slog.Logger) (*Plan, error) {
	p := &Plan{Config: cfg, Identity: id, Detector: sentry.DetectorConfig(cfg)}
	if !id.PoP {
		return nil, fmt.Errorf("%s was added as a coordinator only; run `outrider coord`", id.Name)
	}
	if len(id.Current().Coordinators()) == 0 {
		return nil, identity.ErrNoCoordinator
	}
	if err := p.checkDetector(); err != nil {
		return nil, err
	}
	planner, geoWarnings, err := defence.NewPlanner(cfg.Geography)
	if err != nil {
		return nil, err
	}
	defer planner.Close()
	if p.switchTLS, err = loadSwitchTLS(cfg.Detector.P4); err != nil {
		return nil, fmt.Errorf("detector.p4.tls: %w", err)
	}
	if p.asnDatabase, err = loadOrigins(cfg.Probes.ASNDatabase); err != nil {
		return nil, fmt.Errorf("probes.asn_mmdb: %w", err)
	}
	if cfg.RPKIFile != "" {
		p.vrpsModified = modified(cfg.RPKIFile)
		if p.VRPs, err = rpki.Load(cfg.RPKIFile); err != nil {
			return nil, fmt.Errorf("rpki.file: %w", err)
		}
	}
	if cfg.Routes() {
		if id.Roster.AS == 0 {
			return nil, errors.New("the federation has no AS number to speak BGP with; set `as` in federation.yaml")
		}
		if p.routing, err = sbas.New(p.routingConfig(log)); err != nil {
			return nil, err
		}
	}
	p.Prefixes, p.advice = enrol(cfg, id.Roster, p.VRPs)
	p.Warnings = slices.Concat(cfg.Warnings, geoWarnings, p.advice, p.doubts())
	return p, nil
}

// doubts are the warnings that no RPKI data can change.
func (p *Plan) doubts() (doubts []string) {
	cfg := p.Config
	if (cfg.Backbone.Kind != "" || len(cfg.Tunnel.Addresses) > 0) && cfg.RPKIFile == "" && cfg.RTRServer == "" {
		doubts = append(doubts, "without `rpki` this PoP refuses every route of a customer or another PoP, and announces nothing by order")
	}
	if len(cfg.Tunnel.Addresses) > 0 && !p.detects() {
		doubts = append(doubts, "without `detector.interfaces` the round trips of enrolled customers are not watched")
	}
	self, _ := p.Identity.Current().Member(p.Identity.Name)
	for _, home := range cfg.Prefixes {
		granted := slices.ContainsFunc(self.Prefixes, func(grant netip.Prefix) bool { return message.Covers(grant, home.Prefix) })
		if cfg.Backbone.Kind != "" && !granted && len(doubts) < maxAdvice {
			doubts = append(doubts, fmt.Sprintf("other PoPs will refuse %s until `outrider federation grant DIR %s %[1]s` puts it in their federation.yaml", home.Prefix, p.Identity.Name))
		}
	}
	if i := slices.IndexFunc(cfg.Prefixes, func(home config.Prefix) bool { return home.Prefix.Contains(p.Identity.Address) }); i >= 0 {
		doubts = append(doubts, fmt.Sprintf("this PoP's address lies in %s: a hijack of that prefix slows its probes too, and by delay alone would pass for benign", cfg.Prefixes[i].Prefix))
	}
	if len(cfg.Probes.Targets) > 0 && len(cfg.Upstreams) == 0 && cfg.Probes.ASNDatabase == "" {
		doubts = append(doubts, "without `upstreams` or `probes.asn_mmdb` routers cannot be mapped to ASes, so this PoP's probes will show no detour")
	}
	if p.watchesRoutes() && len(cfg.Feeds) == 0 && len(cfg.Upstreams) == 0 {
		doubts = append(doubts, "no feed is named, so the rules will see no route; add `feeds: [ris_live]`")
	}
	for _, rule := range cfg.Rules.Rules {
		for _, clause := range rule.Policy {
			if clause.Cure != rules.Script {
				continue
			}
			if _, err := exec.LookPath(clause.Program); err != nil && !slices.Contains(doubts, scriptDoubt(err)) {
				doubts = append(doubts, scriptDoubt(err))
			}
		}
	}
	return doubts
}

// Announcements returns what this PoP would announce against a hijack of a whole home prefix, as far as the plan's VRPs tell.
func (p *Plan) Announcements(terms message.EnrolledPrefix) []netip.Prefix {
	if _, err := guard.Limit(p.VRPs, terms); err != nil || !p.Config.Routes() {
		return nil
	}
	return terms.Routes(terms.Prefix)
}

func scriptDoubt(err error) string { return fmt.Sprintf("a mitigation script cannot be run: %v", err) }

func (p *Plan) watchesRoutes() bool { return len(p.Config.Rules.Rules)+len(p.Config.Rules.ASes) > 0 }

// detects says whether the node runs an RTT engine.
func (p *Plan) detects() bool {
	d := p.Config.Detector
	return len(p.Detector.Home) > 0 || p.Detector.HomeLater && (len(d.Interfaces) > 0 || d.Engine != config.EngineEBPF)
}

func (p *Plan) checkDetector() error {
	switch cfg := p.Config; {
	case len(cfg.Prefixes) == 0 && cfg.Identity == "" && !p.watchesRoutes() && len(cfg.Probes.Targets) == 0:
		return errors.New("there is nothing to protect; give `prefixes` or `rules`, or let `outrider init` write them")
	case !p.detects():
		return nil // it only checks routes, or serves the other PoPs
	case len(cfg.Detector.Interfaces) == 0 && cfg.Detector.Engine == config.EngineEBPF:
		return errors.New("`detector.interfaces` is missing; name the interfaces that face the Internet")
	}
	return p.Detector.Validate()
}
