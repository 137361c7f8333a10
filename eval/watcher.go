package eval

import (
	"net/netip"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/node/locate"
	"outrider/node/rtt"
)

const (
	// inside is the index of the owner's PoP, whose own route leads to the host.
	inside = -1
	// samplesPerRound is how many round trips passing traffic gives between two rounds of probes.
	samplesPerRound = 5
)

var pair = rtt.Pair{Home: netip.MustParsePrefix("198.19.254.0/24"), Remote: moreSpecific}

// watcher is one PoP's real detectors, and what the simulated network gives them.
type watcher struct {
	pop
	t     *trial
	index int
	noise []time.Duration
	// watching says that it probes while nothing is suspected.
	watching bool

	monitor *locate.Monitor
	latest  message.Observation
	probed  time.Time
	delay   *rtt.Detector
	surge   *message.Alarm

	state *state
	ways  map[netip.Addr]way
}

func newWatcher(t *trial, index int, p pop, noise Noise) *watcher {
	return &watcher{
		pop: p, t: t, index: index, noise: noise.stretch(t.random), watching: t.protected || p.talks,
		monitor: locate.New(p.name, locate.DefaultConfig()), delay: rtt.NewDetector(rtt.DefaultConfig()), ways: map[netip.Addr]way{},
	}
}

func (w *watcher) enter(s *state) {
	if s != w.state || s.restless {
		w.state = s
		clear(w.ways)
	}
}

func (w *watcher) wayTo(addr netip.Addr) way {
	found, known := w.ways[addr]
	switch {
	case known:
	case w.index == inside:
		found = w.t.along(w.state, []ids.ASN{w.t.victim}, 0)
		found.answers = w.state.home != nil
	case addr == address:
		found = w.t.toTarget(w.state, w.index)
	default:
		found = w.t.toRouter(w.state, w.index, addr)
	}
	w.ways[addr] = found
	return found
}

// passTraffic gives the delay detector one window.
func (w *watcher) passTraffic(round int) {
	way := w.wayTo(address)
	window := rtt.Window{Pair: pair, Start: epoch.Add(time.Duration(round) * locate.Fast)}
	window.End = window.Start.Add(locate.Fast)
	for _, extra := range w.noise[round*samplesPerRound:][:samplesPerRound] {
		if extra == lost {
			continue
		}
		if window.Samples++; window.Min == 0 || way.rtt+extra < window.Min {
			window.Min = way.rtt + extra
		}
	}
	if !way.answers || window.Samples == 0 {
		return
	}
	if change, changed := w.delay.Observe(window); changed {
		if w.surge = nil; change.Raised {
			w.surge = &message.Alarm{PoP: w.name, Raised: true, Before: change.Before, After: change.After}
		}
	}
}

// probe plays one round of the PoP's monitor.
func (w *watcher) probe(round int, survey message.Survey) {
	situation := locate.Situation{Now: w.t.now, Survey: survey, Vantage: message.Outside, Doubted: w.surge != nil && !w.t.protected}
	if w.index == inside {
		situation.Vantage = message.Inside
	}
	plan, noise := w.monitor.Plan(situation), w.noise[round*samplesPerRound:]
	findings := locate.Findings{Target: w.trace(address, noise[0], noise[1]), References: make([]locate.Trace, len(plan.References)), Relationships: w.t.file}
	for i, reference := range plan.References {
		findings.References[i] = w.trace(reference, noise[1+i%(samplesPerRound-1)], 0)
	}
	if plan.Fingerprint {
		pool := w.state.home
		if w.index != inside {
			pool = w.state.hosts[w.index]
		}
		if !findings.Target.Reached {
			pool = nil
		}
		findings.Print = new(pool.fingerprint(w.t.random, w.t.now, findings.Target.RTT, w.t.tls))
	}
	w.latest, _ = w.monitor.Observe(situation, findings)
	w.probed = w.t.now
}

// trace is a traceroute with one probe for each hop.
func (w *watcher) trace(to netip.Addr, noise, routerNoise time.Duration) locate.Trace {
	way := w.wayTo(to)
	trace := locate.Trace{To: to, Hops: make([]locate.Hop, len(way.hops), len(way.hops)+1)}
	for i, hop := range way.hops {
		if !hop.silent && !chance(w.t.random, probeLoss) {
			trace.Hops[i] = locate.Hop{Address: hop.addr, AS: hop.as}
			trace.RouterRTT = hop.rtt + max(routerNoise, 0)
		}
	}
	if !way.answers || noise == lost || chance(w.t.random, probeLoss) {
		return trace
	}
	last := locate.Hop{Address: to, AS: w.t.victim}
	if to != address {
		last.AS = w.t.space(w.t.routers[to])
	} else if w.index != inside {
		last.AS = w.state.origins[w.index]
	}
	trace.Hops, trace.Reached, trace.RTT = append(trace.Hops, last), true, way.rtt+noise
	return trace
}
