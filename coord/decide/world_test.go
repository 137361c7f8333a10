package decide

import (
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"outrider/internal/config"
	"outrider/internal/ids"
	"outrider/internal/message"
)

const (
	ms           = time.Millisecond
	usual        = 30 * ms
	detour       = 110 * ms
	surge        = 10 * ms
	holdDown     = 10 * time.Second
	federationAS = 64512
	ownerAS      = 65010
)

var (
	home       = netip.MustParsePrefix("198.18.16.0/23")
	otherHome  = netip.MustParsePrefix("198.18.32.0/24")
	r1         = netip.MustParsePrefix("198.18.101.0/24")
	r2         = netip.MustParsePrefix("198.18.102.0/24")
	r3         = netip.MustParsePrefix("198.18.103.0/24")
	federation = Federation{Operators: map[ids.PoP]ids.Operator{"a": "alpha", "b": "beta", "c": "gamma"}, Coordinators: []ids.PoP{"c"}, Quorum: 2}
	policy     = config.Policy{DormantAfter: time.Hour, HoldDown: holdDown, Lease: time.Minute, VerifyShift: 3 * time.Second, VerifyAnnounce: 20 * time.Second}
)

// world plays the PoPs against an engine, a tenth of a second at a time.
type world struct {
	t      *testing.T
	now    time.Time
	engine *Engine
	pops   map[ids.PoP]*fakePoP
	// stored is what a store would hold, and events all that followers saw.
	stored          map[WitnessID][]byte
	storedCases     map[ids.Incident][]byte
	storedInquiries map[InquiryID][]byte
	audit           []AuditEntry
	holds           map[ids.PoP]*Hold
	counters        Counters
	events          []Event
}

// fakePoP says what the network looks like from one PoP. Every round trip is usual unless set.
type fakePoP struct {
	name     ids.PoP
	prefixes []message.EnrolledPrefix
	pairs    []message.Pair
	// out is the extra delay on the way to a remote prefix; back that on the way from it to a pair's home.
	out  map[netip.Prefix]time.Duration
	back map[message.Pair]time.Duration
	// queue delays everything, and backbone is the round trip to the other PoPs.
	queue, backbone time.Duration
	// viaExtra is the extra delay of a shift by each PoP, announceExtra that under an announcement.
	viaExtra      map[ids.PoP]time.Duration
	announceExtra time.Duration
	// dropsForeign makes traffic shifted to this PoP vanish.
	blocks, dropsForeign, noProbes, idle, offline, linksDown, upstreamDown bool
	refusal                                                                string
	secure                                                                 netip.Prefix
	heard                                                                  map[ids.ASN]time.Time

	// fates is nil for a PoP that sends no traceroutes.
	fates       map[netip.Prefix]fate
	reflection  message.Reflection
	targets     []message.Target
	probeAlarms map[netip.Prefix]message.ProbeAlarm

	orders      []message.Order
	raised      map[message.Pair]message.Alarm
	routeAlarms map[message.RouteKey]message.RouteAlarm
	normal      map[message.Pair]time.Duration
	levels      map[message.Pair]fakeLevel
	relearned   map[message.Relearn]bool
	lastMeasure map[WitnessID]time.Time
}

type fakeLevel struct {
	rtt         time.Duration
	end         time.Time
	retransmits uint64
}

