package locate

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"outrider/internal/fingerprint"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/testenv"
	"outrider/internal/topology"
)

var (
	victim = message.Target{Prefix: netip.MustParsePrefix("198.18.0.0/24"), Host: netip.MustParseAddr("198.18.0.10")}
	epoch  = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
)

// A path is written as routers: a1 is router 1 of AS a, * is silent, ?1 is in no AS, ! is the host, and !m the host where AS m announces it.
const usualPath = "a1 a2 t1 t2 p1 p2 !"

func as(letter byte) ids.ASN { return 64512*ids.ASN(min(letter, 1)) + ids.ASN(letter) }

func router(name string) netip.Addr { return netip.AddrFrom4([4]byte{198, 19, name[0], name[1]}) }

func traceOf(to netip.Addr, path string) Trace {
	t := Trace{To: to}
	for name := range strings.FieldsSeq(path) {
		switch name[0] {
		case '*':
			t.Hops = append(t.Hops, Hop{})
		case '!':
			t.Hops = append(t.Hops, Hop{to, as((name + "v")[1])})
		case '?':
			t.Hops = append(t.Hops, Hop{Address: router(name)})
		default:
			t.Hops = append(t.Hops, Hop{router(name), as(name[0])})
		}
	}
	if t.Reached = len(t.Hops) > 0 && t.Hops[len(t.Hops)-1].Address == to; t.Reached {
		t.RTT = time.Duration(len(t.Hops)) * time.Millisecond
		t.RouterRTT = t.RTT - time.Millisecond
	}
	return t
}

// rig is one PoP's monitor and the Internet as it sees it.
type rig struct {
	*testing.T
	*Monitor
	Situation
	path string
	// routers has the path to each one that answers.
	routers    map[netip.Addr]string
	answer     *fingerprint.Print
	reflection message.Reflection
	delay      time.Duration
	graph      *topology.Graph
	prints     int
	seen       message.Observation
	alarms     []message.ProbeAlarm
}

func newRig(t *testing.T, path string) *rig {
	r := &rig{T: t, Monitor: New("a", DefaultConfig()), path: path, routers: map[netip.Addr]string{}}
	r.Situation = Situation{Now: epoch, Survey: message.Survey{Target: victim}, Vantage: message.Outside}
	r.route(path)
	return r
}

func learned(t *testing.T, path string) *rig {
	r := newRig(t, path)
	r.run(LearnRounds)
	testenv.Equal(t, r.Located(), true)
	return r
}

// route makes all routers of a path answer by it.
func (r *rig) route(path string) {
	names := strings.Fields(path)
	for i, name := range names {
		if len(name) == 2 && name[0] != '!' {
			r.routers[router(name)] = strings.Join(names[:i+1], " ")
		}
	}
}

func (r *rig) run(rounds int) {
	for range rounds {
		r.Now = r.Now.Add(r.wait())
		plan, f := r.Plan(r.Situation), Findings{Target: traceOf(r.Survey.Target.Host, r.path), Reflection: r.reflection, Relationships: r.graph}
		f.Target.RTT += r.delay
		for _, to := range plan.References {
			f.References = append(f.References, traceOf(to, r.routers[to]))
		}
		if plan.Fingerprint {
			f.Print = r.answer
			r.prints++
		}
		var alarm *message.ProbeAlarm
		if r.seen, alarm = r.Observe(r.Situation, f); alarm != nil {
			r.alarms = append(r.alarms, *alarm)
		}
	}
}

func (r *rig) wait() time.Duration { return r.Wait(r.Situation, time.Minute) }

// wantAlarms checks all so far; a clearing is the empty symptom.
func (r *rig) wantAlarms(want ...message.Symptom) {
	r.Helper()
	testenv.Equal(r.T, message.Map(r.alarms, func(a message.ProbeAlarm) message.Symptom {
		return map[bool]message.Symptom{true: a.Symptom}[a.Raised]
	}), want)
}
