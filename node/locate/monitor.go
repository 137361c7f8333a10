package locate

import (
	"math/bits"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/fingerprint"
	"outrider/internal/ids"
	"outrider/internal/message"
)

const (
	// LearnRounds is how many rounds must give one path before it is the usual one.
	LearnRounds = 3
	// thoroughEvery is how often a quiet round takes a fingerprint and traces all reference points.
	thoroughEvery = 5
	// printEvery keeps different PoPs' fingerprints close enough in time to be compared in full.
	printEvery = 4 * time.Second
	// ttlNews is how long a moved TTL is reported while nothing else is suspected.
	ttlNews = 30 * time.Second
)

// Monitor is one PoP's watch on one host. It is not safe for concurrent use, nor for use at the same time as its siblings.
type Monitor struct {
	cfg  Config
	pop  ids.PoP
	site *site
	host
	pace
	alarm message.ProbeAlarm
	// accepting is the last round's Survey.Accept, and accepted when that was last obeyed.
	accepting bool
	accepted  time.Time
}

// host is what starts over when all is learned anew.
type host struct {
	vantage message.Vantage
	hops    hopWindows
	before  usualReading
	// answers has a bit for each of the latest quiet rounds, of which there were asked.
	answers uint16
	asked   int
	print   *fingerprint.Print
	printed time.Time
	last    message.Observation
	lastWay way
	tail    tail
	// count is of all rounds, changed of those in a row that were not as usual.
	count, changed int
	symptoms
}

// round is one round with what follows from it at once.
type round struct {
	Situation
	Findings
	way way
	// usual says that the AS path is the usual one, and blurred that more hops than usual are unknown.
	usual, blurred bool
}

// New returns a monitor that knows nothing yet.
func New(pop ids.PoP, cfg Config) *Monitor {
	return &Monitor{cfg: cfg, pop: pop, site: &site{}, pace: pace{credit: maxCredit}}
}

// Sibling returns a monitor for another host of the prefix. They share the usual path and the reference points.
func (m *Monitor) Sibling() *Monitor {
	sibling := New(m.pop, m.cfg)
	sibling.site = m.site
	return sibling
}

// Located says whether the usual path is known.
func (m *Monitor) Located() bool { return m.site.learned }

// SetConfig changes the thresholds. Windows of another size start from the usual hop count.
func (m *Monitor) SetConfig(cfg Config) {
	if cfg.Past != m.cfg.Past || cfg.Recent != m.cfg.Recent {
		m.hops = hopWindows{}
	}
	m.cfg = cfg
}

// Plan says what the next round is to probe.
func (m *Monitor) Plan(s Situation) (p Plan) {
	if s.Vantage == message.Masked {
		return p
	}
	wary := s.hinted() || m.hurry > 0 || m.changed > 0 || m.alarm.Raised || s.TTLMoved.After(m.ttlSeen)
	thorough := wary || !m.site.learned || m.count%thoroughEvery == 0
	p.Fingerprint = !s.Survey.Target.Anycast && m.wantsPrint(&s, wary)
	if s.Vantage != message.Outside {
		return p
	}
	if p.References = m.site.known(s.Survey.Target); !thorough {
		p.References = p.References[:min(len(p.References), 1)]
	}
	for _, candidate := range m.site.nextCandidates() {
		if m.mayLearn(&s) && !slices.Contains(p.References, candidate) {
			p.References = append(p.References, candidate)
		}
	}
	return p
}

// wantsPrint spares the host a TLS handshake in each round of a long suspicion.
func (m *Monitor) wantsPrint(s *Situation, wary bool) bool {
	switch {
	case m.print == nil && m.count < LearnRounds:
		return true
	case !wary:
		return m.count%thoroughEvery == 0
	}
	undecided := m.strange.on > 0 && (m.strange.on < signRounds || m.strange.off > 0)
	return undecided || m.eager > 0 || s.hinted() && !m.wasHinted || m.last.Rounds == 0 || s.Now.Sub(m.printed) >= printEvery
}

// mayLearn lets a mere hint hold up only the first baseline: the hint may be this PoP's own moved hop count, which lasts until it is learned.
func (m *Monitor) mayLearn(s *Situation) bool {
	if !m.site.learned {
		return m.site.accepted || !s.hinted()
	}
	return !s.suspected() && !m.alarm.Raised
}

