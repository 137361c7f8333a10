package fusion

import (
	"slices"
	"time"

	"outrider/internal/fingerprint"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
)

// steadyRounds is how many rounds in a row a path or a silence must last before it counts.
const steadyRounds = 3

// sight is one PoP's view, read into signs.
type sight struct {
	pop      ids.PoP
	operator ids.Operator
	surge    *message.Alarm
	*message.Observation

	// The signs. moved and delayed are only those changes that the reference point does not share.
	strays, silent, stranger, moved, delayed, diverted bool

	// parted is a path that has left its reference point's, if only for one round.
	parted bool
	// blamed is a path that now crosses the AS which the route alarm blames.
	blamed bool
	// follows is a path that changed and is like a reference point's; rerouted, one whose round trip rose with it.
	follows, rerouted bool
	// otherPrint is any difference of fingerprints, and ownersHost a proof that the owner's host answers.
	otherPrint, ownersHost bool
	// unlike is a fingerprint that differs from another PoP's.
	unlike bool
	// newWay is a path that strays and is better explained by a new provider or anycast site.
	newWay bool
	// unproven is a path that strays to an answer, and shows nothing that a new provider would not.
	unproven bool
	// cutShort is a silence whose path dies before the reference point.
	cutShort bool
	affected bool
}

func (v *sight) looks() bool   { return v.Observation != nil && v.Vantage != message.Masked }
func (v *sight) outside() bool { return v.Observation != nil && v.Vantage == message.Outside }
func (v *sight) inside() bool  { return v.Observation != nil && v.Vantage == message.Inside }
func (v *sight) answered() bool {
	return v.looks() && v.Silent == 0 && v.Now.RTT > 0
}

// fellSilent leaves out a host that never answered this PoP.
func (v *sight) fellSilent() bool {
	return v.looks() && v.Silent >= steadyRounds && v.Baseline && v.Before.RTT > 0
}

// arrives says that the packets get to the owner: its host answers, or the path ends in the AS that it always did.
func (v *sight) arrives() bool {
	last := lastAS(v.Now)
	return v.ownersHost || v.Rejoins || last != 0 && v.Baseline && (last == lastAS(v.Before) || last == lastAS(v.ReferenceNow))
}

func lastAS(r message.Reading) ids.ASN {
	for _, as := range slices.Backward(r.Path) {
		if as != 0 {
			return as
		}
	}
	return 0
}

// telling says whether it has a sign that a mere change of route does not give.
func (v *sight) telling() bool { return v.strays || v.silent || v.stranger }

// twoSigns never pairs hop count and delay: any longer path gives both.
func (v *sight) twoSigns() bool {
	longer := v.moved || v.delayed
	return v.strays && (v.silent || v.stranger || longer) || v.stranger && (longer || v.Oddity == message.OtherOrigin)
}

// doubtful says whether anything in the view speaks against calling a change harmless.
func (v *sight) doubtful() bool {
	return v.telling() || v.otherPrint || v.movedOff()
}

// movedOff is a change of the usual way that no reference point accounts for.
func (v *sight) movedOff() bool {
	return v.outside() && v.Baseline && (v.parted || v.moved || v.delayed)
}

func (v *sight) clean() bool {
	if !v.outside() || v.affected || v.telling() || v.parted || v.blamed || v.moved || v.delayed {
		return false
	}
	if !v.answered() && (!v.Baseline || v.Before.RTT > 0) || v.otherPrint && !v.ownersHost {
		return false
	}
	return v.Agreement == message.Agrees || v.Baseline && v.Agreement == "" && !pathChanged(v.Before, v.Now)
}

// scene is the evidence, read into signs.
type scene struct {
	Evidence
	sights []sight
	// reached is a reflect-scan that found the owner's host.
	reached                     bool
	insideAnswers, insideSilent bool
	// manyHosts is an address that several hosts have: it is marked so, or sound paths lead to different ones.
	manyHosts bool
}

