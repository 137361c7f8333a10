package locate

import (
	"fmt"
	"time"

	"outrider/internal/fingerprint"
	"outrider/internal/message"
)

const (
	// A sign counts after signRounds, and is over after as many without it.
	signRounds = 2
	// loneRounds is how long paths must disagree where nothing else is amiss.
	loneRounds   = 4
	silentRounds = 3
	// blurredRounds is how long paths must agree where a silent hop might be the attacker's.
	blurredRounds = 6
)

// streak counts the rounds with a sign. One round without does not end it: a probe may have been lost.
type streak struct{ on, off int }

func (s *streak) note(sign bool, endsAfter int) {
	if sign {
		s.on, s.off = s.on+1, 0
	} else if s.off++; s.off >= endsAfter {
		s.on = 0
	}
}

type symptoms struct{ disagreeing, strange, unanswered streak }

func (m *Monitor) noteSigns(r *round, o *message.Observation) {
	if o.Agreement != "" || r.usual {
		endsAfter := signRounds
		if r.blurred && m.alarm.Raised {
			endsAfter = blurredRounds
		}
		m.disagreeing.note(m.site.learned && o.Agreement == message.Disagrees, endsAfter)
	}
	if r.Survey.Target.Anycast || r.Print != nil && r.Target.Reached {
		m.strange.note(o.Changed.Overall() == fingerprint.Different, signRounds)
	}
	if silence := o.Silent >= silentRounds && m.usuallyAnswers() && o.Reference.IsValid(); silence || r.Target.Reached {
		m.unanswered.note(silence, signRounds)
	}
}

func (m *Monitor) shows(symptom message.Symptom, r *round, o *message.Observation) bool {
	standing := m.alarm.Raised && m.alarm.Symptom == symptom
	outside := r.Vantage == message.Outside && m.site.learned
	switch symptom {
	case message.Unreflected:
		return o.Reflection == message.Diverted
	case message.Stranger:
		return outside && m.strange.on >= signRounds
	case message.Silence:
		return outside && m.unanswered.on > 0 && (standing || o.Silent > 0)
	case message.Detour:
		backed := o.Moved || o.TTLMoved || r.hinted() || o.Silent > 0 && m.usuallyAnswers() || m.strange.on > 0
		lasting := m.disagreeing.on >= loneRounds || m.disagreeing.on >= signRounds && backed
		return outside && (standing && m.disagreeing.on > 0 || lasting && o.Agreement == message.Disagrees)
	case message.ShiftedTTL:
		return r.Vantage == message.Inside && r.Survey.Incident != 0 && o.TTLMoved
	}
	return false
}

// diagnose leaves an alarm as it is while its symptom lasts.
func (m *Monitor) diagnose(r *round, o *message.Observation) *message.ProbeAlarm {
	m.noteSigns(r, o)
	if m.alarm.Raised && m.shows(m.alarm.Symptom, r, o) {
		return nil
	}
	for _, symptom := range [...]message.Symptom{message.Unreflected, message.Stranger, message.Silence, message.Detour, message.ShiftedTTL} {
		if m.shows(symptom, r, o) {
			m.alarm = message.ProbeAlarm{
				PoP: m.pop, Time: message.After(m.alarm.Time, r.Now), Raised: true, Target: r.Survey.Target, Symptom: symptom, Reason: m.reason(symptom, o),
			}
			return new(m.alarm)
		}
	}
	return m.Clear(r.Now)
}

func (m *Monitor) reason(symptom message.Symptom, o *message.Observation) string {
	switch symptom {
	case message.Unreflected:
		return fmt.Sprintf("packets from outside do not reach the %s that its own network reaches", o.Host)
	case message.Stranger:
		return fmt.Sprintf("%s answers with another fingerprint", o.Host)
	case message.Silence:
		return fmt.Sprintf("%s has stopped answering, while the router before it answers", o.Host)
	case message.ShiftedTTL:
		return "its traffic arrives by another number of hops, while other PoPs suspect a hijack"
	default:
		text := fmt.Sprintf("the path to %s parts from the path to its reference point %s", o.Host, o.Reference)
		if o.Fork != 0 {
			text += fmt.Sprintf(" after %s", o.Fork)
		}
		if before := m.usualReading().Hops; before > 0 && o.Now.Hops > 0 && before != o.Now.Hops {
			text += fmt.Sprintf(", and has %d hops instead of %d", o.Now.Hops, before)
		}
		return text
	}
}

// Alarmed says whether an alarm stands.
func (m *Monitor) Alarmed() bool { return m.alarm.Raised }

// Clear ends the alarm, and returns nil if none stood.
func (m *Monitor) Clear(now time.Time) *message.ProbeAlarm {
	if !m.alarm.Raised {
		return nil
	}
	m.alarm.Raised, m.alarm.Time = false, message.After(m.alarm.Time, now)
	return new(m.alarm)
}
