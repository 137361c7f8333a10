package fusion

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"outrider/internal/fingerprint"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
)

func (s *scene) explain(r rule, f Finding) []string {
	sentences := []string{s.headline(f), fmt.Sprintf("Rule %s applies: %s.", r.name, r.when)}
	if s.Route != nil {
		sentences = append(sentences, fmt.Sprintf("The route checks have a %s alarm on %s: %s.", s.Route.Confidence, s.Route.Prefix, s.Route.Reason))
	}
	return slices.Concat(sentences, s.testimony(), s.conclusions(f))
}

func (s *scene) headline(f Finding) string {
	prefix := s.Target.Prefix
	switch f.Verdict {
	case Benign:
		return fmt.Sprintf("The way to %s has changed, and it is no hijack.", prefix)
	case Down:
		return fmt.Sprintf("%s in %s seems down: it answers no probe, and nothing shows a hijack.", s.Target.Host, prefix)
	case Hijack:
		degree := map[rules.Confidence]string{rules.Suspicious: "may be", rules.Likely: "is likely", rules.Certain: "is"}[f.Confidence]
		fate := map[Plane]string{
			Blackhole: ": its traffic is dropped (BH)", Imposture: ": another host answers for it (IM)", Interception: ": its traffic is intercepted and passed on (MM)",
		}[f.Plane]
		return fmt.Sprintf("%s %s hijacked%s%s.", prefix, degree, fate, place(", and the paths part", f.Fork, f.Stray))
	default:
		return fmt.Sprintf("The probes cannot tell whether %s is hijacked.", prefix)
	}
}

// place says where two paths part, after lead; or nothing, where that is unknown.
func place(lead string, fork, stray ids.ASN) string {
	switch {
	case fork != 0 && stray != 0:
		return fmt.Sprintf("%s at %s, towards %s", lead, fork, stray)
	case fork != 0:
		return fmt.Sprintf("%s at %s", lead, fork)
	case stray != 0:
		return fmt.Sprintf("%s towards %s", lead, stray)
	}
	return ""
}

// testimony has a sentence for each PoP that saw something, then one for each reason to have seen nothing.
func (s *scene) testimony() (sentences []string) {
	var reasons []string
	quiet := map[string][]string{}
	for i := range s.sights {
		v := &s.sights[i]
		if seen := s.seenBy(v); len(seen) > 0 {
			sentences = append(sentences, fmt.Sprintf("From %s, %s.", v.label(), strings.Join(seen, "; ")))
			continue
		}
		reason := v.whyQuiet()
		if quiet[reason] == nil {
			reasons = append(reasons, reason)
		}
		quiet[reason] = append(quiet[reason], string(v.pop))
	}
	for _, reason := range reasons {
		sentences = append(sentences, fmt.Sprintf("%s %s.", pops(quiet[reason]), reason))
	}
	if len(s.sights) == 0 {
		return []string{"No PoP has been asked."}
	}
	return sentences
}

func (v *sight) label() string {
	if v.inside() {
		return fmt.Sprintf("PoP %s, on the owner's own route", v.pop)
	}
	return "PoP " + string(v.pop)
}

func pops(names []string) string {
	if len(names) == 1 {
		return "PoP " + names[0]
	}
	return "PoPs " + list(names)
}

func list(words []string) string {
	last := len(words) - 1
	if last < 1 {
		return strings.Join(words, "")
	}
	return strings.Join(words[:last], ", ") + " and " + words[last]
}

func (v *sight) whyQuiet() string {
	switch {
	case v.Observation == nil:
		return "sent no fresh observation"
	case !v.looks():
		return "could not look: the federation's own announcement attracts the probes"
	case v.inside() && v.answered():
		return "reached the host on the owner's own route, which no hijack diverts"
	case v.clean():
		return "saw nothing wrong"
	case !v.answered():
		return "got no answer in the last round"
	}
	return "reached the host, but had no reference point to compare the path with"
}

func (s *scene) seenBy(v *sight) (seen []string) {
	if v.looks() {
		seen = append(v.seenOfPath(), s.seenOfHost(v)...)
	}
	if v.surge != nil {
		const step = 100 * time.Microsecond
		seen = append(seen, fmt.Sprintf("the round trip of traffic rose from %s to %s", v.surge.Before.Round(step), v.surge.After.Round(step)))
	}
	if v.rerouted {
		seen = append(seen, "the added delay lies before the reference point")
	}
	return seen
}

var oddities = map[message.Oddity]string{
	message.DeadEnd:     "the path dies before the reference point, which still answers by its usual way",
	message.Valley:      "an AS passes the packets on that has no business carrying them",
	message.Stub:        "the path ends in an AS that is nobody's provider",
	message.OtherOrigin: "the PoP's routes give the prefix to another AS",
}

