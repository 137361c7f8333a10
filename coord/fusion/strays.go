package fusion

import (
	"outrider/internal/fingerprint"
	"outrider/internal/message"
)

// outvotedBy is the ratio of operators that a harmless account must exceed.
const outvotedBy = 2

// readStray asks whether a new provider or another anycast site would give the same path.
func (s *scene) readStray(v *sight) {
	if !v.strays || v.Rejoins || v.silent || v.stranger || v.Oddity == message.Valley {
		return
	}
	v.newWay = s.manyHosts || v.Oddity != message.Stub && (v.ownersHost || v.endsAsKnown())
	// A new provider changes no TLS key, while a hijacker can get a valid certificate for its own.
	otherKey := v.Print.Key != fingerprint.Print{}.Key
	v.unproven = v.newWay || v.Oddity == "" && !v.blamed && !otherKey
}

// endsAsKnown says that the very last router is in an AS where a sound path ends.
func (v *sight) endsAsKnown() bool {
	if len(v.Now.Path) == 0 || !v.Baseline {
		return false
	}
	last := v.Now.Path[len(v.Now.Path)-1]
	return last != 0 && (last == lastAS(v.Before) || v.Oddity == "" && last == lastAS(v.ReferenceNow))
}

// explained says that paths stray, and that next to all PoPs with a sign fit a harmless account. Among many
// paths, the silent and unmapped routers of a few will look like a detour; silence and another host are never outvoted.
func (s *scene) explained(harmless func(*sight) bool) bool {
	if s.some(func(v *sight) bool { return v.silent || v.stranger }) {
		return false
	}
	return s.operators(harmless) > outvotedBy*s.operators(func(v *sight) bool { return v.strays && !harmless(v) })
}
