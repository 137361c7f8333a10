package node

import (
	"cmp"
	"context"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"outrider/internal/latest"
	"outrider/internal/message"
	"outrider/node/locate"
	"outrider/node/routes"
	"outrider/node/rtt"
)

const (
	// surveyTick is how soon a suspicion is noticed, and matchInterval how soon a change of settings or traffic.
	surveyTick, matchInterval = 100 * time.Millisecond, time.Second
	// Few routine rounds run at once, so that urgent ones find packets left in the prober's bucket.
	routineRounds, urgentRounds = 4, 32
	// After its announcement a PoP stays masked for half a quiet interval, within these bounds, while the withdrawal spreads.
	minMask, maxMask = 2 * time.Second, 30 * time.Second
)

// surveyor probes the node's subjects. Only the rounds' probes run outside its one goroutine.
type surveyor struct {
	n        *Node
	requests latest.Slot[[]message.Survey]
	finished chan *round

	// asked is the coordinator's last list, which stands without a coordinator.
	asked      []message.Survey
	subjects   map[netip.Addr]*subject
	servers    locate.Servers
	nextChoice time.Time
	// running counts the urgent and the routine rounds.
	running map[bool]int
	failing bool

	mu       sync.Mutex
	alarms   map[netip.Addr]message.ProbeAlarm
	located  int
	warnings []string
}

func newSurveyor(n *Node) *surveyor {
	return &surveyor{
		n: n, requests: latest.New[[]message.Survey](), finished: make(chan *round, routineRounds+urgentRounds),
		subjects: map[netip.Addr]*subject{}, running: map[bool]int{}, alarms: map[netip.Addr]message.ProbeAlarm{},
	}
}

func (sv *surveyor) run(ctx context.Context) error {
	var rounds sync.WaitGroup
	defer rounds.Wait()
	if sv.n.routing != nil {
		select {
		case <-sv.n.routing.Ready():
		case <-ctx.Done():
		}
	}
	ticker := time.NewTicker(surveyTick)
	defer ticker.Stop()
	var matched time.Time
	for {
		select {
		case <-ctx.Done():
			return nil
		case r := <-sv.finished:
			sv.finish(r)
			continue
		case sv.asked = <-sv.requests:
			matched = time.Time{}
		case <-ticker.C:
		}
		now := time.Now()
		if now.Sub(matched) >= matchInterval {
			sv.match(now)
			matched = now
		}
		for _, r := range sv.due(now) {
			rounds.Go(func() {
				sv.n.probeRound(ctx, r)
				sv.finished <- r
			})
		}
		// A pass over thousands of subjects must not take up a core.
		ticker.Reset(max(surveyTick, min(20*time.Since(now), locate.Fast)))
	}
}

// hijacked returns the announced prefixes that the route checks object to.
func (r *routeWatch) hijacked() locate.Prefixes {
	r.publishedMu.Lock()
	defer r.publishedMu.Unlock()
	prefixes := locate.Prefixes{}
	for key := range r.published {
		if key.Type.IsHijack() {
			prefixes.Add(key.Prefix)
		}
	}
	return prefixes
}

func (sv *surveyor) vantage(now time.Time, s *subject) message.Vantage {
	n, host := sv.n, s.survey.Target.Host
	// Even where this PoP announces nothing itself, the others then attract its probes.
	contested := slices.ContainsFunc(n.inForce.Load().own, func(route routes.Own) bool { return route.Prefix.Contains(host) })
	if contested {
		s.contested = now
	}
	delivers, announces := s.home, contested
	if n.routing != nil {
		owner, _ := n.routing.SecureRoute(message.HostPrefix(host))
		delivers, announces = delivers || owner == n.Identity.Name, n.routing.Announces(host)
	}
	if announces {
		s.announced = now
	}
	switch {
	case delivers:
		return message.Inside
	case now.Sub(s.announced) < min(max(n.settings.Load().cfg.Probes.Interval/2, minMask), maxMask):
		return message.Masked
	}
	return message.Outside
}

func (sv *surveyor) situation(now time.Time, s *subject, hijacked locate.Prefixes) locate.Situation {
	n, t := sv.n, s.survey.Target
	situation := locate.Situation{Now: now, Survey: s.survey, Vantage: sv.vantage(now, s)}
	n.mu.Lock()
	situation.Doubted = n.sentry.Doubts(s.passage)
	_, situation.TTLMoved = n.passing.Read(now, s.passage)
	n.mu.Unlock()
	if announced, ok := hijacked.Around(t.Host); ok {
		if situation.Doubted = true; announced.Bits() > t.Prefix.Bits() {
			situation.Survey.Conflict, s.conflict = cmp.Or(situation.Survey.Conflict, announced), announced
		}
	} else if s.survey.Conflict == s.conflict {
		// We saw it end. The coordinator names it through the hold-down, and a scan's alarm must not outlast that.
		situation.Survey.Conflict = netip.Prefix{}
	} else {
		s.conflict = netip.Prefix{}
	}
	return situation
}

