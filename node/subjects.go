package node

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/config"
	"outrider/internal/message"
	"outrider/node/locate"
	"outrider/node/probe"
	"outrider/node/rtt"
)

const (
	// A host that nobody wants probed any more keeps its alarm for alarmGrace, in case the coordinator is only
	// restarting, and its baseline for baselineGrace, in case an inquiry asks for it.
	alarmGrace, baselineGrace = 30 * time.Second, time.Hour
	// maxSubjects is reached only by those kept for their baseline.
	maxSubjects = 4 * message.MaxSurveys
)

// subject is a host that the node probes.
type subject struct {
	monitor *locate.Monitor
	survey  message.Survey
	// site names the hosts that share a usual path, and passage the prefix under which its traffic is measured.
	site, passage netip.Prefix
	home          bool
	// asked says that the coordinator wants each round reported.
	asked bool
	// unwanted is since when it is only kept; zero while it is wanted.
	unwanted time.Time

	// conflict is the more-specific that this PoP's own route checks last objected to.
	conflict netip.Prefix

	busy bool
	// stretch spreads the quiet rounds out.
	stretch                       float64
	started, announced, reflected time.Time
	// contested is when the federation last announced the host beyond its home prefix.
	contested time.Time
	hints     map[netip.Addr]probe.TraceHint
}

func (s *subject) active() bool { return s.unwanted.IsZero() || s.monitor.Alarmed() }

func thresholds(p config.Probes) locate.Config {
	base := locate.DefaultConfig()
	return locate.Config{
		Past: cmp.Or(p.PastWindow, base.Past), Recent: cmp.Or(p.RecentWindow, base.Recent),
		HopChange: cmp.Or(p.HopChange, base.HopChange), HopSpike: cmp.Or(p.HopSpike, base.HopSpike), PathChange: cmp.Or(p.PathChange, base.PathChange),
	}
}

// configuredTargets returns the file's targets. One in a home prefix stands for that prefix, and is enrolled if others can reach it.
func configuredTargets(cfg config.Config) (all, enrolled []message.Target) {
	if len(cfg.Probes.Targets) == 0 {
		return nil, nil
	}
	homes, anycast := locate.Prefixes{}.Add(cfg.Homes()...), locate.Prefixes{}.Add(cfg.Probes.Anycast...)
	for _, t := range cfg.Probes.Targets {
		t.Anycast = anycast.Holds(t.Host)
		if home, ok := homes.Around(t.Host); ok {
			if t.Prefix = home; locate.Public(t.Host) {
				enrolled = append(enrolled, t)
			}
		}
		all = append(all, t)
	}
	return all, enrolled
}

// protectedPrefixes returns the roster's grants and pools, the verified customers' prefixes, and the home prefixes.
func (n *Node) protectedPrefixes(s *settings) locate.Prefixes {
	protected := locate.Prefixes{}.Add(s.cfg.Homes()...).Add(n.Identity.Roster.Pools...)
	for _, a := range s.authorisations {
		protected.Add(a.Prefix)
	}
	return protected
}

// chooseServers picks the hosts that are probed for the traffic to them.
func (sv *surveyor) chooseServers(now time.Time, p config.Probes, configured []message.Target) {
	n := sv.n
	if n.engine == nil || now.Before(sv.nextChoice) {
		return
	}
	n.mu.Lock()
	active, rest := n.sentry.Servers(now)
	n.mu.Unlock()
	covered, limit := locate.Prefixes{}, p.Traffic
	for _, t := range configured {
		covered.Add(rtt.RemotePrefix(t.Host))
	}
	if sv.nextChoice = now.Add(rest); p.Off {
		limit = 0
	}
	sv.servers.Choose(now, active, limit,
		func(host netip.Addr) bool {
			return covered[rtt.RemotePrefix(host)] || n.secure(message.HostPrefix(host))
		},
		func(host netip.Addr) bool {
			s := sv.subjects[host]
			return s != nil && (s.asked || s.monitor.Alarmed())
		})
}

