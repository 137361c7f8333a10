package testbed

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"outrider/testbed/wire"
)

// Figures measure an attack. A time is nil where the event that ends it never came.
type Figures struct {
	// Detect runs from the first diverted reply reaching a PoP to the alarm.
	// If ByProbes, they came first, and it runs from the first packet at the attacker to their alarm.
	Detect   *time.Duration
	ByProbes bool
	// Order runs from the collector's first bad update reaching a PoP to the order.
	Order *time.Duration
	// Mitigate runs from the first packet at the attacker to the last.
	Mitigate *time.Duration
	// ReplyToSafe and AnnounceToSafe also end with the last packet at the attacker.
	ReplyToSafe, AnnounceToSafe *time.Duration
	// PacketsExposed is the attacker's own count.
	PacketsExposed int
}

func between(from, to time.Time) *time.Duration {
	if from.IsZero() || to.IsZero() {
		return nil
	}
	return new(to.Sub(from))
}

// measure works out one attack's figures. They include a time to safety only if the attacker's counter stopped.
func measure(t topology, a *attack, stopped bool, responses []Event) Figures {
	var raised, probed, ordered time.Time
	for _, e := range slices.SortedFunc(slices.Values(responses), func(a, b Event) int { return a.Time.Compare(b.Time) }) {
		prefix, err := netip.ParsePrefix(e.Prefix)
		switch {
		case err != nil:
		case e.Kind == kindOrder && ordered.IsZero() && prefix == a.prefix && e.Time.After(a.announced):
			ordered = e.Time
		case e.Kind == kindAlarm && strings.HasPrefix(e.Text, "probes to "):
			if probed.IsZero() && raised.IsZero() && prefix.Overlaps(a.prefix) && e.Time.After(a.announced) {
				probed = e.Time
			}
		case e.Kind == kindAlarm && raised.IsZero() && !e.Time.Before(a.first):
			for f := range a.began {
				if e.PoP == t.popOf(f.client.site) && prefix.Contains(f.server.addr) {
					raised = e.Time
				}
			}
		}
	}
	figures := Figures{Detect: between(a.firstReply, raised), Order: between(a.reported, ordered), PacketsExposed: a.exposed}
	if !probed.IsZero() {
		figures.Detect, figures.ByProbes = between(a.first, probed), true
	}
	if stopped {
		figures.Mitigate = between(a.first, a.last)
		if !a.firstReply.After(a.last) { // from a blackhole no reply comes until it is cured
			figures.ReplyToSafe = between(a.firstReply, a.last)
		}
		figures.AnnounceToSafe = between(a.announced, a.last)
	}
	return figures
}

// figures shows each attack's figures, and returns the worst of each time and the sum of the packets.
func (l *lab) figures(passed bool) *Figures {
	var all []Figures
	if secret := l.scenario.secret; secret == nil {
		for _, a := range l.attacks {
			f := measure(l.topology, a, passed, l.timeline.allResponses())
			l.timeline.notef(kindFigures, "%s: %s", a.prefix, f)
			all = append(all, f)
		}
	} else if len(l.attacks) > 0 {
		seen := l.latest.tallies[*secret]
		all = append(all, Figures{PacketsExposed: seen[0] + seen[1]})
	}
	if l.first != nil { // the lab got as far as sending traffic
		carried, late := l.carrier.Punctuality()
		l.timeline.notef(kindSetup, "the links carried %d frames; the machine made %.2f%% of them over %v late",
			carried, 100*float64(late)/float64(carried), wire.Tolerance)
	}
	return worst(all)
}

func worst(all []Figures) *Figures {
	if len(all) == 0 {
		return nil
	}
	longer := func(a, b *time.Duration) *time.Duration {
		if a == nil || b == nil { // never is the longest
			return nil
		}
		return new(max(*a, *b))
	}
	w := all[0]
	for _, f := range all[1:] {
		w = Figures{
			Detect: longer(w.Detect, f.Detect), Order: longer(w.Order, f.Order), Mitigate: longer(w.Mitigate, f.Mitigate),
			ReplyToSafe: longer(w.ReplyToSafe, f.ReplyToSafe), AnnounceToSafe: longer(w.AnnounceToSafe, f.AnnounceToSafe),
			ByProbes: w.ByProbes || f.ByProbes, PacketsExposed: w.PacketsExposed + f.PacketsExposed,
		}
	}
	return &w
}

func (f Figures) String() string {
	text := "no delay alarm"
	if f.Detect != nil && f.ByProbes {
		text = fmt.Sprintf("probe alarm %d ms after the first stolen packet", f.Detect.Milliseconds())
	} else if f.Detect != nil {
		text = fmt.Sprintf("alarm %d ms after the first diverted reply", f.Detect.Milliseconds())
	}
	if f.Order != nil {
		text += fmt.Sprintf("; order %d ms after the first bad update", f.Order.Milliseconds())
	}
	text += fmt.Sprintf("; %d packets exposed", f.PacketsExposed)
	if f.Mitigate != nil {
		text += fmt.Sprintf(" over %d ms; safe %d ms after the announcement", f.Mitigate.Milliseconds(), f.AnnounceToSafe.Milliseconds())
	}
	return text
}
