package decide

import (
	"hash/fnv"
	"maps"
	"net/netip"
	"slices"
	"time"

	"outrider/coord/fusion"
	"outrider/internal/ids"
	"outrider/internal/message"
)

const (
	// A suspected host is probed this often at first, and whenever the verdict changes; then less.
	fastSurvey, fastSurveyFor, slowestSurvey = 500 * time.Millisecond, 30 * time.Second, 30 * time.Second
	// maxPosts is how many of one PoP's targets the others monitor.
	maxPosts = 256
	// electionWait is how long the choice of monitors waits for a PoP's path.
	electionWait = 5 * time.Minute
)

// post is the standing watch on one host of a protected prefix.
type post struct {
	target message.Target
	owners []ids.PoP
	// electorate is the online PoPs as of called. Until monitors are chosen from them, all probe.
	electorate, monitors []ids.PoP
	called               time.Time
	// routes and found are the PoPs' usual paths, and the reference points on them.
	routes map[ids.PoP][]netip.Addr
	found  map[ids.PoP][]netip.Addr
	// hinted is when a hop count or a TTL last moved.
	hinted time.Time
}

type observed struct {
	message.Observation
	at time.Time
}

// setPosts follows the enrolments' targets.
func (e *Engine) setPosts() {
	posts := map[netip.Addr]*post{}
	for _, name := range slices.Sorted(maps.Keys(e.pops)) {
		enrolment := e.pops[name].enrolment
		for i, target := range enrolment.Targets {
			if _, owned := enrolment.Find(target.Prefix); !owned || !e.entitled(name, target.Prefix) || posts[target.Host] != nil || i >= maxPosts {
				continue
			}
			p := e.posts[target.Host]
			if p == nil {
				p = &post{routes: map[ids.PoP][]netip.Addr{}, found: map[ids.PoP][]netip.Addr{}}
			}
			p.target, p.owners, posts[target.Host] = target, e.enrolled(target.Prefix), p
		}
	}
	e.posts = posts
	for _, q := range e.inquiries.sorted() {
		if p := posts[q.Target.Host]; p != nil && !q.Protected {
			e.protect(q, p)
		}
	}
}

// protect mends an inquiry that began before the prefix's owner had said hello.
func (e *Engine) protect(q *Inquiry, p *post) {
	for _, r := range q.Remedies {
		if r.inForce() {
			e.endRemedy(q, r, KindRelease, "it is a PoP's home prefix")
		}
	}
	delete(e.inquiries.open, q.subject())
	q.Target, q.Protected, q.Remedies = p.target, true, nil
	other := e.inquiries.open[q.subject()]
	if other != nil {
		other.Alarms = slices.Concat(other.Alarms, slices.DeleteFunc(q.raised(), func(a message.ProbeAlarm) bool { return other.alarmOf(a.PoP) != nil }))
		q.Alarms = nil
		e.closeInquiry(q)
		q = other
	}
	if e.inquiries.open[q.subject()] = q; len(q.Alarms) > 0 {
		e.enter(q, p.owners[0], KindNote, "%s is a home prefix of %s", q.Target.Prefix, p.owners[0])
	}
}

// enrolled returns the PoPs that have exactly this home prefix.
func (e *Engine) enrolled(prefix netip.Prefix) []ids.PoP {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(e.pops)), func(name ids.PoP) bool {
		_, owns := e.pops[name].enrolment.Find(prefix)
		return !owns || !e.entitled(name, prefix)
	})
}

func (e *Engine) postsIn(prefix netip.Prefix) (posts []*post) {
	for host, p := range e.posts {
		if prefix.Contains(host) {
			posts = append(posts, p)
		}
	}
	slices.SortFunc(posts, func(a, b *post) int { return a.target.Host.Compare(b.target.Host) })
	return posts
}

// elect chooses each post's monitors, anew whenever a PoP comes or goes.
func (e *Engine) elect() {
	if len(e.posts) == 0 {
		return
	}
	// A PoP that only reconnects is no change of membership.
	members := slices.DeleteFunc(slices.Sorted(maps.Keys(e.pops)), func(name ids.PoP) bool { return e.now.Sub(e.pops[name].heard) >= silence })
	for host, p := range e.posts {
		if !slices.Equal(p.electorate, members) {
			p.electorate, p.monitors, p.called = members, nil, e.now
		}
		if p.monitors != nil {
			continue
		}
		var candidates []fusion.Candidate
		awaited := false
		for _, name := range members {
			if route, known := p.routes[name]; !known {
				awaited = true
			} else if len(route) > 0 {
				candidates = append(candidates, fusion.Candidate{PoP: name, Operator: e.federation.Operators[name], Route: route})
			}
		}
		if len(candidates) > 0 && (!awaited || e.now.Sub(p.called) >= electionWait) {
			seed := fnv.New64a()
			_, _ = seed.Write(host.AsSlice()) // never fails
			p.monitors = fusion.Monitors(candidates, e.policy.Monitors, seed.Sum64())
		}
	}
}

func (e *Engine) takeObservation(from ids.PoP, o message.Observation) {
	p, q := e.posts[o.Host], e.inquiries.open[o.Prefix]
	if o = e.credible(from, o, p); p != nil {
		if o.Vantage != message.Outside {
			p.routes[from] = nil
		} else if o.Baseline {
			p.routes[from], p.found[from] = o.Route, o.Found
		}
		if o.Moved || o.TTLMoved {
			p.hinted = e.now
		}
	}
	if own := e.inquiries.open[message.HostPrefix(o.Host)]; own != nil {
		q = own
	}
	if q == nil || q.Target.Host != o.Host {
		return
	}
	if o.Vantage == message.Outside && q.Protected && e.attracting(q.Target.Prefix) {
		o = message.Observation{Prefix: o.Prefix, Host: o.Host, Vantage: message.Masked}
	}
	if !q.conflict.IsValid() {
		o.Reflection = "" // the route that it was about is gone
	}
	if q.views == nil {
		q.views = map[ids.PoP]observed{}
	}
	// It settles no verdict, but tells the owner that the more-specific is its own network's.
	if o.Reflection == message.Reached && q.views[from].Reflection != o.Reflection {
		e.enter(q, from, KindNote, "a reflect-scan finds that traffic for %s reaches the owner's own host", o.Host)
	}
	q.views[from] = observed{o, e.now}
	e.stepInquiry(q)
}

