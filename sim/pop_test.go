package sim

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/node/alone"
	"outrider/node/orderbook"
	"outrider/node/rtt"
	"outrider/node/sentry"
	"outrider/sbas"
)

const pushPullEvery = 15 * time.Second

// pop is one site, and the node that runs there.
type pop struct {
	w        *world
	name     ids.PoP
	operator ids.Operator
	// block is its grant and its ROA. It enrols the first two /22s, and only routes the third.
	block     netip.Prefix
	origin    ids.ASN
	maxLength int
	prefixes  []message.EnrolledPrefix
	pairs     []message.Pair
	distance  time.Duration

	skew                 time.Duration
	cutOff, backboneDown bool
	lies                 lies

	// These are on its disk.
	profiles                 []rtt.Level
	savedBook, savedHandover []byte
	routeAlarms              [6]message.RouteAlarm

	process
}

// process is what a crash loses.
type process struct {
	up           bool
	sentry       *sentry.Sentry
	book         *orderbook.Book
	savedVersion uint64
	pilot        *alone.Pilot
	diary        alone.Diary
	// board has the newest of each alarm that gossip brought.
	board       []message.AnyAlarm
	paths       []path
	retransmits map[message.Pair]uint64

	stream *stream
	// heard is when the stream opened or last spoke, in true time; assigned the last assignment, by the PoP's clock.
	heard    time.Duration
	assigned time.Time
	watches  []message.Watch
	surveys  []message.Survey
	measured map[message.WatchID]time.Duration

	inForce  []cure
	shifts   []sbas.Shift
	outcomes []message.Outcome
}

func newPoP(w *world, i int) *pop {
	p := &pop{
		w: w, name: ids.PoP(rune('a' + i)), operator: ids.Operator(fmt.Sprint("operator-", i)), origin: ids.ASN(65001 + i),
		block: netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 18, byte(16 * i), 0}), 20), maxLength: pick(w, 23, 24),
		distance: time.Millisecond + w.upTo(12*time.Millisecond), skew: w.skew(),
	}
	if i == 1 && w.chance(0.3) {
		p.operator = w.pops[0].operator
	}
	modes := []message.Mode{message.Observe, message.Manual, message.Auto, message.Auto, message.Auto, message.Auto, message.Auto, message.Auto}
	for n, mode := range []message.Mode{pick(w, modes...), pick(w, modes[:3]...)} {
		p.prefixes = append(p.prefixes, message.EnrolledPrefix{Prefix: p.quarter(n), Origin: p.origin, Mode: mode, MaxLength: p.maxLength})
	}
	for _, remote := range remotes {
		p.pairs = append(p.pairs, message.Pair{Home: p.home(), Remote: remote})
	}
	p.pairs = append(p.pairs, message.Pair{Home: p.quarter(1), Remote: remotes[0]})
	w.log(p.name, "is %s's, enrols %v, and has a clock that is off by %s", p.operator, p.prefixes, p.skew)
	return p
}

func (p *pop) quarter(n int) netip.Prefix {
	address := p.block.Addr().As4()
	address[2] += byte(4 * n)
	return netip.PrefixFrom(netip.AddrFrom4(address), 22)
}

func (p *pop) home() netip.Prefix { return p.prefixes[0].Prefix }

func (p *pop) hijackable() netip.Prefix { return netip.PrefixFrom(p.block.Addr(), 23) }

func (p *pop) now() time.Time { return epoch.Add(p.w.elapsed + p.skew) }

func (p *pop) start() {
	if p.up {
		return
	}
	now, cfg := p.now(), rtt.DefaultConfig()
	cfg.Home, cfg.Profile = []netip.Prefix{p.quarter(0), p.quarter(1)}, 2*time.Second
	p.process = process{
		up: true, sentry: sentry.New(p.name, cfg, key(p.name)), book: orderbook.New(), pilot: alone.New(p.name, now), assigned: now,
		paths: make([]path, len(p.w.probed)), retransmits: map[message.Pair]uint64{}, measured: map[message.WatchID]time.Duration{},
	}
	p.sentry.Restore(now, p.profiles)
	if p.savedBook != nil {
		p.book = must(orderbook.Restore(now, p.w, p.savedBook))
	}
	if p.savedHandover != nil {
		must(p, alone.Restore(now, p.w, p.savedHandover, p.pilot, &p.diary))
		p.w.log(p.name, "starts again")
	}
	for _, alarm := range p.raised() {
		p.publish(alarm)
	}
}

