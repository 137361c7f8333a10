package replay

import (
	"time"

	"outrider/coord/decide"
	"outrider/internal/bgp"
	"outrider/internal/config"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rpki"
	"outrider/node/defence"
	"outrider/node/routes"
	"outrider/node/routes/links"
	"outrider/node/rtt"
	"outrider/node/sentry"
)

const (
	pop ids.PoP = "replay"
	// How often, in the input's time, the coordinator hears of round trips, and how often time passes for routes.
	rttRound, routeRound = 100 * time.Millisecond, time.Second
)

// player is one PoP and its coordinator.
type player struct {
	detector rtt.Config
	sentry   *sentry.Sentry
	// planner is nil without geography.
	planner *defence.Planner
	checker *routes.Checker
	// locate is nil without the geographic constraint.
	locate routes.Locate
	engine *decide.Engine
	// now follows the input's clock, but stands still when that is set back. captured is the captures' own.
	now, captured    time.Time
	reported, ticked time.Time
}

func newPlayer(cfg config.Config, history *links.History, vrps *rpki.Set) *player {
	detector := sentry.DetectorConfig(cfg)
	p := &player{
		detector: detector, sentry: sentry.New(pop, detector, nil), engine: decide.NewRehearsal(cfg.Policy),
		checker: routes.New(pop, cfg.Rules, routes.Options{History: history}),
	}
	p.checker.SetVRPs(p.now, vrps)
	p.engine.Hello(p.now, message.Enrolment{PoP: pop, Prefixes: message.Map(cfg.Prefixes, func(home config.Prefix) message.EnrolledPrefix {
		return message.EnrolledPrefix{Prefix: home.Prefix, Mode: message.Observe, MaxLength: message.LongestRoutable(home.Prefix)}
	})})
	p.engine.CaughtUp(p.now, pop)
	return p
}

func (p *player) advance(t time.Time) {
	if t.After(p.now) {
		p.now = t
	}
}

func (p *player) takeWindow(w rtt.Window) {
	p.advance(w.End)
	p.captured = w.End
	if alarm, changed := p.sentry.Observe(w); changed {
		p.engine.Alarm(p.now, pop, alarm)
	}
	for _, level := range p.sentry.Untuned() {
		if p.planner != nil && level.Profiled {
			p.sentry.SetThreshold(level.Pair, p.planner.Assess(level).Threshold)
		}
	}
	if p.now.Sub(p.reported) < rttRound {
		return
	}
	p.reported = p.now
	assignment := p.engine.Assignments()[pop]
	for _, alarm := range p.sentry.Relearn(p.captured, assignment.Relearn) {
		p.engine.Alarm(p.now, pop, alarm)
	}
	p.tick(message.Map(assignment.Watches, func(w message.Watch) message.Measurement { return p.sentry.Measure(p.captured, w) }))
}

func (p *player) takeUpdate(u *bgp.Update) {
	if p.advance(u.Time); p.now.Sub(p.ticked) >= routeRound {
		p.tick(nil)
	}
	p.checker.Observe(p.now, u)
	if p.locate != nil {
		p.checker.Place(p.now, p.checker.Unplaced().Locate(p.locate))
	}
	p.passRouteAlarms()
}

func (p *player) passRouteAlarms() {
	for _, alarm := range p.checker.Changed(p.now) {
		p.engine.Alarm(p.now, pop, alarm)
	}
}

func (p *player) tick(measurements []message.Measurement) {
	p.ticked = p.now
	p.engine.Report(p.now, pop, message.Report{Measurements: measurements})
	p.checker.Tick(p.now)
	p.passRouteAlarms()
	p.engine.Tick(p.now)
	p.engine.Stored()
}