func (v *sight) seenOfPath() (seen []string) {
	reference := "its reference point"
	if v.Reference.IsValid() {
		reference = "reference point " + v.Reference.String()
	}
	switch {
	case v.strays && v.Rejoins && v.Stray != 0 && len(v.Now.Path) > 0 && v.Now.Path[len(v.Now.Path)-1] == 0:
		seen = append(seen, "the path leaves the one to "+reference+place("", v.Fork, v.Stray)+", and goes on to the prefix by a known way or a long hidden one")
	case v.strays && v.Rejoins:
		seen = append(seen, "the path leaves the one to "+reference+place("", v.Fork, v.Stray)+", and comes back to a known way into the prefix")
	case v.strays:
		seen = append(seen, "the path leaves the one to "+reference+place("", v.Fork, v.Stray))
	case v.parted && v.Baseline:
		seen = append(seen, "the path differs from the one to "+reference+", but too little or too briefly to count")
	case v.parted:
		seen = append(seen, "the path differs from the one to "+reference+", but what is usual there is not known")
	case v.follows:
		seen = append(seen, "the path changed and follows the one to "+reference)
	}
	if words := oddities[v.Oddity]; words != "" && v.Rounds >= steadyRounds {
		seen = append(seen, words)
	}
	if v.Moved && v.Silent < steadyRounds {
		seen = append(seen, fmt.Sprintf("the hop count went from %d to %d", v.Before.Hops, v.Now.Hops))
	}
	if v.TTLMoved {
		seen = append(seen, "passing traffic arrives with another TTL")
	}
	return seen
}

func (s *scene) seenOfHost(v *sight) (seen []string) {
	switch {
	case v.Silent >= steadyRounds:
		seen = append(seen, fmt.Sprintf("the host has not answered for %d rounds", v.Silent))
	case v.otherPrint && v.Changed.Overall() == fingerprint.Different:
		seen = append(seen, "the host's fingerprint changed in its "+list(differences(v.Changed)))
	case v.otherPrint:
		seen = append(seen, "the host's fingerprint is not the one that another PoP gets")
	case v.strays && v.ownersHost && !s.reached:
		seen = append(seen, "the fingerprint is that of the owner's host")
	}
	switch {
	case v.diverted:
		seen = append(seen, "a reflect-scan reached another host than the owner's")
	case s.reached && v.Reflection == message.Reached:
		seen = append(seen, "a reflect-scan reached the owner's host")
	}
	return seen
}

func differences(c fingerprint.Comparison) (parts []string) {
	names := [...]string{"TCP stack or ports", "IP IDs", "TCP clock", "ICMP clock", "certificate"}
	for i, likeness := range [...]fingerprint.Likeness{c.Stack, c.IPID, c.TCPClock, c.ICMPClock, c.Certificate} {
		if likeness == fingerprint.Different {
			parts = append(parts, names[i])
		}
	}
	return parts
}

// conclusions says what the evidence rules out, and what it leaves open.
func (s *scene) conclusions(f Finding) (sentences []string) {
	say := func(holds bool, sentence string) {
		if holds {
			sentences = append(sentences, sentence)
		}
	}
	hijack := f.Verdict == Hijack
	strays := s.some(func(v *sight) bool { return v.strays })
	silent := s.some(func(v *sight) bool { return v.silent })
	answers := s.insideAnswers || s.some((*sight).answered)
	say(hijack && strays, "An ordinary change of route would have moved the way to the reference point too.")
	say(f.Rule == unproven, "A new provider would look the same, so nothing is moved; ask the prefix's owner.")
	say(silent && answers, "The host answers elsewhere, which rules out that it is down.")
	say(silent && !hijack && !strays, "No path strays, so a firewall that drops the probes explains the silence as well as a blackhole.")
	say(s.reached, "The reflect-scan rules out an impostor and a blackhole.")
	say(f.Plane == Interception && !s.reached, "The traffic still reaches the owner's network, which rules out an impostor and a blackhole.")
	say(f.Plane == Imposture && !s.some(func(v *sight) bool { return v.stranger || v.diverted }),
		"Fingerprints do not tell who answers, but the path never comes back to a known way into the prefix, as an interception's would.")
	say(s.Target.Anycast, "The prefix is marked anycast, so fingerprints do not count.")
	say(s.manyHosts && !s.Target.Anycast, "Sound paths lead to different hosts, as with anycast or a load balancer, so fingerprints do not count.")
	say(!hijack && !s.manyHosts && !strays && s.some(func(v *sight) bool { return v.otherPrint }),
		"No path strays, so a replaced host or a load balancer explains the fingerprint as well as an impostor.")
	say(hijack && len(f.Clean) > 0, "Some paths are clean, so the hijack reaches only a part of the Internet.")
	say(len(f.Affected) > 1 && s.operators(func(v *sight) bool { return v.affected }) == 1, "The affected PoPs have one operator, and count once.")
	say(f.Verdict == Benign, "A hijack of the prefix would not have moved the path along a reference point's, which lies outside it.")
	say(f.Verdict == Down && s.insideSilent, "The owner's own route gets no answer either, which rules out a blackhole as the cause.")
	say(f.Verdict == Down && !s.insideSilent, "No path strays, as one to a blackhole would unless that lies on the usual way.")
	return sentences
}
