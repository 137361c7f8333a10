package node

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"outrider/internal/message"
	"outrider/node/alone"
	"outrider/node/restraint"
	"outrider/node/rtt"
	"outrider/node/sentry"
)

// backlog holds every alarm that a PoP can have raised, of all kinds, and its clearing.
const backlog = 2 * (2*sentry.MaxRaised + maxSubjects)

// offer queues a value unless the queue is full.
func offer[T any](queue chan<- T, value T) bool {
	select {
	case queue <- value:
		return true
	default:
		return false
	}
}

// observe is the detector's hot path. It waits for no log, disk or network.
func (n *Node) observe(w rtt.Window) {
	n.mu.Lock()
	if n.Config.Egress.Metric != "" {
		n.sentry.LeavesBy(w.Pair, n.routing.Egress(w.Peer.Addr()))
	}
	var alarm message.Alarm
	changed := false
	// Another PoP's probes of a home host are no traffic to protect, and too sparse to keep a profile true.
	if !n.memberAddresses[w.Peer.Addr()] {
		alarm, changed = n.sentry.Observe(w)
	}
	n.passing.Observe(w)
	n.mu.Unlock()
	if changed {
		n.publishSurge(alarm)
	}
}

func (n *Node) publishSurge(alarm message.Alarm) {
	n.restrainer.update(func(h *restraint.Holds) bool { return h.Alarm(time.Now(), alarm) })
	n.publish(alarm, true)
}

// ownAlarm is an alarm on its way to the gossip, and to the log if it is news and not a mere update.
type ownAlarm struct {
	message.AnyAlarm
	news bool
}

func (n *Node) publish(alarm message.AnyAlarm, news bool) {
	n.duty.withDiary(func(d *alone.Diary) { d.Note(time.Now(), alarm) })
	if !offer(n.uplink.own, alarm) {
		n.uplink.startOver()
	}
	offer(n.alarms, ownAlarm{alarm, news})
}

// raised returns all of this PoP's alarms that stand.
func (n *Node) raised() []message.AnyAlarm {
	return slices.Concat(anyAlarms(n.surges()), anyAlarms(n.routes.raised()), anyAlarms(n.surveyor.raised()))
}

func anyAlarms[A message.AnyAlarm](alarms []A) []message.AnyAlarm {
	return message.Map(alarms, func(a A) message.AnyAlarm { return a })
}

// hear passes others' alarms to the coordinator, whose own connection to them may be the thing under attack.
func (n *Node) hear(alarm message.AnyAlarm) {
	from := alarm.Head().Key.PoP
	if from == n.Identity.Name {
		offer(n.gossiped, alarm)
		return
	}
	n.relay.put(alarm)
	if n.log.Enabled(context.Background(), slog.LevelDebug) {
		n.log.Debug("heard by gossip: "+alarm.String(), "from", from)
	}
}

// announceAlarms gossips and logs this PoP's alarms.
func (n *Node) announceAlarms(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case alarm := <-n.alarms:
			if n.overlay != nil {
				n.overlay.Publish(alarm.AnyAlarm)
			}
			if alarm.news {
				n.log.Warn(alarm.String())
			}
		case alarm := <-n.gossiped:
			n.disown(alarm)
		}
	}
}

// disown clears an alarm of ours that others still hold from before a restart.
func (n *Node) disown(alarm message.AnyAlarm) {
	switch alarm := alarm.(type) {
	case message.RouteAlarm:
		n.routes.disown(alarm)
	case message.ProbeAlarm:
		n.surveyor.disown(alarm)
	case message.Alarm:
		n.mu.Lock()
		cleared, stale := n.sentry.Disown(time.Now(), alarm)
		n.mu.Unlock()
		if stale {
			n.publish(cleared, true)
		}
	}
}
