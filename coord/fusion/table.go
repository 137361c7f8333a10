package fusion

import (
	"outrider/internal/fingerprint"
	"outrider/internal/rules"
)

// NewHost names the rule for a host that was replaced, or got a new key. Only an impostor
// right on everybody's usual path looks the same, so it is harmless enough to learn anew.
const NewHost = "new-host"

const unproven = "unproven"

// rule is a row of the table. Its words are shown in docs/fusion.md and in every explanation.
type rule struct {
	name       string
	verdict    Verdict
	confidence rules.Confidence
	when       string
	fits       func(*scene) bool
}

// table is read from the top, and the first rule that fits wins. signs.go says what each sign is.
var table = []rule{
	{
		"reflection", Hijack, rules.Likely,
		"a reflect-scan reached another host than the owner's",
		func(s *scene) bool { return s.some(func(v *sight) bool { return v.diverted }) },
	},
	{
		"confirmed-route", Hijack, rules.Certain,
		"a route contradicts the config, and a PoP's path strays to silence or to another host",
		func(s *scene) bool {
			return s.routeAlarm(rules.Certain) && s.some(func(v *sight) bool { return v.strays && (v.silent || v.stranger) })
		},
	},
	{
		"new-way", Unclear, "",
		"the paths that stray reach the owner by a way not seen before, as with a new provider or another anycast site",
		func(s *scene) bool { return s.explained(func(v *sight) bool { return v.newWay }) },
	},
	{
		"route-and-probe", Hijack, rules.Likely,
		"a likely or certain route alarm stands, and a PoP's path strays, or it meets silence or another host",
		func(s *scene) bool { return s.routeAlarm(rules.Likely) && s.some((*sight).telling) },
	},
	{
		"dead-end", Hijack, rules.Likely,
		"a PoP's path dies before its reference point, which answers by its usual way, and another PoP reaches the host",
		func(s *scene) bool {
			return s.some(func(v *sight) bool { return v.cutShort }) && (s.insideAnswers || s.some((*sight).answered))
		},
	},
	{
		unproven, Hijack, rules.Suspicious,
		"the paths that stray show nothing that a new provider would not",
		func(s *scene) bool { return s.explained(func(v *sight) bool { return v.unproven }) },
	},
	{
		"several-operators", Hijack, rules.Likely,
		"PoPs of two operators or more each have a path that strays, or two signs",
		func(s *scene) bool { return s.operators(func(v *sight) bool { return v.strays || v.twoSigns() }) >= 2 },
	},
	{
		"two-signs", Hijack, rules.Likely,
		"one PoP has two signs, and another has a clean view or reaches the real host from inside",
		func(s *scene) bool {
			return s.some(func(v *sight) bool {
				return v.twoSigns() && (s.some((*sight).clean) || s.insideAnswers && (v.silent || v.stranger))
			})
		},
	},
	{
		"seconded", Hijack, rules.Likely,
		"one PoP has two signs that no new provider gives, and another operator's path differs from its reference point's too",
		func(s *scene) bool {
			return s.some(func(v *sight) bool {
				return v.twoSigns() && (v.silent || v.stranger || v.Rejoins) &&
					s.some(func(w *sight) bool { return w.parted && w.Rounds >= steadyRounds && w.operator != v.operator })
			})
		},
	},
	{
		"route-and-path", Hijack, rules.Likely,
		"a PoP's path strays through the AS that a suspicious route blames",
		func(s *scene) bool { return s.some(func(v *sight) bool { return v.strays && v.blamed }) },
	},
	{
		"unconfirmed", Hijack, rules.Suspicious,
		"one operator's path strays, or it has two signs, and nothing bears that out",
		func(s *scene) bool { return s.some(func(v *sight) bool { return v.strays || v.twoSigns() }) },
	},
	{
		"down", Down, "",
		"nobody gets an answer and no path strays; against a route alarm, the owner's PoP must find the host silent too",
		func(s *scene) bool {
			return s.some((*sight).looks) && !s.some(func(v *sight) bool { return v.looks() && (v.Silent < steadyRounds || v.parted) }) &&
				(s.insideSilent || !s.routeAlarm(""))
		},
	},
	{
		"shared-change", Benign, "",
		"a path changed and follows a reference point's, with no sign, other fingerprint or route alarm anywhere",
		func(s *scene) bool {
			return s.some(func(v *sight) bool { return v.follows && v.clean() }) && !s.routeAlarm("") && !s.some((*sight).doubtful)
		},
	},
	{
		NewHost, Unclear, "",
		"the fingerprint changed alike for all PoPs, with no other sign or route alarm, as with a replaced host or a new key",
		func(s *scene) bool {
			return s.some(func(v *sight) bool { return v.otherPrint }) && !s.routeAlarm("") && !s.some(func(v *sight) bool {
				return v.unlike || v.telling() || v.Observation != nil && v.Changed.Overall() == fingerprint.Same || v.movedOff()
			})
		},
	},
	{
		"too-little", Unclear, "",
		"no other rule fits",
		func(*scene) bool { return true },
	},
}
