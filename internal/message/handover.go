package message

import (
	"errors"
	"fmt"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"outrider/api"
	"outrider/internal/ids"
)

// The most that one handover holds.
const (
	MaxLocalShifts = 64
	MaxActs        = 256
)

// Handover is what a PoP did while it had no coordinator.
type Handover struct {
	// Shifts still stand.
	Shifts []LocalShift `json:"shifts,omitempty"`
	Acts   []Act        `json:"acts,omitempty"`
}

// LocalShift moves a PoP's traffic for the remote prefix of its own alarm, with no order.
type LocalShift struct {
	Alarm Alarm   `json:"alarm"`
	Via   ids.PoP `json:"via"`
}

// Act is one thing for the audit log.
type Act struct {
	Time time.Time `json:"time"`
	// User is set where a person did it.
	User string `json:"user,omitempty"`
	What string `json:"what"`
	Why  string `json:"why,omitempty"`
}

// Proto returns the wire form.
func (h Handover) Proto() *api.Handover {
	return &api.Handover{
		Shifts: Map(h.Shifts, func(s LocalShift) *api.LocalShift {
			return &api.LocalShift{Alarm: SignedForm(s.Alarm), Via: string(s.Via)}
		}),
		Acts: Map(h.Acts, func(a Act) *api.Act {
			return &api.Act{Time: timestamppb.New(a.Time), User: Clip(a.User), What: Clip(a.What), Why: Clip(a.Why)}
		}),
	}
}

// OpenHandover checks the alarms' signatures, and decodes a handover.
func OpenHandover(v Verifier, wire *api.Handover) (Handover, error) {
	if len(wire.GetShifts()) > MaxLocalShifts || len(wire.GetActs()) > MaxActs {
		return Handover{}, fmt.Errorf("handover: it holds more than %d shifts or %d acts", MaxLocalShifts, MaxActs)
	}
	var d decoder
	h := Handover{
		Shifts: Map(wire.GetShifts(), func(s *api.LocalShift) LocalShift {
			opened, err := OpenAlarm(v, s.GetAlarm())
			d.fail(err)
			alarm, isRTT := opened.(Alarm)
			if !isRTT {
				d.fail(errors.New("a shift is not about a round trip"))
			}
			return LocalShift{Alarm: alarm, Via: ids.PoP(s.GetVia())}
		}),
		Acts: Map(wire.GetActs(), func(a *api.Act) Act {
			return Act{Time: d.time(a.GetTime()), User: Clip(a.GetUser()), What: Clip(a.GetWhat()), Why: Clip(a.GetWhy())}
		}),
	}
	return h, d.result("handover")
}
