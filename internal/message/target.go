package message

import (
	"fmt"
	"math"
	"net/netip"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"outrider/api"
	"outrider/internal/ids"
)

// The most that a target lists, and how many surveys a PoP takes at once.
const (
	MaxPorts      = 8
	MaxReferences = 8
	MaxSurveys    = 1024
)

// Target is a host that stands for a prefix.
type Target struct {
	Prefix netip.Prefix `json:"prefix"`
	Host   netip.Addr   `json:"host"`
	// Ports are TCP ports whose state is part of its fingerprint.
	Ports      []uint16 `json:"ports,omitempty"`
	TLSPort    uint16   `json:"tls_port,omitempty"`
	ServerName string   `json:"server_name,omitempty"`
	// Anycast says that several hosts have the address, so fingerprints say nothing.
	Anycast bool `json:"anycast,omitempty"`
	// References lie just outside the prefix, one for each access router.
	References []netip.Addr `json:"references,omitempty"`
}

func (t Target) proto() *api.Target {
	return &api.Target{
		Prefix: t.Prefix.String(), Host: t.Host.String(), Ports: Map(t.Ports, func(port uint16) uint32 { return uint32(port) }),
		TlsPort: uint32(t.TLSPort), ServerName: wireText(t.ServerName), Anycast: t.Anycast, References: Map(t.References, netip.Addr.String),
	}
}

func (d *decoder) port(wire uint32) uint16 {
	if wire > math.MaxUint16 {
		d.fail(fmt.Errorf("%d is not a port", wire))
	}
	return uint16(wire)
}

func (d *decoder) target(wire *api.Target) Target {
	t := Target{
		Prefix: d.prefix(wire.GetPrefix()), Host: d.addr(wire.GetHost()), Ports: Map(wire.GetPorts(), d.port),
		TLSPort: d.port(wire.GetTlsPort()), ServerName: wire.GetServerName(), Anycast: wire.GetAnycast(), References: Map(wire.GetReferences(), d.addr),
	}
	if !t.Prefix.Contains(t.Host) {
		d.fail(fmt.Errorf("host %s is outside %s", t.Host, t.Prefix))
	}
	if len(t.Ports) > MaxPorts || len(t.References) > MaxReferences {
		d.fail(fmt.Errorf("a target has at most %d ports and %d reference points", MaxPorts, MaxReferences))
	}
	return t
}

// Survey asks a PoP to keep probing a target and to report each round.
type Survey struct {
	Target Target
	// Suspected says that some detector has its doubts, so that paths and fingerprints are compared in each round.
	Suspected bool
	// Interval is the time between rounds; zero leaves it to the PoP.
	Interval time.Duration
	// Incident is zero unless an alarm stands.
	Incident ids.Incident
	// Conflict is a more-specific around the host that the route checks object to.
	Conflict netip.Prefix
	// Grounds is an alarm about the prefix, where that is in no protected prefix.
	Grounds AnyAlarm
	// Accept has the PoP take what it sees now as usual, and clear its alarm.
	Accept bool
}

func (s Survey) proto() *api.Survey {
	wire := &api.Survey{
		Target: s.Target.proto(), Suspected: s.Suspected, Interval: durationpb.New(s.Interval),
		Incident: uint64(s.Incident), Conflict: PrefixText(s.Conflict), Accept: s.Accept,
	}
	if s.Grounds != nil {
		wire.Grounds = SignedForm(s.Grounds)
	}
	return wire
}

func openSurvey(v Verifier, wire *api.Survey) (Survey, error) {
	var d decoder
	s := Survey{
		Target: d.target(wire.GetTarget()), Suspected: wire.GetSuspected(), Interval: d.duration(wire.GetInterval()),
		Incident: ids.Incident(wire.GetIncident()), Conflict: d.optionalPrefix(wire.GetConflict()), Accept: wire.GetAccept(),
	}
	if wire.GetGrounds() != nil {
		var err error
		s.Grounds, err = OpenAlarm(v, wire.GetGrounds())
		d.fail(err)
	}
	return s, d.result("survey")
}

// Symptom is what a PoP's probes find wrong.
type Symptom string

// The symptoms.
const (
	// Detour is a path that has parted from its reference point's.
	Detour Symptom = "detour"
	// Silence is a host that stopped answering while its reference point did not.
	Silence Symptom = "silence"
	// Stranger is a host that answers with another fingerprint.
	Stranger Symptom = "stranger"
	// ShiftedTTL is traffic for a home prefix that comes by another number of hops, while others suspect a hijack.
	ShiftedTTL Symptom = "ttl"
	// Unreflected is a reflect-scan that reached another host than ours.
	Unreflected Symptom = "reflection"
)

// ProbeAlarm says that one PoP's probes find the way to a target wrong.
type ProbeAlarm struct {
	PoP     ids.PoP   `json:"pop"`
	Time    time.Time `json:"time"`
	Raised  bool      `json:"raised"`
	Target  Target    `json:"target"`
	Symptom Symptom   `json:"symptom"`
	// Reason says it in a sentence, without its full stop.
	Reason string `json:"reason"`
	Seal   Seal   `json:"seal,omitzero"`
}

// Head implements AnyAlarm.
func (a ProbeAlarm) Head() Head {
	return Head{Key: AlarmKey{PoP: a.PoP, Host: a.Target.Host}, Time: a.Time, Raised: a.Raised, Seal: a.Seal}
}

func (a ProbeAlarm) String() string {
	if !a.Raised {
		return fmt.Sprintf("the probe alarm on %s is cleared", a.Target.Prefix)
	}
	return fmt.Sprintf("probes to %s: %s", a.Target.Prefix, a.Reason)
}

// Signed returns the alarm with its seal.
func (a ProbeAlarm) Signed(s Signer) ProbeAlarm {
	a.Seal = seal(s, &api.Alarm{
		Pop: string(a.PoP), Time: timestamppb.New(a.Time), Raised: a.Raised,
		Detector: &api.Alarm_Probe{Probe: &api.ProbeAlarm{Target: a.Target.proto(), Symptom: string(a.Symptom), Reason: wireText(a.Reason)}},
	})
	return a
}

func (d *decoder) probeAlarm(head Head, wire *api.ProbeAlarm) ProbeAlarm {
	return ProbeAlarm{
		PoP: head.Key.PoP, Time: head.Time, Raised: head.Raised, Seal: head.Seal,
		Target: d.target(wire.GetTarget()), Symptom: Symptom(wireText(wire.GetSymptom())), Reason: wireText(wire.GetReason()),
	}
}
