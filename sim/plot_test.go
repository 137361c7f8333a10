package sim

import (
	"slices"
	"time"

	"outrider/internal/message"
)

const (
	stormLasts = 40 * time.Second
	// cureAfterStorm leaves room for the back-off after cures that the storm made fail.
	cureAfterStorm = 2 * time.Minute
	cureInCalm     = 10 * time.Second
	// longestHold is four hold-downs, doubled six times for an attack that kept coming back.
	longestHold = 4*64*holdDown + time.Minute
)

// play runs one seed to its end, or to the first broken promise.
func play(seed uint64, without safeguard) *world {
	w := newWorld(seed, without)
	w.pass(3 * time.Second)
	w.storm()
	w.heal()
	w.awaitCures(cureAfterStorm)
	if w.chance(0.2) {
		w.loseCoordinators()
		return w
	}
	w.calmDown()
	w.attack(w.anyAttack(), pick(w, w.pops...))
	w.awaitCures(cureInCalm)
	return w
}

func (w *world) pass(d time.Duration) {
	for end := w.elapsed + d; w.elapsed < end && w.breach == nil; {
		w.advance()
	}
}

func (w *world) storm() {
	w.weather = weather{loss: pick(w, 0, 0.05, 0.3), duplication: pick(w, 0, 0.1, 0.3), delay: pick(w, 0, time.Second, 4*time.Second)}
	w.log("net", "storm: %+v", w.weather)
	if w.liar != nil && w.chance(0.5) {
		w.after(w.upTo(stormLasts/2), w.steal)
	}
	for end, rate := w.elapsed+stormLasts, pick(w, 0.05, 0.15, 0.3); w.elapsed < end && w.breach == nil; w.advance() {
		p := pick(w, w.pops...)
		if w.chance(0.12) {
			// Attacks crowd on the first PoP, so that they meet each other and the cap.
			a := w.attack(w.anyAttack(outbound, harmless), pick(w, p, p, w.pops[0]))
			if a.kind == harmless || w.chance(0.6) {
				w.after(min(w.upTo(20*time.Second), end-w.elapsed), func() { w.stop(a) })
			}
		}
		if w.chance(rate) {
			w.mishap(p, min(w.upTo(12*time.Second), end-w.elapsed))
		}
		if w.liar != nil && w.liar.up && w.chance(0.1) {
			w.liar.lie()
		}
		if p.up && w.chance(0.04) {
			w.operate(p)
		}
	}
}

func (w *world) mishap(p *pop, lasts time.Duration) {
	switch w.rng.IntN(7) {
	case 0:
		p.crash()
		w.after(lasts/2, p.start)
	case 1:
		w.depose(0)
		w.after(lasts, w.elect)
	case 2:
		w.depose(lasts)
		w.elect()
	case 3:
		for _, p := range []*pop{p, pick(w, w.pops...)} {
			w.log(p.name, "is cut off for %s", lasts)
			p.cutOff = true
			w.after(lasts, func() { p.cutOff = false })
		}
	case 4:
		w.log(p.name, "has no backbone for %s", lasts)
		p.backboneDown = true
		w.after(lasts, func() { p.backboneDown = false })
	case 5:
		p.skew = w.skew()
		w.ledger.forgetPace(p)
		w.log(p.name, "its clock steps, and is off by %s", p.skew)
	default:
		if l := w.leader; l != nil {
			l.skew = w.skew()
			w.log(honestKey, "its clock steps, and is off by %s", l.skew)
		}
	}
}

// heal lets messages flow. Every mishap ends with the storm.
func (w *world) heal() {
	w.weather = weather{}
	w.pass(step)
	w.log("net", "the storm is over")
	if w.thief != nil && w.breach == nil {
		w.revoke()
	}
}

// awaitCures runs for as long as a cure takes in a calm, and on while any is owed.
func (w *world) awaitCures(limit time.Duration) {
	for end, owed := w.elapsed+cureInCalm, true; (owed || w.elapsed < end) && w.breach == nil; {
		w.advance()
		owed = false
		for _, a := range w.attacks {
			switch {
			case w.cured(a):
				w.seen["cure for "+string(a.kind)]++
				a.waited = 0
			case !w.owed(a):
				a.waited = 0
			case a.waited >= limit:
				w.fail(unmitigated, "the %s has had no cure for %s", a, a.waited)
			default:
				a.waited, owed = a.waited+step, true
			}
		}
	}
}

func (w *world) endAttacks() {
	for len(w.attacks) > 0 {
		w.stop(w.attacks[0])
	}
}

// await fails unless what is left comes to nothing in time.
func (w *world) await(limit time.Duration, left func() string) {
	for end := w.elapsed + limit; w.breach == nil && left() != ""; w.advance() {
		if w.elapsed > end {
			w.fail(endless, "after %s, %s", limit, left())
		}
	}
}

func (w *world) loseCoordinators() {
	w.depose(0)
	w.await(lease+2*maxSkew+2*step, w.orderAtNodes)
	w.endAttacks()
	w.await(longestHold, w.shiftAtNodes)
}

func (w *world) calmDown() {
	w.endAttacks()
	if p := w.liar; p != nil {
		// It goes on lying, which must keep nobody else's traffic moved.
		w.await(longestHold, func() string {
			if i := slices.IndexFunc(w.ledger.orders, func(o message.Order) bool { return w.concerned(o) != p }); i >= 0 {
				return "the leader still orders: " + w.ledger.orders[i].Cure()
			}
			return ""
		})
		w.log(p.name, "gives up lying")
		p.lies = lies{}
		p.hangUp()
	}
	w.await(longestHold, w.anythingOpen)
	w.log("net", "all is calm")
}
