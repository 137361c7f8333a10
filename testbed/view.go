package testbed

import (
	"context"
	"errors"
	"fmt"
	"time"

	"outrider/api"
	"outrider/testbed/bird"
	"outrider/testbed/traffic"
)

// A span lasts at least shortestSpan, and then until every flow has had
// spanRecords echoes, so that it holds evidence even on a busy machine. A flow
// that has stopped for good ends it at longestSpan.
const (
	shortestSpan = 250 * time.Millisecond
	longestSpan  = 10 * time.Second
	spanRecords  = 20
	spanVisits   = 2
)

// view is what can be seen from outside the product at one moment.
type view struct {
	at                  time.Time
	exposed             map[hijack]int
	lately              map[hijack]int // the part of exposed since the hijack's latest announcement
	tallies             map[tally]counts
	packets             map[crossing]int
	backboneBytes       map[hop]int
	backboneRecordBytes int
	lost                map[hop]int
	flows               map[flow]traffic.Progress
	visits              map[flow]map[string]int // by who answered
	routes              map[string][]bird.Route // by transit AS
	pops                map[string]popView
}

type popView struct {
	kernel        []string
	kernelChanges int
	bgpChanges    int // announcements and withdrawals, as its upstreams count them
	queueDrops    int // on its uplink
	// said is the node's own account. It is nil unless the topology asks for it and the node answers.
	said *api.NodeState
}

// span is the time between two views.
type span struct {
	topology      topology
	first         *view // from before the first step
	beforeCrash   *view // from before the latest crash of a node
	before, after *view
}

func (s span) roundTrips(f flow) []time.Duration {
	return s.after.flows[f].RoundTrips[len(s.before.flows[f].RoundTrips):]
}

func (s span) packets(c crossing) int { return s.after.packets[c] - s.before.packets[c] }

func (l *lab) since(before *view) span {
	return span{topology: l.topology, first: l.first, beforeCrash: l.beforeCrash, before: before, after: l.latest}
}

// advance lets one span pass and holds it to the standing conditions. Spans
// adjoin, so nothing that is counted falls between two.
func (l *lab) advance(ctx context.Context) (span, error) {
	before := l.latest
	for wait := shortestSpan; wait == shortestSpan || !l.flowedSince(before); wait = shortestSpan / 10 {
		if err := pause(ctx, wait); err != nil {
			return span{}, err
		}
	}
	after, err := l.look()
	if err != nil {
		return span{}, err
	}
	l.latest = after
	s := l.since(before)
	return s, judge(s, l.standing)
}

func (l *lab) flowedSince(before *view) bool {
	for f, stream := range l.streams {
		if len(stream.Progress().RoundTrips) < len(before.flows[f].RoundTrips)+spanRecords {
			return time.Since(before.at) > longestSpan
		}
	}
	for f, visitor := range l.visitors {
		if total(visitor.Answers()) < total(before.visits[f])+spanVisits {
			return time.Since(before.at) > longestSpan
		}
	}
	return true
}

func (l *lab) look() (*view, error) {
	v := &view{
		at: time.Now(), exposed: map[hijack]int{}, lately: map[hijack]int{}, lost: map[hop]int{}, flows: map[flow]traffic.Progress{},
		routes: map[string][]bird.Route{}, pops: map[string]popView{}, tallies: map[tally]counts{}, visits: map[flow]map[string]int{},
	}
	v.packets, v.backboneBytes, v.backboneRecordBytes = l.sniffer.counters()
	for f, stream := range l.streams {
		v.flows[f] = stream.Progress()
	}
	for f, visitor := range l.visitors {
		v.visits[f] = visitor.Answers()
	}
	for way, line := range l.lines {
		v.lost[way] = int(line.Lost())
	}
	var err error
	for _, a := range l.attacks {
		if err := a.update(); err != nil {
			return nil, err
		}
		v.exposed[a.hijack] += a.exposed
		v.lately[a.hijack] = a.exposed
	}
	for t, read := range l.counters {
		if v.tallies[t], err = read(); err != nil {
			return nil, err
		}
	}
	for _, t := range l.topology.transits {
		if v.routes[t.name], err = l.hosts[t.name].router.Routes(); err != nil {
			return nil, fmt.Errorf("%s: %w", t.name, err)
		}
	}
	for name, n := range l.nodes {
		if v.pops[name], err = l.lookAt(n); err != nil {
			return nil, fmt.Errorf("PoP %s: %w", name, err)
		}
	}
	return v, nil
}

func (l *lab) lookAt(n *node) (popView, error) {
	var v popView
	var errState, errChanges, errDrops error
	v.kernel, errState = n.kernelState()
	v.kernelChanges, errChanges = n.watch.count()
	v.queueDrops, errDrops = n.queueDrops()
	if l.topology.asked {
		v.said = n.state()
	}

	upstream := l.hosts[l.topology.providerOf(n.name)].router
	states, errSessions := upstream.Sessions()
	for _, s := range upstream.Config.Sessions {
		if s.Neighbor == n.name {
			v.bgpChanges += states[s.Name()].Changes
		}
	}
	return v, errors.Join(errState, errChanges, errDrops, errSessions)
}