func newWorld(t *testing.T, mode message.Mode) *world {
	w := &world{t: t, now: time.Unix(1_800_000_000, 0), pops: map[ids.PoP]*fakePoP{}, stored: map[WitnessID][]byte{}, storedCases: map[ids.Incident][]byte{}}
	w.storedInquiries, w.holds = map[InquiryID][]byte{}, map[ids.PoP]*Hold{}
	w.engine = New(policy, federation, Changes{}, w.now)
	for i, name := range []ids.PoP{"a", "b", "c"} {
		w.pops[name] = &fakePoP{
			routeAlarms: map[message.RouteKey]message.RouteAlarm{},
			name:        name, backbone: time.Duration(i+1) * 4 * ms,
			out: map[netip.Prefix]time.Duration{}, back: map[message.Pair]time.Duration{}, viaExtra: map[ids.PoP]time.Duration{},
			heard: map[ids.ASN]time.Time{}, raised: map[message.Pair]message.Alarm{}, normal: map[message.Pair]time.Duration{},
			levels: map[message.Pair]fakeLevel{}, relearned: map[message.Relearn]bool{}, lastMeasure: map[WitnessID]time.Time{},
		}
	}
	w.pops["a"].protect(home, mode, r1, r2, r3)
	w.pops["c"].protect(otherHome, mode, r1, r2, r3)
	w.connectAll()
	w.run(time.Second)
	return w
}

func (p *fakePoP) protect(prefix netip.Prefix, mode message.Mode, remotes ...netip.Prefix) {
	p.prefixes = append(p.prefixes, message.EnrolledPrefix{Prefix: prefix, Origin: ownerAS, Mode: mode, MaxLength: 24})
	for _, remote := range remotes {
		pair := message.Pair{Home: prefix, Remote: remote}
		p.pairs, p.normal[pair] = append(p.pairs, pair), usual
	}
}

func (w *world) names() []ids.PoP { return slices.Sorted(maps.Keys(w.pops)) }

func (w *world) connectAll() {
	for _, name := range w.names() {
		w.connect(name)
	}
}

func (w *world) connect(name ids.PoP) {
	p := w.pops[name]
	p.offline = false
	w.engine.Hello(w.now, message.Enrolment{PoP: name, AS: federationAS, Time: w.now, Prefixes: slices.Clone(p.prefixes), Targets: p.targets})
	for _, alarm := range p.probeAlarms {
		w.engine.Alarm(w.now, name, alarm)
	}
	for _, pair := range p.pairs {
		if alarm, ok := p.raised[pair]; ok {
			w.engine.Alarm(w.now, name, alarm)
		}
	}
	for _, alarm := range p.routeAlarms {
		w.engine.Alarm(w.now, name, alarm)
	}
	w.engine.CaughtUp(w.now, name)
}

// restart replaces the engine with one that has only what was stored.
func (w *world) restart() {
	whole := Changes{Counters: w.counters, Witnesses: decoded[Witness](w.t, w.stored), Cases: decoded[Case](w.t, w.storedCases)}
	whole.Audit, whole.Holds = slices.Clone(w.audit), slices.Collect(maps.Values(w.holds))
	whole.Inquiries = decoded[Inquiry](w.t, w.storedInquiries)
	w.engine = New(policy, federation, whole, w.now)
	w.connectAll()
}

func decoded[Record any, ID comparable](t *testing.T, stored map[ID][]byte) (records []*Record) {
	for _, text := range stored {
		records = append(records, new(Record))
		if err := json.Unmarshal(text, records[len(records)-1]); err != nil {
			t.Fatal(err)
		}
	}
	return records
}

func encoded[Record any](t *testing.T, record Record) []byte {
	text, err := json.Marshal(record)
	if err != nil {
		t.Fatal(err)
	}
	return text
}

func (w *world) commit() {
	changes := w.engine.Changes()
	if !changes.Empty() {
		w.counters = changes.Counters
	}
	for _, witness := range changes.Witnesses {
		w.stored[witness.ID] = encoded(w.t, witness)
	}
	for _, c := range changes.Cases {
		w.storedCases[c.Incident] = encoded(w.t, c)
	}
	for _, q := range changes.Inquiries {
		w.storedInquiries[q.ID] = encoded(w.t, q)
	}
	for _, id := range changes.Removed {
		delete(w.stored, id)
	}
	for _, hold := range changes.Holds {
		w.holds[hold.PoP] = hold
	}
	w.audit = append(w.audit, changes.Audit...)
	w.events = append(w.events, changes.Events...)
	w.engine.Stored()
}