func readScene(evidence Evidence) *scene {
	s := &scene{Evidence: evidence, sights: make([]sight, len(evidence.Views))}
	for i, view := range evidence.Views {
		v := &s.sights[i]
		*v = sight{pop: view.PoP, operator: view.Operator, surge: view.Surge, Observation: view.Observation}
		if v.looks() && !s.Target.Anycast {
			v.diverted = v.Reflection == message.Diverted
			s.reached = s.reached || v.Reflection == message.Reached
		}
		if v.outside() {
			s.readPath(v)
		}
	}
	s.reached = s.reached && !s.some(func(v *sight) bool { return v.diverted })
	s.insideAnswers = s.some(func(v *sight) bool {
		return v.inside() && v.Silent < steadyRounds && (v.answered() || v.Before.RTT > 0)
	})
	s.insideSilent = !s.insideAnswers && s.some(func(v *sight) bool { return v.inside() && v.Silent >= steadyRounds })
	s.readPrints()
	someAnswer := s.insideAnswers || s.some((*sight).answered)
	hostDown := s.insideSilent && s.some(func(v *sight) bool { return v.inside() && v.fellSilent() })
	arrivalsMoved := s.some(func(v *sight) bool { return v.inside() && v.TTLMoved })
	for i := range s.sights {
		v := &s.sights[i]
		if !v.outside() {
			continue
		}
		v.silent = v.fellSilent() && !s.reached && !hostDown && (someAnswer || v.strays)
		v.cutShort = v.silent && v.Oddity == message.DeadEnd && v.Rounds >= steadyRounds
		v.moved = v.moved || v.strays && arrivalsMoved
		s.readStray(v)
	}
	return s
}

func (s *scene) readPath(v *sight) {
	v.parted = v.Agreement == message.Disagrees
	if s.routeAlarm("") && s.Route.Blamed && s.Route.Hijacker != 0 {
		hijacker := s.Route.Hijacker
		v.blamed = v.parted && slices.Contains(v.Now.Path, hijacker) && !slices.Contains(v.Before.Path, hijacker)
	}
	// Without a baseline, a path that is like no reference point's may just use an access router that nobody else does.
	steady := v.Rounds >= steadyRounds
	// No hijack moves the way to the reference point. If that moved as far, the paths may differ only in which routers answered.
	v.strays = v.parted && steady && (v.Baseline || v.blamed) && !movedTogether(v.Observation)
	agrees := v.Baseline && v.Agreement == message.Agrees
	v.follows = agrees && steady && (v.Moved || pathChanged(v.Before, v.Now))
	if v.Silent >= steadyRounds {
		return // a path that ends early has no hop count or delay to speak of
	}
	v.moved = v.Baseline && (v.Moved && (!agrees || !sharesHops(v.Observation)) || v.TTLMoved && v.parted)
	shared := agrees && sharesDelay(v.Observation, v.surge)
	v.delayed = v.surge != nil && !shared
	v.rerouted = v.follows && shared
}

// movedTogether says that the two hop counts changed alike, and that the path crosses no AS that the reference point's does not.
func movedTogether(o *message.Observation) bool {
	if slices.Contains([]int{o.Before.Hops, o.Now.Hops, o.ReferenceBefore.Hops, o.ReferenceNow.Hops}, 0) {
		return false
	}
	change := o.Now.Hops - o.Before.Hops
	return change != 0 && change == o.ReferenceNow.Hops-o.ReferenceBefore.Hops && !newAS(o.ReferenceNow, o.Now)
}

func pathChanged(before, now message.Reading) bool {
	return before.Hops != now.Hops && now.Hops != 0 || newAS(before, now)
}

// newAS ignores an AS that is missing, since its routers may only have been silent.
func newAS(before, now message.Reading) bool {
	return slices.ContainsFunc(now.Path, func(as ids.ASN) bool { return as != 0 && !slices.Contains(before.Path, as) })
}

// sharesHops says whether a reference point whose path agrees accounts for the new hop count:
// the path crosses other ASes, or the reference point moved as far, or the target is right behind it.
func sharesHops(o *message.Observation) bool {
	gap := o.Now.Hops - o.ReferenceNow.Hops
	widened := gap - (o.Before.Hops - o.ReferenceBefore.Hops)
	return newAS(o.Before, o.Now) || -1 <= widened && widened <= 1 || 0 <= gap && gap <= 2
}

