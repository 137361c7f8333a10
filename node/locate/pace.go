package locate

import (
	"time"

	"outrider/internal/fingerprint"
	"outrider/internal/message"
)

const (
	// Fast is the time between rounds while something is new, and the least that a survey can ask for.
	Fast = 500 * time.Millisecond
	// wary is the longest time between rounds while a suspicion stands, unless a survey says otherwise.
	wary = 5 * time.Second
	// A monitor's own hints buy fast rounds on credit, which slow rounds earn. So a restless path costs at most three times a calm one.
	maxCredit, creditPerRound = 60, 2
)

type pace struct {
	// hurry is how many fast rounds are to follow, and eager how many of them take a fingerprint.
	hurry, eager, credit int
	wasHinted            bool
	ttlSeen              time.Time
}

// stirring says that a round shows something that the one before did not.
func (m *Monitor) stirring(r *round, o *message.Observation) bool {
	if !m.site.learned {
		return false
	}
	stranger := o.Changed.Overall() == fingerprint.Different
	return (stranger || !m.asUsual(r, o)) && (m.changed == 0 || o.Rounds == 1)
}

func (m *Monitor) spend(s *Situation, stirred bool) {
	if m.hurried(s) {
		m.credit = max(m.credit-1, 0)
	} else {
		m.credit = min(m.credit+creditPerRound, maxCredit)
	}
	m.hurry, m.eager = max(m.hurry-1, 0), max(m.eager-1, 0)
	burst := max(m.cfg.Recent, loneRounds) + 1
	switch {
	case s.hinted() && !m.wasHinted:
		m.hurry, m.eager, m.credit = burst, 1, max(m.credit, burst)
	case stirred || s.TTLMoved.After(m.ttlSeen):
		m.hurry, m.eager = burst, 1
	case m.changed == 0 && m.last.Rounds > signRounds && !s.hinted():
		m.hurry = 0 // it was a lost probe
	}
	if m.wasHinted = s.hinted(); s.TTLMoved.After(m.ttlSeen) {
		m.ttlSeen = s.TTLMoved
	}
}

func (m *Monitor) hurried(s *Situation) bool {
	learning := m.mayLearn(s) && (!m.site.learned || m.asked < LearnRounds)
	return m.credit > 0 && s.Vantage != message.Masked && (m.hurry > 0 || learning || s.TTLMoved.After(m.ttlSeen))
}

// Wait returns how long after the start of the last round the next is due, given the interval for quiet times.
func (m *Monitor) Wait(s Situation, interval time.Duration) time.Duration {
	switch {
	case s.hinted() && !m.wasHinted || s.Survey.Accept && !m.accepting:
		return 0
	case m.hurried(&s):
		return Fast
	case s.Survey.Interval > 0:
		return max(min(s.Survey.Interval, interval), Fast)
	case s.suspected() || m.alarm.Raised:
		return max(min(wary, interval), Fast)
	}
	return max(interval, Fast)
}

// Urgent says whether the next round is about a suspicion, and should not queue behind routine ones.
func (m *Monitor) Urgent(s Situation) bool { return s.hinted() || m.hurry > 0 || m.alarm.Raised }

// Skip takes the place of Observe for a round whose probes could not be sent, so that it is not retried at once.
func (m *Monitor) Skip(s Situation) { m.spend(&s, false) }