// Observe takes a round. The alarm is nil unless one was raised, changed or cleared; it has no seal.
func (m *Monitor) Observe(s Situation, f Findings) (message.Observation, *message.ProbeAlarm) {
	var news *message.ProbeAlarm
	if s.Survey.Accept && !m.accepting {
		*m.site, m.host, m.accepted = site{accepted: true, found: m.site.found}, host{}, s.Now
		m.credit, news = maxCredit, m.Clear(s.Now)
	}
	m.accepting = s.Survey.Accept
	o := message.Observation{Prefix: s.Survey.Target.Prefix, Host: s.Survey.Target.Host, Vantage: s.Vantage}
	if s.Vantage == message.Masked {
		m.last, m.lastWay = message.Observation{}, way{}
		m.describeUsual(&o)
		m.spend(&s, false)
		return o, news
	}
	if m.vantage != "" && m.vantage != s.Vantage {
		m.site, m.host = &site{}, host{}
	}
	m.vantage = s.Vantage
	r := &round{Situation: s, Findings: f, way: wayOf(f.Target, o.Prefix)}
	if m.site.learned {
		r.blurred, r.way = r.way.unknown() > m.site.usual.unknown(), r.way.mended(m.site.usual)
	}
	r.usual = m.site.learned && r.way.like(m.site.usual) && (r.way.lastAS() == m.site.usual.lastAS() || m.site.usual.lastAS() == 0)
	m.measure(r, &o)
	if alarm := m.diagnose(r, &o); alarm != nil {
		news = alarm
	}
	m.spend(&s, m.stirring(r, &o))
	m.learn(r, &o)
	m.describeUsual(&o)
	m.last, m.lastWay = o, r.way
	m.count++
	return o, news
}

// usualReading falls back on the prefix's, for a host that was first named during a suspicion.
func (m *Monitor) usualReading() message.Reading {
	if m.asked == 0 {
		return m.site.reading
	}
	return m.before.Reading
}

func (m *Monitor) describeUsual(o *message.Observation) {
	if o.Baseline = m.site.learned; o.Baseline {
		o.Before, o.Found = m.usualReading(), m.site.found
		o.Route = message.Map(m.site.usual.hops, func(h Hop) netip.Addr { return h.Address })
	}
}

func (m *Monitor) measure(r *round, o *message.Observation) {
	o.Now, o.Rounds = readingOf(r.Target, r.way), 1
	if !r.Target.Reached {
		o.Silent = m.last.Silent + 1
	}
	m.site.assess(&m.cfg, r, o)
	m.site.weigh(r, o, m.meetsStranger(r))
	if m.tail.note(r); m.site.learned && o.Agreement == message.Disagrees && m.site.hidesTunnel(r, m.tail) {
		o.Rejoins = true
	}
	// One lost answer can make a path seem to die early, or to come back, so those count from their own first round.
	flipped := o.Agreement != m.last.Agreement && o.Agreement != "" && m.last.Agreement != "" ||
		o.Oddity == message.DeadEnd && m.last.Oddity != message.DeadEnd || o.Rejoins && !m.last.Rejoins
	if r.way.open == m.lastWay.open && r.way.like(m.lastWay) && !flipped {
		o.Rounds = m.last.Rounds + 1
	}
	if m.site.learned {
		if m.hops.recent == nil {
			m.hops.reset(&m.cfg, m.usualReading().Hops)
		}
		m.hops.add(&m.cfg, o.Now.Hops, r.usual && r.Target.Reached && !m.last.Moved && m.mayLearn(&r.Situation))
		o.Moved = m.hops.moved(&m.cfg)
	}
	o.TTLMoved = r.TTLMoved.After(m.accepted) && (r.suspected() || r.Now.Sub(r.TTLMoved) < ttlNews)
	if r.Print != nil && !r.Survey.Target.Anycast {
		if o.Print, m.printed = *r.Print, r.Now; m.print != nil {
			o.Changed = fingerprint.Compare(*m.print, o.Print)
		}
	} else if o.Rounds > 1 && r.Target.Reached && !r.Survey.Target.Anycast {
		o.Print, o.Changed = m.last.Print, m.last.Changed
	}
	if o.Reflection = r.Reflection; o.Reflection == "" && r.Survey.Conflict.IsValid() {
		o.Reflection = m.last.Reflection
	}
}

