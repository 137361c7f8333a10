package eval

import (
	"math/rand/v2"
	"slices"
	"time"

	"outrider/coord/fusion"
	"outrider/internal/config"
	"outrider/internal/fingerprint"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
	"outrider/internal/topology"
	"outrider/node/locate"
)

const (
	// All PoPs probe until electionRound, and then only the monitors. The change comes after learningRounds.
	electionRound, learningRounds, changedRounds = 7, 11, 14
	quietInterval                                = 30 * time.Second

	owner ids.PoP = "owner"
)

var epoch = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)

// outcome is what one federation made of one change.
type outcome struct {
	// diverted says that an attack took the packets of some PoP that has to do with the target.
	diverted bool
	alarms   [detectors]bool
	// finding is the last that orders could follow from, or else the last of all.
	finding fusion.Finding
	// forkRight says that the finding names an AS at which some PoP's way left its usual one.
	forkRight bool
	// excused says that some round's verdict was benign, with a diverted PoP among the clean ones.
	excused bool
}

// trial plays one change to one federation, as the coordinator would run it.
type trial struct {
	*stage
	change change
	// file is the AS relationships that the PoPs have, or nil.
	file   *topology.Graph
	random *rand.Rand
	target message.Target
	// watchers has the owner's PoP last, if the prefix is protected.
	watchers []*watcher
	now      time.Time
	route    *message.RouteAlarm
	inquiry  bool
	outcome
}

func (s *stage) try(c change, pops int, noise Noise, file *topology.Graph) outcome {
	t := &trial{stage: s, change: c, file: file, random: s.random, now: epoch, target: s.targetFor(c)}
	for i, p := range s.pops[:pops] {
		t.watchers = append(t.watchers, newWatcher(t, i, p, noise))
		t.diverted = t.diverted || c.after.diverted[i] && t.watchers[i].watching
	}
	if s.protected {
		t.watchers = append(t.watchers, newWatcher(t, inside, pop{name: owner, operator: ids.Operator(owner)}, noise))
	}
	for round := range learningRounds {
		if round == electionRound && s.protected {
			t.elect()
		}
		t.play(round, c.before)
		t.now = t.now.Add(quietInterval)
	}
	t.route = s.routeAlarm(c, t.now)
	t.alarms[byRoutes], t.inquiry = t.route != nil, t.route != nil
	for round := range changedRounds {
		t.play(learningRounds+round, c.after)
		t.judge()
		t.now = t.now.Add(locate.Fast)
	}
	t.alarms[byEither] = t.alarms[byFusion] || t.alarms[byRoutes]
	t.forkRight = t.finding.Fork != 0 && slices.Contains(t.forks(pops), t.finding.Fork)
	return t.outcome
}

func (s *stage) targetFor(c change) message.Target {
	target := message.Target{Prefix: prefix, Host: address, Anycast: c.anycast}
	if s.configured {
		providers := s.providers
		if slices.Contains(c.neighbors, s.spare) {
			providers = append([]ids.ASN{s.spare}, providers...)
		}
		references := s.accessRouters(providers)
		target.References = references[:min(len(references), message.MaxReferences)]
	}
	return target
}

func (t *trial) elect() {
	var candidates []fusion.Candidate
	for _, w := range t.watchers {
		if w.index != inside && w.latest.Baseline {
			candidates = append(candidates, fusion.Candidate{PoP: w.name, Operator: w.operator, Route: w.latest.Route})
		}
	}
	monitors := fusion.Monitors(candidates, config.Default().Policy.Monitors, t.seed)
	for _, w := range t.watchers {
		w.watching = w.index == inside || monitors == nil || slices.Contains(monitors, w.name)
	}
}

// survey passes on the reference points that the PoPs have found, where the coordinator would.
func (t *trial) survey() message.Survey {
	survey := message.Survey{Target: t.target, Suspected: t.inquiry}
	if !t.protected && !t.inquiry {
		return survey
	}
	references := slices.Clone(t.target.References)
	for _, w := range t.watchers {
		for _, found := range w.latest.Found {
			if len(references) < message.MaxReferences && !slices.Contains(references, found) {
				references = append(references, found)
			}
		}
	}
	survey.Target.References = references
	return survey
}

// play has each PoP watch its traffic and probe for one round. Any alarm makes all of them probe from the next.
func (t *trial) play(round int, s *state) {
	survey, changed := t.survey(), round >= learningRounds
	if s.restless {
		s.plan = ids.ASN(round % 3)
	}
	for _, w := range t.watchers {
		w.enter(s)
		if w.talks {
			w.passTraffic(round)
		}
		if w.watching || survey.Suspected {
			w.probe(round, survey)
		}
		if changed {
			t.inquiry = t.inquiry || w.surge != nil || w.monitor.Alarmed()
			t.alarms[byDelay] = t.alarms[byDelay] || w.surge != nil
			t.score(w)
		}
	}
}

// score notes what each probing detector would say by itself.
func (t *trial) score(w *watcher) {
	if !w.watching || w.index == inside {
		return
	}
	o := &w.latest
	t.alarms[byHops] = t.alarms[byHops] || o.Moved
	t.alarms[byPaths] = t.alarms[byPaths] || o.Moved && o.Agreement == message.Disagrees
	first := &t.watchers[0].latest
	t.alarms[byPrints] = t.alarms[byPrints] || o.Changed.Overall() == fingerprint.Different ||
		o != first && fingerprint.Compare(first.Print, o.Print).Overall() == fingerprint.Different
}

func (t *trial) judge() {
	if !t.inquiry {
		return
	}
	evidence := fusion.Evidence{Target: t.target, Protected: t.protected, Route: t.route}
	for _, w := range t.watchers {
		view := fusion.View{PoP: w.name, Operator: w.operator}
		if w.probed.Equal(t.now) {
			view.Observation = &w.latest
		}
		// The delay of traffic to a protected prefix shows at its owner's PoP, not at the sender's.
		if !t.protected {
			view.Surge = w.surge
		}
		evidence.Views = append(evidence.Views, view)
	}
	f := fusion.Judge(evidence)
	t.alarms[bySuspicion] = t.alarms[bySuspicion] || f.Verdict == fusion.Hijack
	confirmed := f.Verdict == fusion.Hijack && f.Confidence.AtLeast(rules.Likely)
	if confirmed || !t.alarms[byFusion] {
		t.finding, t.alarms[byFusion] = f, confirmed
	}
	t.excused = t.excused || f.Verdict == fusion.Benign && slices.ContainsFunc(t.watchers, func(w *watcher) bool {
		return w.index != inside && t.change.after.diverted[w.index] && slices.Contains(f.Clean, w.name)
	})
}

// forks returns, for each diverted PoP, the last AS that its way shares with its usual one from the start.
func (t *trial) forks(pops int) (forks []ids.ASN) {
	for i, now := range t.change.after.paths[:pops] {
		if !t.change.after.diverted[i] {
			continue
		}
		usual, shared := t.change.before.paths[i], 1
		for shared < min(len(now), len(usual)) && now[shared] == usual[shared] {
			shared++
		}
		forks = append(forks, now[shared-1])
	}
	return forks
}
