package testbed

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"outrider/internal/ids"
)

// incident is a row of `outrider incidents --json`.
type incident struct {
	ID         uint64   `json:"id"`
	Prefix     string   `json:"prefix"`
	State      string   `json:"state"`
	Ended      *float64 `json:"ended"`
	Type       string   `json:"type"`
	Confidence string   `json:"confidence"`
	Detectors  []string `json:"detectors"`
	Finding    finding  `json:"finding"`
}

type finding struct {
	Rule        string   `json:"rule"`
	Verdict     string   `json:"verdict"`
	Plane       string   `json:"data_plane"`
	Direction   string   `json:"direction"`
	Fork        ids.ASN  `json:"fork_as"`
	Stray       ids.ASN  `json:"stray_as"`
	Affected    []string `json:"affected"`
	Explanation []string `json:"explanation"`
}

func (i incident) String() string {
	f := i.Finding
	return fmt.Sprintf("incident %d on %s is %s, from %v, with the type %q and the finding %q %s %s at %v: %s",
		i.ID, i.Prefix, i.State, i.Detectors, i.Type, f.Verdict, f.Plane, f.Direction, f.Affected, strings.Join(f.Explanation, " "))
}

// word is a demand on what Outrider tells its operator.
type word struct {
	want string
	look func([]incident) (saw string, met bool)
}

// says waits for Outrider's word. Meanwhile every span must meet the conditions.
func says(w word, meanwhile ...condition) step {
	return func(ctx context.Context, l *lab) error {
		for deadline := time.Now().Add(l.scenario.limit()); ; {
			incidents, err := l.incidents(ctx)
			if err != nil {
				return err
			}
			saw, met := w.look(incidents)
			if met {
				l.timeline.notef(kindCheck, "Outrider says that %s", w.want)
				return nil
			}
			if time.Now().After(deadline) {
				return &unmetError{want: "Outrider says that " + w.want, saw: saw}
			}
			if _, err := l.pass(ctx, 2*shortestSpan, meanwhile); err != nil {
				return err
			}
		}
	}
}

// incidents leaves out those that were over before the latest attack began.
func (l *lab) incidents(ctx context.Context) ([]incident, error) {
	all, err := rowsOf[incident](ctx, l, "incidents")
	return slices.DeleteFunc(all, func(i incident) bool {
		return len(l.attacks) > 0 && i.Ended != nil && !time.UnixMicro(int64(*i.Ended*1e6)).After(l.attacks[len(l.attacks)-1].announced)
	}), err
}

// oneIncident: a single incident is about the prefix or one that overlaps it, and it fits.
func oneIncident(prefix netip.Prefix, what string, fits func(incident) bool) word {
	return word{fmt.Sprintf("%s has one incident: %s", prefix, what), func(all []incident) (string, bool) {
		about := slices.DeleteFunc(slices.Clone(all), func(i incident) bool {
			named, err := netip.ParsePrefix(i.Prefix)
			return err != nil || !named.Overlaps(prefix)
		})
		return fmt.Sprintf("it has %d: %v", len(about), about), len(about) == 1 && fits(about[0])
	}}
}

// verdict is what Outrider is to make of an attack.
type verdict struct {
	plane, direction string
	// affected are the diverted PoPs. The cure can mask one before it is sure, so the verdict must name some of them, and no other.
	affected []string
	// forks has the ASes where an affected PoP's path leaves the right one for the attacker. Without any, no path shows it.
	forks []ids.ASN
	// These are checked if set.
	detectors        []string
	rule, hijackType string
}

func hijacked(prefix netip.Prefix, v verdict) word {
	what := fmt.Sprintf("an %s hijack (%s) seen at PoP %s", v.direction, v.plane, strings.Join(v.affected, " or "))
	if len(v.forks) > 0 {
		what += fmt.Sprintf(", with paths that part at %s towards %s", list(v.forks), attackerAS)
	}
	if len(v.detectors) > 0 {
		what += ", with alarms from " + list(v.detectors) + " only"
	}
	if v.rule != "" {
		what += fmt.Sprintf(", of type %s by the rule %s", v.hijackType, v.rule)
	}
	return oneIncident(prefix, what, func(i incident) bool {
		f := i.Finding
		return f.Verdict == "hijack" && f.Plane == v.plane && f.Direction == v.direction && someOf(f.Affected, v.affected) &&
			(len(v.forks) == 0 || slices.Contains(v.forks, f.Fork) && f.Stray == attackerAS) &&
			(len(v.detectors) == 0 || slices.Equal(i.Detectors, v.detectors)) &&
			(v.rule == "" || f.Rule == v.rule && i.Type == v.hijackType)
	})
}

// onRecord: the prefix has an incident that is not over.
func onRecord(prefix netip.Prefix) word {
	return word{prefix.String() + " has an open incident", func(all []incident) (string, bool) {
		return fmt.Sprintf("it has only %v", all), slices.ContainsFunc(all, func(i incident) bool { return i.Prefix == prefix.String() && i.Ended == nil })
	}}
}

func down(prefix netip.Prefix) word {
	return oneIncident(prefix, "its host is down", func(i incident) bool { return i.Finding.Verdict == "down" })
}

func reflected(prefix netip.Prefix) word {
	return oneIncident(prefix, "a suspicious route, under which a reflect-scan still reaches the owner's host", func(i incident) bool {
		return i.Confidence == "suspicious" && i.Finding.Verdict != "hijack" &&
			strings.Contains(strings.Join(i.Finding.Explanation, " "), "a reflect-scan reached the owner's host")
	})
}

func suspected(prefix netip.Prefix) word {
	return oneIncident(prefix, "a suspicious route", func(i incident) bool { return i.Confidence == "suspicious" })
}

// overAndHarmless: the delay was noticed, no probe took anything for a hijack, and every incident has ended.
func overAndHarmless() word {
	return word{"the delay alarms are over, and nothing was a hijack", func(all []incident) (string, bool) {
		if i := slices.IndexFunc(all, func(i incident) bool { return i.Ended == nil || i.Finding.Verdict == "hijack" }); i >= 0 {
			return all[i].String(), false
		}
		return "it noticed no delay", slices.ContainsFunc(all, func(i incident) bool { return slices.Contains(i.Detectors, "rtt") })
	}}
}

func someOf(got, allowed []string) bool {
	return len(got) > 0 && !slices.ContainsFunc(got, func(name string) bool { return !slices.Contains(allowed, name) })
}