// sharesDelay says whether the probes see the rise that the traffic saw, and find it before the reference point.
func sharesDelay(o *message.Observation, surge *message.Alarm) bool {
	const leastRise = time.Millisecond
	rise := o.Now.RTT - o.Before.RTT
	if o.Before.RTT == 0 || o.ReferenceNow.RTT == 0 || rise < leastRise || surge != nil && rise < (surge.After-surge.Before)/2 {
		return false
	}
	beyond := o.Now.RTT - o.ReferenceNow.RTT
	if o.ReferenceBefore.RTT > 0 && o.ReferenceNow.RTT-o.ReferenceBefore.RTT >= rise*3/4 {
		return true
	}
	// Another access router was always that far away.
	return beyond.Abs() <= rise/4
}

// readPrints compares each fingerprint with the PoP's usual one, and with that of a PoP which sees nothing amiss.
func (s *scene) readPrints() {
	if s.manyHosts = s.Target.Anycast; s.manyHosts {
		return
	}
	control := s.control()
	// A control that only seems undisturbed may reach the impostor too, and must not vouch for it.
	vouches := control != nil && (control.inside() || control.Changed.Certificate == fingerprint.Same || control.Changed.Overall() == fingerprint.Same)
	for i := range s.sights {
		v := &s.sights[i]
		if !v.looks() || v.Silent >= steadyRounds {
			continue
		}
		var across fingerprint.Comparison
		if control != nil && control != v {
			across = fingerprint.Compare(control.Print, v.Print)
		}
		own, other := v.Changed.Overall(), across.Overall()
		changed, differs := own == fingerprint.Different, other == fingerprint.Different
		// Only the owner has the key, whichever of its machines answers.
		ownersKey := v.Changed.Certificate == fingerprint.Same || vouches && across.Certificate == fingerprint.Same
		v.otherPrint, v.unlike = changed || differs, differs
		v.ownersHost = s.reached || ownersKey || own == fingerprint.Same || vouches && other == fingerprint.Same
		s.manyHosts = s.manyHosts || differs && v.undisturbed() && v.Baseline && control.undisturbed() && control.Baseline
		v.stranger = v.outside() && !v.ownersHost && (changed && differs || (v.strays || v.Oddity == message.OtherOrigin) && v.otherPrint)
	}
	for i := range s.sights {
		s.sights[i].stranger = s.sights[i].stranger && !s.manyHosts
	}
}

// undisturbed says that the PoP reaches the host that it always did, for all it can tell.
func (v *sight) undisturbed() bool {
	return v.answered() && !v.parted && !v.moved && v.Changed.Overall() != fingerprint.Different
}

// control returns the view that most surely reaches the real host, or nil.
func (s *scene) control() *sight {
	for _, fit := range []func(*sight) bool{
		func(v *sight) bool { return v.inside() && v.answered() },
		func(v *sight) bool { return v.undisturbed() && v.Baseline },
		func(v *sight) bool { return v.undisturbed() && v.Agreement == message.Agrees },
		func(v *sight) bool { return v.answered() && !v.parted && !v.moved },
	} {
		for i := range s.sights {
			if fit(&s.sights[i]) {
				return &s.sights[i]
			}
		}
	}
	return nil
}

func (s *scene) routeAlarm(least rules.Confidence) bool {
	return s.Route != nil && s.Route.Confidence.AtLeast(least)
}

func (s *scene) some(fit func(*sight) bool) bool {
	for i := range s.sights {
		if fit(&s.sights[i]) {
			return true
		}
	}
	return false
}

func (s *scene) names(fit func(*sight) bool) (names []ids.PoP) {
	for i := range s.sights {
		if fit(&s.sights[i]) {
			names = append(names, s.sights[i].pop)
		}
	}
	return names
}

// operators counts those that have a PoP which fits.
func (s *scene) operators(fit func(*sight) bool) int {
	var seen []ids.Operator
	for i := range s.sights {
		if v := &s.sights[i]; fit(v) && !slices.Contains(seen, v.operator) {
			seen = append(seen, v.operator)
		}
	}
	return len(seen)
}
