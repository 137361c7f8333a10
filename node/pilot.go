package node

import (
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/node/alone"
	"outrider/sbas"
)

// complainEvery is how often the log repeats that the node is alone.
const complainEvery = 30 * time.Second

// view is all that the pilot needs but the orders and the hold.
func (n *Node) view() alone.View {
	s := n.settings.Load()
	v := alone.View{Policy: s.cfg.Policy, Forbidden: s.cfg.ObserveAlone, Prefixes: s.prefixes, Refused: n.inForce.Load().localRefusals}
	if n.routing == nil || n.overlay == nil {
		v.Forbidden = true
		return v
	}
	v.Raised, v.Links = n.surges(), n.links(n.routing.Status())
	alarmed := sync.OnceValue(n.alarmedElsewhere)
	v.Alarmed = func(pop ids.PoP, remote netip.Prefix) bool {
		return slices.ContainsFunc(alarmed()[pop], remote.Overlaps)
	}
	return v
}

func (n *Node) surges() []message.Alarm {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.sentry.Raised()
}

// alarmedElsewhere returns the prefixes to which each PoP's way is in doubt.
func (n *Node) alarmedElsewhere() map[ids.PoP][]netip.Prefix {
	alarmed := map[ids.PoP][]netip.Prefix{}
	for _, heard := range n.overlay.Heard() {
		head := heard.Head()
		if probed, ok := heard.(message.ProbeAlarm); ok && head.Raised {
			alarmed[head.Key.PoP] = append(alarmed[head.Key.PoP], probed.Target.Prefix)
		} else if remote := head.Key.Pair.Remote; remote.IsValid() && head.Raised {
			alarmed[head.Key.PoP] = append(alarmed[head.Key.PoP], remote)
		}
	}
	return alarmed
}

// links leaves out those to PoPs that have left the federation since the start.
func (n *Node) links(state sbas.Status) (links []message.Link) {
	for _, l := range state.Links {
		if n.linked(l.To) {
			links = append(links, message.Link{To: l.To, Up: l.Up, RTT: l.RTT, Path: l.Path})
		}
	}
	return links
}

// linked says whether the backbone has a link to a PoP, and the key at its far end is still that PoP's.
func (n *Node) linked(name ids.PoP) bool {
	then, _ := n.Identity.Roster.Member(name)
	now, _ := n.Identity.Current().Member(name)
	return then.PoP && now.PoP && then.PublicKey == now.PublicKey && onBackbone(then, n.Config.Backbone.Kind)
}

func shiftsOf(local alone.Shift) []sbas.Shift {
	return message.Map(local.Homes, func(home netip.Prefix) sbas.Shift {
		return sbas.Shift{Home: home, Remote: local.Remote, Via: local.Via}
	})
}

// dutyWarnings say where the node does not simply follow a coordinator.
func (n *Node) dutyWarnings(now time.Time) (warnings []string) {
	if until := withDuty(&n.duty, func() time.Time { return n.duty.book.HeldUntil() }); now.Before(until) {
		warnings = append(warnings, fmt.Sprintf("the node refuses every order until %s UTC; `outrider resume` there ends that", until.UTC().Format(time.DateTime)))
	}
	if cause := n.whyAlone(); cause != "" {
		warnings = append(warnings, "the last try for a coordinator failed: "+cause)
	}
	for _, s := range n.inForce.Load().local {
		warnings = append(warnings, fmt.Sprintf("traffic for %s leaves by %s with no order, as there was no coordinator", s.Remote, s.Via))
	}
	return warnings
}

func (n *Node) whyAlone() string { return withDuty(&n.duty, func() string { return n.duty.cause }) }

func (n *Node) complain(now time.Time) {
	f := n.inForce.Load()
	n.log.Error("no coordinator: detection goes on, orders stand until their leases end, and nothing new is announced",
		"for", now.Sub(withDuty(&n.duty, n.duty.pilot.LastHeard)).Round(time.Second), "cause", n.whyAlone(), "orders", len(f.applied),
		"local_shifts", message.Map(f.local, func(s alone.Shift) string { return fmt.Sprint(s.Remote, " by ", s.Via) }))
}
