package message

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"outrider/api"
	"outrider/internal/ids"
)

// AnyAlarm is an Alarm, a RouteAlarm or a ProbeAlarm.
type AnyAlarm interface {
	Head() Head
	fmt.Stringer
}

// Head is what those who only pass an alarm on need of it.
type Head struct {
	Key    AlarmKey
	Time   time.Time
	Raised bool
	Seal   Seal
}

// AlarmKey names what an alarm is about. A later alarm replaces an earlier one with its key.
type AlarmKey struct {
	PoP ids.PoP
	// Pair is set for an Alarm, Route for a RouteAlarm, Host for a ProbeAlarm.
	Pair  Pair
	Route RouteKey
	Host  netip.Addr
}

// SignedForm returns an alarm as its PoP signed it.
func SignedForm[A AnyAlarm](a A) *api.Signed { return a.Head().Seal.Proto() }

const maxSmallAlarm = 4 << 10

// OpenAlarm checks that the PoP named in an alarm signed it, and decodes it.
func OpenAlarm(v Verifier, signed *api.Signed) (AnyAlarm, error) {
	var wire api.Alarm
	if err := openFromPoP(v, signed, &wire); err != nil {
		return nil, fmt.Errorf("alarm: %w", err)
	}
	// Every PoP is sent these with each assignment, so padding must not multiply.
	if size := len(signed.GetPayload()); wire.GetRoute() == nil && size > maxSmallAlarm {
		return nil, fmt.Errorf("alarm: it has %d bytes, and the limit for its kind is %d", size, maxSmallAlarm)
	}
	var d decoder
	head := Head{Key: AlarmKey{PoP: ids.PoP(wire.GetPop())}, Time: d.time(wire.GetTime()), Raised: wire.GetRaised(), Seal: sealOf(signed)}
	var alarm AnyAlarm
	switch detector := wire.GetDetector().(type) {
	case *api.Alarm_Rtt:
		alarm = d.rttAlarm(head, detector.Rtt)
	case *api.Alarm_Route:
		alarm = d.routeAlarm(head, detector.Route)
	case *api.Alarm_Probe:
		alarm = d.probeAlarm(head, detector.Probe)
	default:
		d.fail(errors.New("unknown detector"))
	}
	return alarm, d.result("alarm")
}

// After returns now, unless the clock was set back: others go by the time to tell which alarm is newer.
func After(previous, now time.Time) time.Time {
	if now = now.Round(0); now.After(previous) {
		return now
	}
	return previous.Add(time.Nanosecond)
}