// admit returns the coordinator's surveys that are within scope, and a warning about the others.
func (sv *surveyor) admit(now time.Time, scope locate.Scope) (admitted map[netip.Addr]message.Survey, warnings []string) {
	admitted = map[netip.Addr]message.Survey{}
	var refusals []error
	for _, asked := range sv.asked[:min(len(sv.asked), message.MaxSurveys)] {
		if survey, err := scope.Admit(now, asked); err != nil {
			refusals = append(refusals, err)
		} else if _, twice := admitted[survey.Target.Host]; !twice {
			admitted[survey.Target.Host] = survey
		}
	}
	if len(refusals) > 0 {
		warnings = append(warnings, fmt.Sprintf("%d of the coordinator's requests for probes are refused; the first because %v", len(refusals), refusals[0]))
	}
	return admitted, warnings
}

// match brings the subjects in line with the config, the traffic and the coordinator's surveys.
func (sv *surveyor) match(now time.Time) {
	n, current := sv.n, sv.n.settings.Load()
	p := current.cfg.Probes
	configured, _ := configuredTargets(current.cfg)
	sv.chooseServers(now, p, configured)
	scope := locate.Scope{PoP: n.Identity.Name, Protected: n.protectedPrefixes(current), Own: map[netip.Addr]message.Target{}}
	wanted, warnings := map[netip.Addr]message.Survey{}, []string(nil)
	if !p.Off {
		for _, t := range slices.Concat(sv.servers.Targets(), configured) {
			scope.Own[t.Host] = t
		}
		wanted, warnings = sv.admit(now, scope)
	}
	asked := map[netip.Addr]bool{}
	for host := range wanted {
		asked[host] = true
	}
	for host, t := range scope.Own {
		if !asked[host] {
			wanted[host] = message.Survey{Target: t}
		}
	}
	homes, anycast, passages := locate.Prefixes{}.Add(current.cfg.Homes()...), locate.Prefixes{}.Add(p.Anycast...), locate.Prefixes{}
	for host, survey := range wanted {
		s := sv.subjectFor(host, scope.Protected.Holds(host), thresholds(p))
		if asked[host] && !s.asked {
			s.started = time.Time{} // the coordinator waits for a first report
		}
		survey.Target.Anycast = survey.Target.Anycast || anycast.Holds(host)
		s.survey, s.asked, s.unwanted = survey, asked[host], time.Time{}
		if s.passage, s.home = homes.Around(host); !s.home {
			s.passage = rtt.RemotePrefix(host)
		}
		passages.Add(s.passage)
	}
	located := sv.retire(now, wanted, p.Off)
	n.mu.Lock()
	n.passing.Watch(passages)
	n.mu.Unlock()
	sv.mu.Lock()
	defer sv.mu.Unlock()
	sv.located, sv.warnings = located, warnings
}

// subjectFor makes a subject if there is none. The hosts of one remote /24 or /48 share what is usual on the way there.
func (sv *surveyor) subjectFor(host netip.Addr, protected bool, cfg locate.Config) *subject {
	s := sv.subjects[host]
	if s == nil {
		s = &subject{monitor: locate.New(sv.n.Identity.Name, cfg), site: message.HostPrefix(host)}
		if !protected {
			s.site = rtt.RemotePrefix(host)
		}
		for _, other := range sv.subjects {
			if other.site == s.site {
				s.monitor = other.monitor.Sibling()
				break
			}
		}
		sv.subjects[host] = s
	}
	s.monitor.SetConfig(cfg)
	return s
}

// retire lets go of the subjects that are not wanted, and counts the located among the others.
func (sv *surveyor) retire(now time.Time, wanted map[netip.Addr]message.Survey, off bool) (located int) {
	for host, s := range sv.subjects {
		if _, ok := wanted[host]; ok {
			if s.monitor.Located() {
				located++
			}
			continue
		}
		if s.unwanted.IsZero() {
			s.unwanted, s.asked, s.survey = now, false, message.Survey{Target: s.survey.Target}
		}
		forget := off || now.Sub(s.unwanted) >= baselineGrace || len(sv.subjects) > maxSubjects
		if forget || now.Sub(s.unwanted) >= alarmGrace {
			sv.publish(s.monitor.Clear(now))
		}
		if forget {
			delete(sv.subjects, host)
		}
	}
	return located
}