func (p *pop) crash() {
	if !p.up {
		return
	}
	p.w.log(p.name, "crashes")
	p.hangUp()
	p.profiles, p.savedHandover = p.sentry.Profiles(), must(alone.Encode(p.pilot.Acts(), p.diary.Missed()))
	p.process = process{}
	p.w.ledger.forgetPace(p)
}

func (p *pop) step() {
	now := p.now()
	p.detect(now)
	p.readFeeds(now)
	p.trace(now)
	p.enforce(now)
	p.attend(now)
	if p.w.elapsed%pushPullEvery == 0 {
		other := pick(p.w, p.w.pops...)
		for _, alarm := range other.board {
			p.w.gossip(other, p, alarm)
		}
	}
}

func (p *pop) detect(now time.Time) {
	for i, pair := range p.pairs {
		least, answered := p.w.roundTrip(p, pair)
		if !answered {
			p.retransmits[pair] += 2
			continue
		}
		end := now.Add(-time.Duration(i) * time.Millisecond)
		if alarm, changed := p.sentry.Observe(rtt.Window{
			Pair: rtt.Pair(pair), Start: end.Add(-step / 2), End: end, Min: least + p.w.upTo(time.Millisecond), Samples: 10, Peer: peerIn(pair.Remote),
		}); changed {
			p.publish(alarm)
		}
	}
}

func peerIn(remote netip.Prefix) netip.AddrPort { return netip.AddrPortFrom(remote.Addr().Next(), 443) }

func (p *pop) raised() []message.AnyAlarm {
	alarms := message.Map(p.sentry.Raised(), func(a message.Alarm) message.AnyAlarm { return a })
	for _, alarm := range p.routeAlarms {
		if alarm.PoP != "" && alarm.Ending == "" {
			alarms = append(alarms, alarm)
		}
	}
	for _, known := range p.paths {
		if known.alarm.Raised {
			alarms = append(alarms, known.alarm)
		}
	}
	return append(alarms, p.lies.alarms...)
}

func (p *pop) publish(alarm message.AnyAlarm) {
	p.w.log(p.name, "%s", alarm)
	if alarm.Head().Raised {
		p.w.alarms = append(p.w.alarms, alarm)
	}
	p.diary.Note(p.now(), alarm)
	if p.stream != nil {
		p.stream.tellAlarm(alarm)
	}
	for _, other := range p.w.pops {
		if other != p {
			p.w.gossip(p, other, alarm)
		}
	}
}

func (p *pop) hear(alarm message.AnyAlarm) {
	if !p.up {
		return
	}
	head := alarm.Head()
	if head.Key.PoP == p.name {
		if old, ok := alarm.(message.Alarm); ok && p != p.w.liar {
			if cleared, stale := p.sentry.Disown(p.now(), old); stale {
				p.publish(cleared)
			}
		} else if old, ok := alarm.(message.ProbeAlarm); ok && p != p.w.liar {
			p.disownProbe(old)
		}
		return
	}
	switch i := slices.IndexFunc(p.board, func(a message.AnyAlarm) bool { return a.Head().Key == head.Key }); {
	case i < 0:
		p.board = append(p.board, alarm)
	case head.Time.After(p.board[i].Head().Time):
		p.board[i] = alarm
	default:
		return
	}
	if p.stream != nil {
		p.stream.tellAlarm(alarm)
	}
}

func (p *pop) links() []message.Link {
	links := make([]message.Link, 0, len(p.w.pops))
	for _, other := range p.w.pops {
		if other != p {
			links = append(links, p.w.link(p, other))
		}
	}
	return links
}

// measure is one round of a watch.
func (p *pop) measure(now time.Time, watch message.Watch) message.Measurement {
	w, about := p.w, watch.Alarm.Pair
	m := p.sentry.Measure(now, watch)
	for i := range m.Levels {
		m.Levels[i].Retransmits = p.retransmits[m.Levels[i].Pair]
	}
	if !w.chance(w.weather.loss / 2) {
		m.Probe = w.probe(p, about.Remote)
	}
	_, references := p.sentry.Targets(now, watch, func(remote netip.Prefix) bool {
		return slices.ContainsFunc(p.shifts, func(s sbas.Shift) bool { return s.Remote == remote })
	})
	for _, target := range references {
		remote := rtt.RemotePrefix(target.Peer.Addr())
		m.References = append(m.References, message.Reference{Remote: remote, Baseline: target.Baseline, Probe: w.probe(p, remote)})
	}
	if a := w.sees(p, inbound, about.Home); a != nil {
		m.Routes = []message.HeardRoute{{Prefix: a.prefix, Path: []ids.ASN{64601, attackerAS}, Age: w.elapsed - a.began}}
	}
	return p.lies.bend(watch, m)
}