// attracting says that the federation's own announcement leads probes astray, also those of a PoP that takes no part in it.
func (e *Engine) attracting(home netip.Prefix) bool {
	return e.now.Sub(e.motions[announcing(home)].changed) < e.policy.AnnounceGap() ||
		slices.ContainsFunc(e.orders(), func(o message.Order) bool {
			return o.Announce != nil && !o.Announce.OwnerOnly && o.Announce.Target == home
		})
}

// view returns a PoP's latest observation, unless the next one is overdue.
func (e *Engine) view(q *Inquiry, from ids.PoP) *message.Observation {
	// The pace may have just quickened, so go by the slower one.
	if v, ok := q.views[from]; ok && e.online(from) && e.now.Sub(v.at) <= e.slowPace()+2*probeWait {
		return &v.Observation
	}
	return nil
}

func (e *Engine) slowPace() time.Duration {
	return min(max(e.policy.HoldDown/10, fastSurvey), slowestSurvey)
}

// surveys returns what each PoP is to probe: the inquiries, then the posts that it owns or monitors.
func (e *Engine) surveys() map[ids.PoP][]message.Survey {
	surveys := map[ids.PoP][]message.Survey{}
	ask := func(name ids.PoP, survey message.Survey) {
		if len(surveys[name]) < message.MaxSurveys {
			surveys[name] = append(surveys[name], survey)
		}
	}
	shared := map[ids.PoP]int{}
	for _, q := range e.inquiries.sorted() {
		survey, forAll := e.surveyOf(q), q.grounds != nil || len(q.orders()) > 0
		for _, a := range q.Alarms {
			shared[a.PoP]++
			forAll = forAll || shared[a.PoP] <= maxShared
		}
		for name := range e.pops {
			if survey.Accept = q.accepts(name); forAll || q.alarmOf(name) != nil {
				ask(name, survey)
			}
		}
	}
	for _, host := range slices.SortedFunc(maps.Keys(e.posts), netip.Addr.Compare) {
		p := e.posts[host]
		if e.inquiries.open[message.HostPrefix(host)] != nil {
			continue
		}
		survey := message.Survey{Target: withReferences(p.target, p.found)}
		if e.now.Sub(p.hinted) < fastSurveyFor {
			survey.Interval = fastSurvey
		}
		for name := range e.pops {
			if p.monitors == nil || slices.Contains(p.monitors, name) || slices.Contains(p.owners, name) {
				ask(name, survey)
			}
		}
	}
	return surveys
}

func (e *Engine) surveyOf(q *Inquiry) message.Survey {
	survey := message.Survey{Suspected: true, Interval: e.slowPace(), Conflict: q.conflict}
	if e.now.Sub(q.changed) < fastSurveyFor {
		survey.Interval = fastSurvey
	}
	found, raised := map[ids.PoP][]netip.Addr{}, q.raised()
	if p := e.posts[q.Target.Host]; p != nil && q.Protected {
		maps.Copy(found, p.found)
	}
	for name, v := range q.views {
		if v.Baseline {
			found[name] = v.Found
		}
	}
	survey.Target = withReferences(q.Target, found)
	if len(raised) > 0 || q.confirmedHijack() {
		survey.Incident = q.Incident
	}
	if !q.Protected {
		survey.Grounds = q.grounds
		if i := slices.IndexFunc(raised, func(a message.ProbeAlarm) bool { return a.Target.Host == q.Target.Host }); i >= 0 {
			survey.Grounds = raised[i]
		} else if q.grounds == nil && len(q.Alarms) > 0 {
			survey.Grounds = slices.Concat(raised, q.Alarms)[0]
		}
	}
	return survey
}

// withReferences lets each PoP know the access routers that the others reach the prefix by.
func withReferences(target message.Target, found map[ids.PoP][]netip.Addr) message.Target {
	target.References = slices.Clone(target.References)
	for _, name := range slices.Sorted(maps.Keys(found)) {
		for _, reference := range found[name] {
			if len(target.References) < message.MaxReferences && !slices.Contains(target.References, reference) {
				target.References = append(target.References, reference)
			}
		}
	}
	return target
}

// excuse marks the alarms whose cause has been harmless for the hold-down. The mark outlasts
// the verdict, which fades as the first PoPs act on it.
func (e *Engine) excuse(q *Inquiry) {
	if !harmless(q.latest) || q.grounds != nil || e.now.Sub(q.changed) < e.policy.HoldDown {
		return
	}
	q.excused = message.Map(q.raised(), func(a message.ProbeAlarm) excused { return excused{a.PoP, a.Time} })
}

type excused struct {
	pop   ids.PoP
	alarm time.Time
}

// accepts says whether a PoP is to take what it sees as usual: its alarm is excused, or its operator said so.
func (q *Inquiry) accepts(name ids.PoP) bool {
	a := q.alarmOf(name)
	return a != nil && a.Raised && (slices.Contains(q.excused, excused{name, a.Time}) ||
		slices.ContainsFunc(q.Remedies, func(r *Remedy) bool { return r.Declined && (q.Protected || r.PoP == name) }))
}
