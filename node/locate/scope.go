package locate

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
)

// extraPorts is how many ports a survey may name beyond those of the alarm that it rests on.
const extraPorts = 1

// Prefixes is a set.
type Prefixes map[netip.Prefix]bool

// Add puts prefixes into the set, and returns it.
func (set Prefixes) Add(prefixes ...netip.Prefix) Prefixes {
	for _, prefix := range prefixes {
		set[prefix] = true
	}
	return set
}

// Around returns the longest prefix that holds an address.
func (set Prefixes) Around(addr netip.Addr) (netip.Prefix, bool) {
	for bits := addr.BitLen(); bits >= 0 && len(set) > 0; bits-- {
		if prefix := netip.PrefixFrom(addr, bits).Masked(); set[prefix] {
			return prefix, true
		}
	}
	return netip.Prefix{}, false
}

// Holds says whether any of the prefixes holds an address.
func (set Prefixes) Holds(addr netip.Addr) bool {
	_, ok := set.Around(addr)
	return ok
}

// Scope is what others may have a PoP probe.
type Scope struct {
	PoP ids.PoP
	// Protected are the federation's prefixes.
	Protected Prefixes
	// Own are the targets that the PoP probes of its own accord.
	Own map[netip.Addr]message.Target
}

// Admit returns as much of a survey as the PoP obeys, or why it obeys none of it. The grounds' signature must have been checked.
func (sc Scope) Admit(now time.Time, s message.Survey) (message.Survey, error) {
	t := &s.Target
	own, ours := sc.Own[t.Host]
	named, grounded := groundsOf(now, s)
	protected := sc.Protected.Holds(t.Host)
	ownAlarm := grounded && s.Grounds.Head().Key.PoP == sc.PoP && named.Host == t.Host
	switch {
	case !t.Prefix.Contains(t.Host) || !t.Host.IsGlobalUnicast() || !Public(t.Host) && !ours && !ownAlarm:
		return message.Survey{}, fmt.Errorf("%s is not a public address in %s", t.Host, t.Prefix)
	case !protected && !grounded:
		return message.Survey{}, fmt.Errorf("%s is in no prefix that the roster grants or a customer has enrolled, and no alarm is about %s", t.Host, t.Prefix)
	case !Public(t.Host) && ours:
		t.Ports, t.TLSPort, t.ServerName = own.Ports, own.TLSPort, own.ServerName
	case !protected || !Public(t.Host):
		*t = narrowed(*t, named, own)
	}
	t.Ports, t.Anycast = t.Ports[:min(len(t.Ports), message.MaxPorts)], t.Anycast || own.Anycast
	references := slices.Clone(own.References)
	if !ours {
		references = sc.referencesAround(t.Host)
	}
	for _, a := range t.References {
		if Public(a) && !slices.Contains(references, a) && len(references) < message.MaxReferences {
			references = append(references, a)
		}
	}
	if t.References = references; s.Interval != 0 {
		s.Interval = max(s.Interval, Fast)
	}
	if !s.Conflict.Contains(t.Host) || s.Conflict.Bits() <= t.Prefix.Bits() {
		s.Conflict = netip.Prefix{}
	}
	return s, nil
}

// referencesAround returns those that are configured for other hosts of a host's prefix: they name its access routers too.
func (sc Scope) referencesAround(host netip.Addr) (references []netip.Addr) {
	for _, t := range sc.Own {
		if t.Prefix.Contains(host) {
			references = append(references, t.References...)
		}
	}
	slices.SortFunc(references, netip.Addr.Compare)
	references = slices.Compact(references)
	return references[:min(len(references), message.MaxReferences)]
}

// groundsOf returns what the survey's alarm names, if it is about the same prefix. A cleared alarm serves while its cure may last.
func groundsOf(now time.Time, s message.Survey) (named message.Target, ok bool) {
	switch a := s.Grounds.(type) {
	case message.Alarm:
		named = serverTarget(a.Pair.Remote, a.Peer)
	case message.ProbeAlarm:
		named = a.Target
	case message.RouteAlarm:
		named.Prefix = a.Prefix
	default:
		return named, false
	}
	head := s.Grounds.Head()
	return named, named.Prefix == s.Target.Prefix && (head.Raised || now.Sub(head.Time) < message.MaxLease)
}

// narrowed keeps a stranger's host from being scanned.
func narrowed(t, named, own message.Target) message.Target {
	extra := 0
	t.Ports = slices.DeleteFunc(slices.Clone(t.Ports), func(port uint16) bool {
		if slices.Contains(named.Ports, port) || slices.Contains(own.Ports, port) {
			return false
		}
		extra++
		return extra > extraPorts
	})
	if t.TLSPort != named.TLSPort || t.ServerName != named.ServerName {
		t.TLSPort, t.ServerName = own.TLSPort, own.ServerName
	}
	return t
}

// Reflector picks the host that a reflect-scan of a suspect borrows its source address from. Both must be
// configured and in the operator's own prefixes, the suspect inside the conflict and the reflector outside it.
func Reflector(configured []message.Target, own Prefixes, suspect netip.Addr, conflict netip.Prefix) (netip.AddrPort, bool) {
	if !conflict.Contains(suspect) || !own.Holds(suspect) || !slices.ContainsFunc(configured, func(t message.Target) bool { return t.Host == suspect }) {
		return netip.AddrPort{}, false
	}
	for _, t := range configured {
		if port := Port(t); port != 0 && t.Host.Is4() == suspect.Is4() && !t.Anycast && !conflict.Contains(t.Host) && own.Holds(t.Host) {
			return netip.AddrPortFrom(t.Host, port), true
		}
	}
	return netip.AddrPort{}, false
}

// Port returns a target's first port, or zero.
func Port(t message.Target) uint16 {
	if len(t.Ports) > 0 {
		return t.Ports[0]
	}
	return t.TLSPort
}
