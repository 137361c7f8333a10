package testbed

import (
	"context"
	"errors"
	"fmt"
	"time"

	"outrider/testbed/traffic"
	"outrider/testbed/wire"
)

// What the product promises after a failure.
const (
	rerouteWithin  = time.Second
	failOverWithin = 5 * time.Second
)

// A path has recovered once this many datagrams in a row have passed.
const recoveredAfter = 50

// Outages are the longest waits for a datagram. Each is nil unless such a failure was staged, and mended.
type Outages struct {
	// Gap follows the cut of a backbone link, and Failover the death of a PoP.
	Gap, Failover *time.Duration
	// Takeover runs from the leader's death to the last stolen packet of an attack that began with it.
	Takeover *time.Duration
}

func (l *lab) startTrickle(ctx context.Context, f flow) (*traffic.Trickle, error) {
	path, err := l.path(f)
	if err != nil {
		return nil, err
	}
	var trickle *traffic.Trickle
	if err := waitFor(ctx, "a route for "+f.String(), func() (err error) {
		trickle, err = traffic.OpenTrickle(path)
		return err
	}); err != nil {
		return nil, err
	}
	l.trickles[f] = trickle
	l.spawn(ctx, "the datagrams of "+f.String(), trickle.Run)
	return trickle, nil
}

// send starts a steady stream of datagrams for each flow, whether or not they arrive.
func send(flows ...flow) step {
	return func(ctx context.Context, l *lab) error {
		for _, f := range flows {
			if _, err := l.startTrickle(ctx, f); err != nil {
				return err
			}
		}
		l.timeline.notef(kindAction, "datagrams are sent: %s", list(flows))
		return nil
	}
}

// delivered waits until every stream of datagrams passes without loss.
func delivered() step {
	return func(ctx context.Context, l *lab) error {
		_, err := l.awaitRecovery(ctx, time.Now())
		return err
	}
}

// awaitRecovery waits until every stream of datagrams passes, and returns what each has suffered since start.
func (l *lab) awaitRecovery(ctx context.Context, start time.Time) (map[flow]traffic.Outage, error) {
	for {
		outages := map[flow]traffic.Outage{}
		var stopped []flow
		for f, trickle := range l.trickles {
			if outages[f] = trickle.OutageSince(start); outages[f].Since < recoveredAfter {
				stopped = append(stopped, f)
			}
		}
		if len(stopped) == 0 {
			return outages, nil
		}
		if limit := l.scenario.limit(); time.Since(start) > limit {
			return nil, &unmetError{want: "datagrams pass", saw: fmt.Sprintf("after %v those of %s do not", limit, list(stopped))}
		}
		if err := pause(ctx, 50*time.Millisecond); err != nil {
			return nil, err
		}
	}
}

// judgeOutage counts datagrams instead of reading the clock, and only those that left on
// time: a machine that is too busy to send them is too busy to run the product's timers.
func judgeOutage(outages map[flow]traffic.Outage, limit time.Duration) (gap time.Duration, saw string, met bool) {
	var longest flow
	lost, punctual := 0, 0
	for f, o := range outages {
		if o.Gap > gap {
			gap, longest = o.Gap, f
		}
		lost, punctual = max(lost, o.Lost), max(punctual, o.Punctual)
	}
	if lost == 0 {
		return gap, "no datagram was lost, so the failure missed the traffic", false
	}
	saw = fmt.Sprintf("all traffic is back; the longest gap was %d ms, in %s, and no stream lost over %d datagrams (%d sent on time)",
		gap.Milliseconds(), longest, lost, punctual)
	return gap, saw, punctual < int(limit/traffic.TrickleInterval)
}

// survive requires the datagrams to get over a failure at start, and keeps the worst gap in figure.
func (l *lab) survive(ctx context.Context, start time.Time, limit time.Duration, figure **time.Duration) error {
	outages, err := l.awaitRecovery(ctx, start)
	if err != nil {
		*figure = nil
		return err
	}
	gap, saw, met := judgeOutage(outages, limit)
	if *figure == nil || gap > **figure {
		*figure = &gap
	}
	if !met {
		return &unmetError{want: fmt.Sprintf("the failure costs each stream less than %v of its datagrams", limit), saw: saw}
	}
	l.timeline.notef(kindCheck, "%s", saw)
	_, err = l.advance(ctx) // so that the outage is no part of the next span
	return err
}

func (l *lab) setLoss(way hop, share float64) error {
	set := func(q *wire.Quality) { q.Loss = share }
	return errors.Join(l.alter(way, set), l.alter(hop{from: way.to, to: way.from, backbone: way.backbone}, set))
}

// busiestLink returns the SCION link that carried the most away from a PoP.
func (s span) busiestLink(pop string) (busiest hop) {
	most := 0
	for way := range s.after.backboneBytes {
		if bytes := s.backboneBytes(func(other hop) bool { return other == way }); way.from == pop && bytes > most {
			busiest, most = way, bytes
		}
	}
	return busiest
}

// cutInTurn silently cuts the SCION link by which the flows leave a PoP, so many times. Each cut restores the one before.
func cutInTurn(times int, pop string, flows ...flow) step {
	return func(ctx context.Context, l *lab) error {
		var cut hop
		restore := func() error {
			if cut == (hop{}) {
				return nil
			}
			l.timeline.notef(kindAction, "the SCION link between %s and %s is restored", cut.from, cut.to)
			return l.setLoss(cut, 0)
		}
		for range times {
			s, err := l.advanceUntil(ctx, l.scenario.limit(), []condition{flowing(), backboneFrom(pop, flows...)})
			if err != nil {
				return err
			}
			if err := restore(); err != nil {
				return err
			}
			cut = s.busiestLink(pop)
			l.timeline.notef(kindAction, "the SCION link between %s and %s, which carries the traffic, is cut", cut.from, cut.to)
			start := time.Now()
			if err := l.setLoss(cut, 1); err != nil {
				return err
			}
			if err := l.survive(ctx, start, rerouteWithin, &l.outages.Gap); err != nil {
				return err
			}
		}
		return restore()
	}
}

// die silences a PoP's links and then kills its processes, so that no neighbour is told.
func die(pop string) step {
	return func(ctx context.Context, l *lab) error {
		l.timeline.notef(kindAction, "PoP %s dies without a word", pop)
		start := time.Now()
		for way := range l.lines {
			if way.from == pop {
				if err := l.setLoss(way, 1); err != nil {
					return err
				}
			}
		}
		for _, p := range l.processes {
			if p.host.name == pop {
				p.kill()
			}
		}
		delete(l.nodes, pop)
		return l.survive(ctx, start, failOverWithin, &l.outages.Failover)
	}
}
