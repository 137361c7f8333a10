package fusion

import (
	"slices"

	"outrider/internal/ids"
)

// markAffected marks the PoPs with a telling sign, and those whose path crosses the AS where such a PoP's strays.
func (s *scene) markAffected() {
	var strays []ids.ASN
	for i := range s.sights {
		v := &s.sights[i]
		if v.affected = v.telling() || v.diverted; v.strays && v.Stray != 0 {
			strays = append(strays, v.Stray)
		}
	}
	for i := range s.sights {
		if v := &s.sights[i]; v.outside() && v.parted && v.Rounds >= steadyRounds {
			v.affected = v.affected || slices.ContainsFunc(v.Now.Path, func(as ids.ASN) bool { return slices.Contains(strays, as) })
		}
	}
}

// plane says what becomes of the traffic. Proof of who answers goes before what the paths suggest.
func (s *scene) plane() Plane {
	switch {
	case s.reached:
		return Interception
	case s.some(func(v *sight) bool { return v.stranger || v.diverted }):
		return Imposture
	case s.some(func(v *sight) bool { return v.affected && v.answered() && v.arrives() }):
		return Interception
	case s.some(func(v *sight) bool { return v.affected && v.answered() }):
		return Imposture
	case s.some(func(v *sight) bool { return v.silent }):
		return Blackhole
	case s.some(func(v *sight) bool { return v.affected && v.Rejoins }):
		return Interception
	}
	return ""
}

// parting returns the place where most operators' paths stray; among equals, the first PoP's.
func (s *scene) parting() (fork, stray ids.ASN) {
	most := 0
	for i := range s.sights {
		v := &s.sights[i]
		if !v.strays || v.Fork == 0 && v.Stray == 0 {
			continue
		}
		if count := s.operators(func(w *sight) bool { return w.strays && w.Fork == v.Fork && w.Stray == v.Stray }); count > most {
			most, fork, stray = count, v.Fork, v.Stray
		}
	}
	return fork, stray
}