// meetsStranger goes by the latest fingerprint, since not every round takes one.
func (m *Monitor) meetsStranger(r *round) bool {
	if r.Print == nil || m.print == nil || r.Survey.Target.Anycast {
		return m.strange.on > 0
	}
	return fingerprint.Compare(*m.print, *r.Print).Overall() == fingerprint.Different
}

// usuallyAnswers asks for three of four quiet rounds.
func (m *Monitor) usuallyAnswers() bool {
	return m.asked > 0 && 4*bits.OnesCount16(m.answers) >= 3*min(m.asked, 16)
}

// asUsual says that a round shows nothing new about the path.
func (m *Monitor) asUsual(r *round, o *message.Observation) bool {
	if !r.Target.Reached {
		return r.usual && !m.usuallyAnswers()
	}
	return r.usual && !o.Moved && !m.site.usual.open && (m.before.Hops == 0 || o.Now.Hops == m.before.Hops)
}

func (m *Monitor) learn(r *round, o *message.Observation) {
	s, stranger := m.site, o.Changed.Overall() == fingerprint.Different
	if m.changed++; !s.learned || m.asUsual(r, o) && !stranger {
		m.changed = 0
	}
	// While nothing answers at all, the fault is near this PoP.
	cutOff := !r.Target.Reached && !o.Reference.IsValid() && (len(r.way.hops) == 0 || s.learned && len(s.found) > 0)
	if !m.mayLearn(&r.Situation) || cutOff {
		return
	}
	switch {
	case !s.learned:
		if o.Rounds == 1 || s.references == nil {
			m.adopt(r, o)
		}
		m.takeIn(r, o)
		s.learned = o.Rounds >= LearnRounds && m.asked >= LearnRounds && len(s.candidates) == 0
		s.accepted = s.accepted && !s.learned
	case m.changed == 0:
		m.takeIn(r, o)
	case m.settled(o):
		m.adopt(r, o)
		m.takeIn(r, o)
		o.Moved, m.changed = false, 0
	}
}

// settled says that a change has lasted long enough to be the usual thing: twice as long, where no reference point vouches for it.
func (m *Monitor) settled(o *message.Observation) bool {
	lasted := min(m.changed, o.Rounds)
	if m.disagreeing.on > 0 || o.Agreement == message.Disagrees {
		return false
	}
	return lasted > 2*m.cfg.Recent || lasted > m.cfg.Recent && o.Agreement == message.Agrees
}

func (m *Monitor) adopt(r *round, o *message.Observation) {
	m.site.adopt(r.way, r.Vantage)
	m.hops.reset(&m.cfg, o.Now.Hops)
	if m.before, m.answers, m.asked = (usualReading{}), 0, 0; o.Changed.Overall() == fingerprint.Different {
		m.print, m.strange, o.Changed = nil, streak{}, fingerprint.Comparison{}
	}
}

func (m *Monitor) takeIn(r *round, o *message.Observation) {
	m.site.refine(r)
	if m.before.Hops == 0 && o.Now.Hops > 0 {
		m.hops.reset(&m.cfg, o.Now.Hops)
	}
	m.before.learn(o.Now)
	m.site.reading = m.before.Reading
	// The losses before this answer count only now, so that an outage does not make its own silence usual.
	if r.Target.Reached && m.usuallyAnswers() && m.last.Silent < silentRounds {
		m.answers, m.asked = m.answers<<m.last.Silent, m.asked+m.last.Silent
	}
	if m.answers, m.asked = m.answers<<1, m.asked+1; r.Target.Reached {
		m.answers |= 1
	}
	if r.Print != nil && r.Target.Reached && (m.print == nil || detail(r.Print) >= detail(m.print)) {
		m.print = r.Print
	}
}

// detail keeps a print with lost probes from replacing a whole one.
func detail(p *fingerprint.Print) int {
	parts := len(p.Ports) + min(len(p.TCPClock), 1) + min(len(p.ICMPClock), 1) + int(min(p.EchoTTL, 1))
	if p.Key != (fingerprint.Print{}).Key {
		parts++
	}
	return parts
}
