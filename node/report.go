package node

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"outrider/api"
	"outrider/internal/ids"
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
	now := time.Now()
	health.Warnings = slices.Concat(n.dutyWarnings(now), n.disk.warnings(), n.Identity.Warnings(now), health.Warnings)
	if err := n.scripts.Unsaved(); err != nil {
		health.Warnings = append(health.Warnings, fmt.Sprintf("%s cannot be written, so after a restart a script might not be ended: %v", scriptsFile, err))
	}
	health.Dropped = withDuty(&n.duty, func() map[message.Drop]uint64 { return n.duty.book.Dropped() })
	if n.overlay != nil {
		health.GossipMembers, health.AlarmsHeard = n.overlay.Members(), len(n.overlay.Heard())
		health.Warnings = append(health.Warnings, skewWarnings(n.overlay.Skew())...)
		for cause, count := range n.overlay.Dropped() {
			health.Dropped[cause] += count
		}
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
		health.Links = n.links(state)
		health.Refusals = slices.Concat(n.settings.Load().refusals, message.Map(state.Refusals, func(r sbas.Refusal) message.Refusal { return message.Refusal(r) }))
		health.Warnings, health.BackboneDropped = append(health.Warnings, state.Warnings...), state.Dropped
	}
	health.Time = time.Now()
	return &health
}

// skewWarnings names a few of the PoPs whose clocks are far from ours.
func skewWarnings(skews map[ids.PoP]time.Duration) (warnings []string) {
	const tolerated, listed = 2 * time.Second, 3
	for _, pop := range slices.Sorted(maps.Keys(skews)) {
		if skew := skews[pop]; skew.Abs() > tolerated && len(warnings) < listed {
			way := "ahead of"
			if skew < 0 {
				way = "behind"
			}
			warnings = append(warnings, fmt.Sprintf("the clock of %s is %s %s this PoP's; check NTP on both", pop, skew.Abs().Round(time.Second), way))
		}
	}
	return warnings
}
