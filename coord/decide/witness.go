package decide

import (
	"net/netip"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
)

// Verdict is the cause that the evidence points to.
type Verdict string

// The verdicts.
const (
	Suspected Verdict = "suspected"
	Outbound  Verdict = "outbound"
	Inbound   Verdict = "inbound"
	Benign    Verdict = "benign"
)

// WitnessID numbers witnesses from 1.
type WitnessID = message.WatchID

// Witness is one PoP's part in an incident. PoPs differ in the paths that they
// see, so each part is judged, cured and released on its own.
//
// Its exported fields are stored; the JSON names are part of the store's format.
type Witness struct {
	ID       WitnessID    `json:"id"`
	Incident ids.Incident `json:"incident"`
	PoP      ids.PoP      `json:"pop"`
	Verdict  Verdict      `json:"verdict"`
	Reason   string       `json:"reason"`
	// Surges are in the order in which they joined. There is always one.
	Surges []Surge   `json:"surges"`
	Opened time.Time `json:"opened"`
	Closed time.Time `json:"closed,omitzero"`
	// Dormant marks a witness given up because its traffic stopped.
	Dormant bool `json:"dormant,omitempty"`
	// Relearning holds from when the delay is accepted as normal until the PoP clears its alarms.
	Relearning bool    `json:"relearning,omitempty"`
	ApprovedBy ids.PoP `json:"approved_by,omitempty"`
	// Mitigation is the cure in force, or the one just released.
	Mitigation *Mitigation `json:"mitigation,omitempty"`
	Failures   Failures    `json:"failures,omitzero"`
	// Returns counts how often the attack came back after a release.
	Returns  int      `json:"returns,omitempty"`
	Rivals   []Rival  `json:"rivals,omitempty"`
	Timeline Timeline `json:"timeline"`

	live live
}

// Surge is the history of one pair's alarm.
type Surge struct {
	// Alarm is the latest that was raised.
	Alarm   message.Alarm `json:"alarm"`
	Started time.Time     `json:"started"`
	Cleared bool          `json:"cleared,omitempty"`
	// Presumed is when a cure that had cleared the alarm was undone. The surge
	// then counts as raised until the PoP measures otherwise, since a PoP that has
	// restarted meanwhile will not raise it again.
	Presumed time.Time `json:"presumed,omitzero"`
}

// Mitigation is an order and what has come of it.
type Mitigation struct {
	Order    message.Order `json:"order"`
	Issued   time.Time     `json:"issued"`
	Applied  time.Time     `json:"applied,omitzero"`
	Verified bool          `json:"verified,omitempty"`
	Released time.Time     `json:"released,omitzero"`
	Goals    []Goal        `json:"goals,omitempty"`
	// Detour is the slow probe that a shift was ordered on, if any.
	Detour time.Duration `json:"detour,omitempty"`
	// Undone says that a script's ending has been recorded.
	Undone bool `json:"undone,omitempty"`
}

// Goal is the round trip to which a pair must come back.
type Goal struct {
	Pair  message.Pair  `json:"pair"`
	Bound time.Duration `json:"bound"`
	Met   bool          `json:"met,omitempty"`
}

// Failures are the cures that did not work, and are not tried again before Retry.
type Failures struct {
	Vias     []ids.PoP `json:"vias,omitempty"`
	Announce bool      `json:"announce,omitempty"`
	Count    int       `json:"count"`
	Retry    time.Time `json:"retry"`
}

// Rival is a route for a home prefix that may be the attacker's.
type Rival struct {
	HeardBy ids.PoP      `json:"heard_by"`
	Prefix  netip.Prefix `json:"prefix"`
	// Tail is the origin end of the path, which stays the same while the rest converges.
	Tail []ids.ASN `json:"tail"`
	// WithAlarm says that it appeared at about the time of the alarm.
	WithAlarm bool `json:"with_alarm,omitempty"`
}

// live is what a restarted coordinator measures again instead of storing.
type live struct {
	// covered is when another owner's announcement last stood in for this witness's.
	covered time.Time
	// asked is when the PoPs began to measure it closely.
	asked    time.Time
	measured map[ids.PoP]measurement
	// recovered is when each other PoP's probe last turned from slow to clean.
	recovered map[ids.PoP]time.Time
	// previous is the round before the latest at the witness's own PoP.
	previous measurement
	// finding is the latest reading of the evidence; rounds in a row have agreed with it since agreed.
	finding finding
	rounds  int
	agreed  time.Time
	// traffic is when the PoP last saw a window of the pairs.
	traffic time.Time
	// idleToo says that the change which is being learned is one of all the PoP's paths.
	idleToo bool
	// told is the last note, which is not repeated.
	told        string
	supervision supervision
}

type measurement struct {
	message.Measurement
	at time.Time
}

func (w *Witness) open() bool { return w.Closed.IsZero() }

func (w *Witness) mitigating() bool { return w.Mitigation.inForce() }

func (m *Mitigation) inForce() bool { return m != nil && m.Released.IsZero() }

func (w *Witness) alarmed() bool {
	return slices.ContainsFunc(w.Surges, func(s Surge) bool { return !s.Cleared })
}

// lead is the alarm whose path is probed: the one behind the order, or the earliest still raised.
func (w *Witness) lead() message.Alarm {
	if w.mitigating() {
		return w.Mitigation.Order.Evidence[0]
	}
	return w.Surges[max(0, slices.IndexFunc(w.Surges, func(s Surge) bool { return !s.Cleared }))].Alarm
}

func (w *Witness) surge(pair message.Pair) *Surge {
	if i := slices.IndexFunc(w.Surges, func(s Surge) bool { return s.Alarm.Pair == pair }); i >= 0 {
		return &w.Surges[i]
	}
	return nil
}

// raised returns up to limit raised alarms, the earliest first.
func (w *Witness) raised(limit int) []message.Alarm {
	var alarms []message.Alarm
	for _, s := range w.Surges {
		if !s.Cleared && len(alarms) < limit {
			alarms = append(alarms, s.Alarm)
		}
	}
	return alarms
}

// victim is the prefix that the verdict is about.
func (w *Witness) victim() netip.Prefix {
	if w.Verdict == Inbound {
		return w.lead().Pair.Home
	}
	return w.lead().Pair.Remote
}

func (m measurement) level(pair message.Pair) (message.Level, bool) {
	if i := slices.IndexFunc(m.Levels, func(l message.Level) bool { return l.Pair == pair }); i >= 0 {
		return m.Levels[i], true
	}
	return message.Level{}, false
}

// ended and began place a window on the coordinator's clock.
func (m measurement) ended(l message.Level) time.Time { return m.at.Add(-l.Age) }
func (m measurement) began(l message.Level) time.Time { return m.at.Add(-l.Age - l.Span) }