func (w *world) run(d time.Duration) {
	for end := w.now.Add(d); w.now.Before(end); {
		w.now = w.now.Add(100 * ms)
		for _, name := range w.names() {
			w.play(w.pops[name])
		}
		w.engine.Tick(w.now)
		w.commit()
	}
}

// until runs to the next event of a kind, and returns how long that took.
func (w *world) until(kind Kind, limit time.Duration) time.Duration {
	w.t.Helper()
	start, seen := w.now, w.count(kind)
	for w.count(kind) == seen {
		if w.now.Sub(start) > limit {
			w.t.Fatalf("no %s within %s:\n%s", kind, limit, w.story())
		}
		w.run(100 * ms)
	}
	return w.now.Sub(start)
}

func (w *world) count(kind Kind) int {
	return len(slices.DeleteFunc(slices.Clone(w.events), func(e Event) bool { return e.Kind != kind }))
}

func (w *world) story() (story string) {
	for _, e := range w.events {
		story += e.Time.Format("04:05.0 ") + string(e.PoP) + " " + string(e.Kind) + ": " + e.Text + "\n"
	}
	return story
}

func (w *world) play(p *fakePoP) {
	var report message.Report
	assignment := w.engine.Assignments()[p.name]
	for _, pair := range p.pairs {
		w.sample(p, pair)
	}
	if p.offline {
		return
	}
	p.orders = nil
	for _, order := range assignment.Orders {
		report.Outcomes = append(report.Outcomes, message.Outcome{Order: order.Number, Refusal: p.refusal})
		if p.refusal == "" {
			p.orders = append(p.orders, order)
		}
	}
	for _, r := range assignment.Relearn {
		rtt, answered := w.roundTrip(p, r.Pair)
		if answered && !p.relearned[r] && !p.raised[r.Pair].Time.After(r.AlarmTime) {
			p.relearned[r], p.normal[r.Pair] = true, rtt
		}
	}
	for _, watch := range assignment.Watches {
		if w.now.Sub(p.lastMeasure[watch.ID]) >= watch.Interval {
			p.lastMeasure[watch.ID] = w.now
			report.Measurements = append(report.Measurements, w.measure(p, watch))
		}
	}
	if p.fates != nil {
		report.Observations = w.survey(p, assignment.Surveys)
	}
	report.Health = &message.Health{Sessions: []message.Session{{Kind: "upstream", Established: !p.upstreamDown}}}
	for _, name := range w.names() {
		other := w.pops[name]
		report.Health.Links = append(report.Health.Links, message.Link{To: name, Up: !p.linksDown && !other.linksDown, RTT: max(p.backbone, other.backbone)})
	}
	w.engine.Report(w.now, p.name, report)
}

func (w *world) roundTrip(p *fakePoP, pair message.Pair) (rtt time.Duration, answered bool) {
	out, back := p.out[pair.Remote], p.back[pair]
	for _, order := range p.orders {
		if s := order.Shift; s != nil && s.Remote == pair.Remote && slices.Contains(s.Homes, pair.Home) {
			via := w.pops[s.Via]
			if via.dropsForeign || via.linksDown {
				return 0, false
			}
			out = via.out[pair.Remote] + p.viaExtra[s.Via]
		} else if a := order.Announce; a != nil && a.Home == pair.Home {
			back = p.announceExtra
		}
	}
	return usual + out + back + p.queue, true
}