// due prepares the rounds that are to start now, those that have waited longest first.
func (sv *surveyor) due(now time.Time) (starting []*round) {
	if len(sv.subjects) == 0 {
		return nil
	}
	interval, hijacked := sv.n.settings.Load().cfg.Probes.Interval, sv.n.routes.hijacked()
	var waiting []*round
	for _, s := range sv.subjects {
		if s.busy || !s.active() {
			continue
		}
		situation := sv.situation(now, s, hijacked)
		if now.Sub(s.started) >= s.monitor.Wait(situation, time.Duration(float64(interval)*s.stretch))-surveyTick/2 {
			waiting = append(waiting, &round{subject: s, situation: situation, urgent: s.monitor.Urgent(situation)})
		}
	}
	slices.SortFunc(waiting, func(a, b *round) int { return a.subject.started.Compare(b.subject.started) })
	for _, r := range waiting {
		if r.urgent && sv.running[true] >= urgentRounds || !r.urgent && sv.running[false] >= routineRounds {
			continue
		}
		s := r.subject
		sv.running[r.urgent]++
		s.busy, s.started, s.stretch = true, now, 0.75+rand.Float64()/2
		r.plan, r.hints = s.monitor.Plan(r.situation), s.hints
		// A mitigation would attract the scan's packets. The home prefix is always announced, and loses to the conflict.
		if scan := sv.n.reflectScan(r.situation, s.reflected); scan != nil && now.Sub(s.contested) >= minMask {
			r.scan, s.reflected = scan, now
		}
		starting = append(starting, r)
	}
	return starting
}

func (sv *surveyor) finish(r *round) {
	n, s, now := sv.n, r.subject, time.Now()
	sv.running[r.urgent]--
	if s.busy = false; r.err != nil {
		s.started = now
		s.monitor.Skip(r.situation)
		if !sv.failing {
			n.log.Warn("a probe could not be sent", "to", s.survey.Target.Host, "error", r.err)
		}
		sv.failing = true
		return
	}
	// An announcement that began meanwhile may have attracted the probes.
	if sv.subjects[s.survey.Target.Host] != s || !s.active() || sv.vantage(now, s) != r.situation.Vantage {
		return
	}
	s.hints, r.situation.Now = r.hints, now
	// A suspicion that came meanwhile may be about what these probes saw, so they must not be learned from.
	if r.situation.Survey.Suspected = r.situation.Survey.Suspected || s.survey.Suspected; !r.situation.Doubted {
		n.mu.Lock()
		r.situation.Doubted = n.sentry.Doubts(s.passage)
		n.mu.Unlock()
	}
	observation, alarm := s.monitor.Observe(r.situation, r.findings)
	if sv.publish(alarm); s.asked {
		observation.Traffic, observation.Retransmits = n.trafficOf(now, s)
		offer(n.uplink.observations, observation)
	}
}

// maxHomesAsked bounds the search for retransmissions to a prefix that has answered nobody lately.
const maxHomesAsked = 64

func (n *Node) trafficOf(now time.Time, s *subject) (age time.Duration, retransmits uint64) {
	if n.engine == nil {
		return 0, 0
	}
	n.mu.Lock()
	last, _ := n.passing.Read(now, s.passage)
	pairs := n.passing.Pairs(s.passage)
	n.mu.Unlock()
	if !last.IsZero() {
		age = max(now.Sub(last), time.Nanosecond)
	}
	if s.home {
		return age, 0
	}
	homes := n.settings.Load().cfg.Prefixes
	for _, home := range homes[:min(len(homes), maxHomesAsked)] {
		if pair := (rtt.Pair{Home: home.Prefix, Remote: s.passage}); home.Prefix.Addr().Is4() == s.passage.Addr().Is4() && !slices.Contains(pairs, pair) {
			pairs = append(pairs, pair)
		}
	}
	for _, pair := range pairs {
		retransmits += n.engine.Retransmits(pair)
	}
	return age, retransmits
}

// publish does nothing with nil.
func (sv *surveyor) publish(alarm *message.ProbeAlarm) {
	if alarm == nil {
		return
	}
	signed := alarm.Signed(sv.n.Identity)
	sv.mu.Lock()
	defer sv.mu.Unlock()
	if sv.alarms[signed.Target.Host] = signed; !signed.Raised {
		delete(sv.alarms, signed.Target.Host)
	}
	sv.n.publish(signed, true)
}

func (sv *surveyor) raised() []message.ProbeAlarm {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	return slices.SortedFunc(maps.Values(sv.alarms), func(a, b message.ProbeAlarm) int { return a.Time.Compare(b.Time) })
}

// disown clears an alarm of ours that other PoPs still hold, but this one has lost.
func (sv *surveyor) disown(old message.ProbeAlarm) {
	sv.mu.Lock()
	defer sv.mu.Unlock()
	if _, stands := sv.alarms[old.Target.Host]; old.Raised && !stands {
		// The least later time, so that it cannot outdate an alarm that is being raised this moment.
		old.Raised, old.Time = false, message.After(old.Time, old.Time)
		sv.n.publish(old.Signed(sv.n.Identity), true)
	}
}

func (sv *surveyor) describe(health *message.Health) {
	if sv.n.prober == nil && len(sv.n.settings.Load().cfg.Probes.Targets) > 0 {
		health.Warnings = append(health.Warnings, "`probes.targets` need a restart, as this node started without a prober")
	}
	sv.mu.Lock()
	defer sv.mu.Unlock()
	health.Located, health.Alarms, health.Warnings = sv.located, health.Alarms+len(sv.alarms), append(health.Warnings, sv.warnings...)
}
