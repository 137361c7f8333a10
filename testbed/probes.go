package testbed

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"outrider/internal/ids"
	"outrider/testbed/bird"
)

// probing is how a scenario changes the PoPs' probes from the defaults.
type probing struct {
	interval time.Duration // if set, the steps also wait until the usual paths are known
	off      []string      // the PoPs with `probes: off`
	targets  []target      // in PoP a's config file
}

// target is a server that is probed by name.
type target struct {
	endpoint
	references []netip.Addr
}

const targetsPoP = "a"

type probesConfig struct {
	Interval    time.Duration  `yaml:"interval,omitempty"`
	ReflectScan bool           `yaml:"reflect_scan,omitempty"`
	Targets     []targetConfig `yaml:"targets,omitempty"`
	Off         bool           `yaml:"-"`
}

type targetConfig struct {
	Host       netip.Addr   `yaml:"host"`
	Ports      []uint16     `yaml:"ports,flow"`
	TLSPort    uint16       `yaml:"tls_port"`
	References []netip.Addr `yaml:"references,omitempty"`
}

// MarshalYAML gives the word `off` in place of the mapping.
func (c probesConfig) MarshalYAML() (any, error) {
	if c.Off {
		return "off", nil
	}
	type mapping probesConfig
	return mapping(c), nil
}

func (p probing) config(pop string) *probesConfig {
	if p.interval == 0 {
		return nil
	}
	c := &probesConfig{Interval: p.interval, Off: slices.Contains(p.off, pop)}
	if pop == targetsPoP {
		for _, t := range p.targets {
			c.Targets = append(c.Targets, targetConfig{t.addr, []uint16{webPort}, tlsPort, t.references})
		}
	}
	return c
}

// watch has the PoPs probe often, and PoP a these servers too.
func (t *topology) watch(hosts ...endpoint) {
	t.probes.interval = time.Second
	for _, e := range hosts {
		t.servers, t.probes.targets = append(t.servers, webServer{endpoint: e}), append(t.probes.targets, target{endpoint: e})
	}
}

// subjectsAt counts the hosts that a PoP is to probe: the targets that concern it, and a server for each other prefix that its flows use.
func (l *lab) subjectsAt(pop string) (subjects int) {
	t := l.topology
	if slices.Contains(t.probes.off, pop) {
		return 0
	}
	type remote struct {
		site string
		is4  bool
	}
	covered := map[remote]bool{}
	for _, e := range t.probes.targets {
		if pop == targetsPoP || t.popOf(e.site) == targetsPoP && !slices.Contains(t.probes.off, targetsPoP) {
			covered[remote{e.site, e.addr.Is4()}] = true
			subjects++
		}
	}
	for _, f := range l.scenario.flows {
		if r := (remote{f.server.site, f.server.addr.Is4()}); t.popOf(f.client.site) == pop && !covered[r] {
			covered[r] = true
			subjects++
		}
	}
	return subjects
}

func (l *lab) awaitLocated(ctx context.Context) error {
	if l.topology.probes.interval == 0 {
		return nil
	}
	if err := l.awaitStatus(ctx, "the PoPs to locate the hosts", func(s status) bool {
		return s.Located >= l.subjectsAt(s.PoP) && s.Alarms == 0
	}); err != nil {
		return err
	}
	l.timeline.notef(kindSetup, "the PoPs have learned the usual paths")
	return nil
}

// relearned waits until the PoPs know the usual round trips and paths again.
func relearned() step {
	return func(ctx context.Context, l *lab) error {
		if err := l.awaitProfiles(ctx); err != nil {
			return err
		}
		return l.awaitLocated(ctx)
	}
}

// allowReflectScan sets a running PoP up for it as docs/fingerprints.md says.
func allowReflectScan(pop string) step {
	return func(ctx context.Context, l *lab) error {
		l.timeline.notef(kindAction, "PoP %s's operator sets reflect_scan: true", pop)
		n := l.nodes[pop]
		// The scan's packets leave by the upstream, and come back here on their way to the customer.
		if err := n.ns.Sysctl("net/ipv4/conf/"+n.uplinks[0].device+"/accept_local", "1"); err != nil {
			return err
		}
		n.settings.Probes.ReflectScan = true
		if err := n.writeConfig(); err != nil {
			return err
		}
		return n.reload(ctx)
	}
}

func (l *lab) relationshipsFile() string { return filepath.Join(l.dir, "as-rel.txt") }

// writeRelationships lists the topology's links in CAIDA's format, with the attacker as one more provider of each customer.
func (l *lab) writeRelationships() error {
	var text strings.Builder
	relate := func(a, b ids.ASN, kind int) { fmt.Fprintf(&text, "%d|%d|%d\n", uint32(a), uint32(b), kind) }
	const provides, peers = -1, 0
	for _, link := range l.topology.links {
		switch a, b := l.hosts[link.transit].as, l.hosts[link.neighbor].as; link.role {
		case bird.Customer, bird.Dupe:
			relate(a, b, provides)
		case bird.Peer:
			relate(a, b, peers)
		default:
		}
	}
	for _, c := range l.topology.customers {
		relate(sbasAS, c.as, provides)
		relate(attackerAS, c.as, provides)
	}
	return os.WriteFile(l.relationshipsFile(), []byte(text.String()), 0o644)
}
