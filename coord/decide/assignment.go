package decide

import (
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
)

const (
	// closeWatches is how many of a PoP's witnesses are measured closely at once.
	// It bounds the probes when a path change raises thousands of alarms.
	closeWatches = 8
	closeFor     = unreferencedConfirmation + time.Second
	// probeWait is the longest that a round waits for its probes.
	probeWait = 4 * time.Second
)

func (e *Engine) watchedClosely(w *Witness) bool {
	return !w.live.asked.IsZero() && e.now.Sub(w.live.asked) < closeFor
}

// admit starts measuring the newest witnesses that wait, as far as their PoP has room.
func (e *Engine) admit() {
	busy := map[ids.PoP]int{}
	for _, w := range e.active {
		if e.watchedClosely(w) {
			busy[w.PoP]++
		}
	}
	for _, w := range slices.Backward(e.active) {
		if w.live.asked.IsZero() && busy[w.PoP] < closeWatches && e.online(w.PoP) {
			w.live.asked = e.now
			busy[w.PoP]++
		}
	}
}

// interval is the time between a witness's rounds; zero where it is not measured.
func (e *Engine) interval(w *Witness) time.Duration {
	steady := min(time.Second, e.policy.HoldDown/4)
	switch {
	case w.mitigating() && !w.Mitigation.Verified && e.now.Sub(w.Mitigation.Issued) < closeFor:
		return 100 * time.Millisecond
	case w.mitigating():
		return steady
	case w.Relearning || w.live.asked.IsZero():
		return 0
	case e.watchedClosely(w):
		return 100 * time.Millisecond
	case w.Verdict != Suspected || w.live.rounds < agreeingRounds || e.now.Sub(w.live.agreed) < 30*time.Second:
		return steady
	}
	return 10 * time.Second
}

// fresh returns a PoP's latest measurement for w, unless the next one is overdue.
func (e *Engine) fresh(w *Witness, from ids.PoP) (measurement, bool) {
	m, ok := w.live.measured[from]
	return m, ok && e.online(from) && e.now.Sub(m.at) <= e.interval(w)+probeWait
}

// Assignments returns what each PoP that has said hello should be doing.
func (e *Engine) Assignments() map[ids.PoP]message.Assignment {
	assignments := make(map[ids.PoP]message.Assignment, len(e.pops))
	// Where there are too many watches, those behind orders count most, then the newest.
	byNeed := slices.Clone(e.active)
	slices.Reverse(byNeed)
	slices.SortStableFunc(byNeed, func(a, b *Witness) int { return need(b) - need(a) })
	inTurns(byNeed)
	orders, surveys := e.sharedOrders(), e.surveys()
	for name := range e.pops {
		a := message.Assignment{Surveys: surveys[name], Orders: slices.DeleteFunc(slices.Clone(orders), func(o message.Order) bool { return !o.Concerns(name) })}
		for _, w := range byNeed {
			own := w.PoP == name
			if w.mitigating() && w.Mitigation.Order.Concerns(name) {
				a.Orders = append(a.Orders, w.Mitigation.Order)
			}
			if own && w.Relearning {
				a.Relearn = append(a.Relearn, w.relearnings()...)
			}
			if interval := e.interval(w); interval > 0 && len(a.Watches) < message.MaxWatches {
				a.Watches = append(a.Watches, w.watch(own, interval))
			}
		}
		assignments[name] = a
	}
	return assignments
}

// sharedOrders returns the orders in force that are no one witness's.
func (e *Engine) sharedOrders() []message.Order {
	orders := e.docket.orders()
	for _, q := range e.inquiries.sorted() {
		orders = append(orders, q.orders()...)
	}
	return orders
}

func need(w *Witness) int {
	switch {
	case w.mitigating():
		return 2
	case !w.live.asked.IsZero() && w.live.rounds < agreeingRounds:
		return 1
	}
	return 0
}

func (w *Witness) watch(own bool, interval time.Duration) message.Watch {
	watch := message.Watch{ID: w.ID, Alarm: w.lead(), Interval: interval}
	if !own {
		return watch
	}
	watch.References = !w.mitigating()
	watch.Pairs = message.Map(w.raised(maxGoals), func(a message.Alarm) message.Pair { return a.Pair })
	if w.Mitigation != nil {
		for _, goal := range w.Mitigation.Goals {
			if !slices.Contains(watch.Pairs, goal.Pair) {
				watch.Pairs = append(watch.Pairs, goal.Pair)
			}
		}
	}
	return watch
}

func (w *Witness) relearnings() []message.Relearn {
	var relearn []message.Relearn
	for _, s := range w.Surges {
		if !s.Cleared || w.Mitigation != nil || w.live.idleToo && s.Alarm.Pair == w.Surges[0].Alarm.Pair {
			relearn = append(relearn, message.Relearn{Pair: s.Alarm.Pair, AlarmTime: s.Alarm.Time, IdleToo: w.live.idleToo && s.Alarm.Pair == w.Surges[0].Alarm.Pair})
		}
	}
	return relearn
}
