package sim

import (
	"bytes"
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"time"

	"outrider/internal/config"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rpki"
)

const (
	step         = 500 * time.Millisecond
	holdDown     = 6 * time.Second
	lease        = 40 * time.Second
	announceGap  = 5 * time.Second
	quorum       = 2
	federationAS = 64512
	// maxSkew keeps any two clocks within half a lease, as the product asks.
	maxSkew = 8 * time.Second
)

var epoch = time.Unix(1_800_000_000, 0).UTC()

// world is one run. All chance comes from its rng, and nothing in it follows a map's order.
type world struct {
	rng     *rand.Rand
	without safeguard
	elapsed time.Duration
	policy  config.Policy
	roster  identity.Roster
	vrps    *rpki.Set
	revoked bool
	// probed are the prefixes that every PoP traces; none in some runs.
	probed []netip.Prefix

	pops []*pop
	// liar, leader and thief may be nil.
	liar    *pop
	leader  *leader
	deposed []*leader
	thief   *thief
	term    ids.Term
	store   store

	attacks []*attack
	// released are the prefixes whose route incident a person has released.
	released map[netip.Prefix]bool
	// alarms are all raised ones that were ever signed with their PoP's key.
	alarms  []message.AnyAlarm
	weather weather
	timers  []timer

	ledger ledger
	trace  []string
	// seen counts what happened, to show that the runs are not idle.
	seen   map[string]int
	breach *breach
}

func newWorld(seed uint64, without safeguard) *world {
	w := &world{rng: rand.New(rand.NewPCG(seed, 0)), without: without, released: map[netip.Prefix]bool{}, seen: map[string]int{}, ledger: newLedger()}
	w.policy = config.Policy{
		HoldDown: holdDown, Lease: lease, VerifyShift: 3 * time.Second, VerifyAnnounce: 8 * time.Second,
		DormantAfter: time.Hour, AnnounceInterval: announceGap, MaxMitigations: 1 + w.rng.IntN(4),
	}
	var vrps []rpki.VRP
	for i := range 3 + w.rng.IntN(4) {
		p := newPoP(w, i)
		w.pops = append(w.pops, p)
		w.roster.Members = append(w.roster.Members, identity.Member{Subject: identity.Subject{Name: p.name, Operator: p.operator, PoP: true}})
		vrps = append(vrps, rpki.VRP{Prefix: p.block, MaxLength: uint8(p.maxLength), AS: p.origin})
	}
	for _, name := range []ids.PoP{honestKey, stolenKey} {
		w.roster.Members = append(w.roster.Members, identity.Member{Subject: identity.Subject{Name: name, Operator: "hub", Coordinator: true}})
	}
	w.vrps = rpki.NewSet(vrps)
	if w.chance(0.35) {
		w.probed = append(message.Map(w.pops, (*pop).home), remotes...)
	}
	if w.chance(0.4) {
		w.liar = w.pops[len(w.pops)-1]
	}
	for _, p := range w.pops {
		p.start()
	}
	w.elect()
	return w
}

// advance lets one step pass.
func (w *world) advance() {
	w.elapsed += step
	w.fireTimers()
	if w.leader != nil {
		w.leader.step()
	}
	for _, l := range w.deposed {
		l.assign()
	}
	if w.thief != nil {
		w.thief.step()
	}
	w.fireTimers()
	for _, p := range w.pops {
		if p.up {
			p.step()
			w.checkPoP(p)
		}
	}
}

type timer struct {
	due  time.Duration
	fire func()
}

func (w *world) after(d time.Duration, fire func()) {
	w.timers = append(w.timers, timer{w.elapsed + d, fire})
}

func (w *world) fireTimers() {
	waiting := 0
	// The list grows as they fire.
	for i := 0; i != len(w.timers); i++ {
		if t := w.timers[i]; t.due <= w.elapsed {
			t.fire()
		} else {
			w.timers[waiting] = t
			waiting++
		}
	}
	w.timers = w.timers[:waiting]
}

func (w *world) chance(p float64) bool { return p > 0 && w.rng.Float64() < p }

func (w *world) upTo(d time.Duration) time.Duration {
	return time.Duration(w.rng.Int64N(d.Milliseconds()+1)) * time.Millisecond
}

func (w *world) skew() time.Duration { return w.upTo(2*maxSkew) - maxSkew }

func pick[T any](w *world, from ...T) T { return from[w.rng.IntN(len(from))] }

func (w *world) pop(name ids.PoP) *pop {
	return w.pops[slices.IndexFunc(w.pops, func(p *pop) bool { return p.name == name })]
}

// owner returns the PoP that was granted a prefix, or nil.
func (w *world) owner(prefix netip.Prefix) *pop {
	for _, p := range w.pops {
		if message.Covers(p.block, prefix) {
			return p
		}
	}
	return nil
}

func (w *world) log(who ids.PoP, format string, args ...any) {
	w.trace = append(w.trace, fmt.Sprintf("%7.1f %-7s ", w.elapsed.Seconds(), who)+fmt.Sprintf(format, args...))
}

func (w *world) story() string { return strings.Join(w.trace, "\n") }

// must is for what cannot fail while the product reads what it writes.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// The coordinators' keys.
const honestKey, stolenKey = "leader", "thief"

// key signs with a checksum in place of Ed25519, which would take most of the time.
type key ids.PoP

func (k key) Sign(content []byte) (certificate, signature []byte) {
	sum := fnv.New64a()
	sum.Write([]byte(k))
	sum.Write(content)
	return []byte(k), sum.Sum(nil)
}

// forgery signs in a member's name without its key.
type forgery ids.PoP

func (f forgery) Sign(content []byte) (certificate, signature []byte) {
	_, signature = key(stolenKey).Sign(content)
	return []byte(f), signature
}

func (w *world) isRevoked(certificate []byte) bool {
	return w.revoked && string(certificate) == stolenKey
}

// Verify implements message.Verifier.
func (w *world) Verify(content, certificate, signature []byte) (identity.Subject, error) {
	if w.isRevoked(certificate) {
		return identity.Subject{}, identity.ErrRevoked
	}
	if _, want := key(certificate).Sign(content); !bytes.Equal(signature, want) && w.without != signatures {
		return identity.Subject{}, fmt.Errorf("the signature is not %s's", certificate)
	}
	member, _ := w.roster.Member(ids.PoP(certificate))
	return member.Subject, nil
}
