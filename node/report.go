package node

import (
	"fmt"
	"slices"

	"outrider/api"
	"outrider/internal/message"
	"outrider/node/routes"
	"outrider/node/sentry"
	"outrider/sbas"
)

// report adds the outcomes, which every report must have.
func (n *Node) report(report message.Report, withHealth bool) *api.AttendRequest {
	report.Outcomes = slices.Concat(n.inForce.Load().outcomes, n.scripts.Outcomes())
	if withHealth {
		report.Health = n.health()
	}
	return &api.AttendRequest{Message: &api.AttendRequest_Report{Report: report.Proto()}}
}

func (n *Node) health() *message.Health {
	n.mu.Lock()
	health := n.sentry.Health()
	n.mu.Unlock()
	health.GossipMembers, health.Feeds, health.Warnings = 1, n.feeds.health(), slices.Concat(n.engineTrouble(), n.restrainer.describe(), n.settings.Load().warnings())
	health.Alarms += len(n.routes.raised())
	n.surveyor.describe(&health)
	if turnedAway := withChecker(n.routes, (*routes.Checker).Stats).TurnedAway; turnedAway > 0 {
		health.Warnings = append(health.Warnings, fmt.Sprintf("%d bad updates raised no alarm, as %d stood already", turnedAway, sentry.MaxRaised))
	}
	if n.overlay != nil {
		health.GossipMembers, health.AlarmsHeard = n.overlay.Members(), len(n.overlay.Heard())
	}
	if n.engine != nil {
		if stats, err := n.engine.Stats(); err == nil {
			health.Samples = stats.Samples
			health.Evictions += stats.FlowEvictions + stats.PrefixEvictions
		}
	}
	if n.routing != nil {
		state := n.routing.Status()
		health.Sessions = message.Map(state.Sessions, func(s sbas.Session) message.Session {
			return message.Session{Kind: s.Kind, Address: s.Address, AS: s.AS, Established: s.Established, Name: s.Name, Routes: s.Routes}
		})
		health.Links = message.Map(state.Links, func(l sbas.Link) message.Link { return message.Link{To: l.To, Up: l.Up, RTT: l.RTT, Path: l.Path} })
		health.Refusals = slices.Concat(n.settings.Load().refusals, message.Map(state.Refusals, func(r sbas.Refusal) message.Refusal { return message.Refusal(r) }))
		health.Warnings, health.BackboneDropped = append(health.Warnings, state.Warnings...), state.Dropped
	}
	return &health
}