func (w *world) sample(p *fakePoP, pair message.Pair) {
	level := p.levels[pair]
	rtt, answered := w.roundTrip(p, pair)
	switch {
	case p.idle:
		return
	case !answered:
		level.retransmits++
		p.levels[pair] = level
		return
	}
	p.levels[pair] = fakeLevel{rtt, w.now, level.retransmits}
	alarm, raised := p.raised[pair]
	threshold := p.normal[pair] + surge
	switch {
	case !raised && rtt > threshold:
		alarm = message.Alarm{
			PoP: p.name, Time: w.now, Raised: true, Pair: pair, Peer: netip.AddrPortFrom(pair.Remote.Addr().Next(), 443),
			Before: p.normal[pair], After: rtt, Threshold: threshold, Surge: surge,
		}
		p.raised[pair] = alarm
	case raised && rtt <= threshold:
		alarm.Raised, alarm.Time, alarm.After = false, w.now, rtt
		delete(p.raised, pair)
	default:
		return
	}
	if !p.offline {
		w.engine.Alarm(w.now, p.name, alarm)
	}
}

func (w *world) measure(p *fakePoP, watch message.Watch) message.Measurement {
	about := watch.Alarm.Pair
	m := message.Measurement{Watch: watch.ID, Secure: p.secure == about.Remote, Restricted: p.blocks}
	if !p.noProbes {
		m.Probe = usual + p.out[about.Remote] + p.queue
	}
	for _, pair := range watch.Pairs {
		level := p.levels[pair]
		m.Levels = append(m.Levels, message.Level{Pair: pair, RTT: level.rtt, Age: w.now.Sub(level.end), Span: 100 * ms, Retransmits: level.retransmits})
	}
	for _, pair := range p.pairs {
		_, raised := p.raised[pair]
		for census, counts := range map[*message.Census]bool{&m.All: true, &m.Home: pair.Home == about.Home} {
			if counts {
				census.Active++
			}
			if counts && raised {
				census.Surged++
			}
		}
		if watch.References && !p.noProbes && pair.Remote != about.Remote && len(m.References) < 3 {
			m.References = append(m.References, message.Reference{Remote: pair.Remote, Baseline: usual, Probe: usual + p.out[pair.Remote] + p.queue})
		}
	}
	for origin, since := range p.heard {
		if !p.upstreamDown && about.Home == home {
			m.Routes = append(m.Routes, message.HeardRoute{Prefix: home, Path: []ids.ASN{64602, origin}, Age: w.now.Sub(since)})
		}
	}
	return m
}

func (w *world) interceptOutbound(at ids.PoP, remote netip.Prefix) {
	w.pops[at].out[remote] = detour - usual
}

func (w *world) interceptInbound(remotes ...netip.Prefix) {
	for _, remote := range remotes {
		w.pops["a"].back[message.Pair{Home: home, Remote: remote}] = detour - usual
	}
}

// calm ends every attack.
func (w *world) calm() {
	for _, p := range w.pops {
		clear(p.out)
		clear(p.back)
		clear(p.heard)
	}
}

func (w *world) orders(at ids.PoP) []message.Order { return w.engine.Assignments()[at].Orders }

func (w *world) wantShift(at, via ids.PoP, remote netip.Prefix) message.Order {
	w.t.Helper()
	orders := w.orders(at)
	if len(orders) != 1 || orders[0].Shift == nil || orders[0].Shift.Via != via || orders[0].Shift.Remote != remote {
		w.t.Fatalf("want one shift of %s at %s by %s, have %v:\n%s", remote, at, via, message.Map(orders, message.Order.Cure), w.story())
	}
	return orders[0]
}

func (w *world) wantCount(kind Kind, want int) {
	w.t.Helper()
	if got := w.count(kind); got != want {
		w.t.Fatalf("%d events of kind %s, want %d:\n%s", got, kind, want, w.story())
	}
}

// wantOnly returns the one incident there is.
func (w *world) wantOnly(state State, verdict Verdict) Incident {
	w.t.Helper()
	incidents := w.engine.Incidents()
	if len(incidents) != 1 || incidents[0].State != state || incidents[0].Verdict != verdict {
		w.t.Fatalf("want one %s %s incident, have %v:\n%s", state, verdict,
			message.Map(incidents, func(i Incident) string { return string(i.State) + " " + string(i.Verdict) }), w.story())
	}
	return incidents[0]
}

func anyone(ids.PoP) bool { return true }
