package p4

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"net/netip"
	"time"

	p4rt "github.com/p4lang/p4runtime/go/p4/v1"

	"outrider/node/rtt"
)

const (
	ways = 6 // slots in a set, as in program/types.p4

	// longestTime is what the switch's 48 bits of microseconds can hold.
	longestTime = (1<<48 - 1) * time.Microsecond

	// A meter saves up for burstTime, but at least minBurst bytes: it never passes a frame that is larger than its burst.
	burstTime = 100 * time.Millisecond
	minBurst  = 2048
)

// canonical drops leading zeros, as P4Runtime asks.
func canonical(value []byte) []byte {
	if value = bytes.TrimLeft(value, "\x00"); len(value) == 0 {
		return []byte{0}
	}
	return value
}

func number(n uint64) []byte { return canonical(binary.BigEndian.AppendUint64(nil, n)) }

func micros(d time.Duration) uint64 { return uint64(min(max(d, 0), longestTime).Microseconds()) }

// wide returns the program's address_t, in which an IPv4 address comes first.
func wide(addr netip.Addr) []byte {
	value := make([]byte, 16)
	copy(value, addr.AsSlice())
	return value
}

func exact(field uint32, value []byte) *p4rt.FieldMatch {
	return &p4rt.FieldMatch{FieldId: field, FieldMatchType: &p4rt.FieldMatch_Exact_{Exact: &p4rt.FieldMatch_Exact{Value: canonical(value)}}}
}

func (a action) with(values ...uint64) *p4rt.TableAction {
	call := &p4rt.Action{ActionId: a.id}
	for i, value := range values {
		call.Params = append(call.Params, &p4rt.Action_Param{ParamId: a.params[i], Value: number(value)})
	}
	return &p4rt.TableAction{Type: &p4rt.TableAction_Action{Action: call}}
}

func (t table) entry(do *p4rt.TableAction, match ...*p4rt.FieldMatch) *p4rt.Entity {
	entry := &p4rt.TableEntry{TableId: t.id, Match: match, Action: do, IsDefaultAction: len(match) == 0}
	return &p4rt.Entity{Entity: &p4rt.Entity_TableEntry{TableEntry: entry}}
}

// prefixEntry is for the tables whose keys are a number and an address.
func (t table) prefixEntry(first uint64, prefix netip.Prefix, do *p4rt.TableAction) *p4rt.Entity {
	match := []*p4rt.FieldMatch{exact(t.keys[0], number(first))}
	if prefix.Bits() > 0 { // P4Runtime wants a match on everything left out
		lpm := &p4rt.FieldMatch_LPM{Value: canonical(wide(prefix.Masked().Addr())), PrefixLen: int32(prefix.Bits())}
		match = append(match, &p4rt.FieldMatch{FieldId: t.keys[1], FieldMatchType: &p4rt.FieldMatch_Lpm{Lpm: lpm}})
	}
	return t.entry(do, match...)
}

// fixedEntities are those that last as long as the Engine.
func (p *pipeline) fixedEntities(homes *rtt.Homes) []*p4rt.Entity {
	var all []*p4rt.Entity
	for _, d := range []digest{p.window, p.retransmits} {
		all = append(all, &p4rt.Entity{Entity: &p4rt.Entity_DigestEntry{DigestEntry: &p4rt.DigestEntry{
			DigestId: d.id,
			// Each leaves at once: BMv2 stretches any time to gather them to 100 ms or more.
			Config: &p4rt.DigestEntry_Config{MaxTimeoutNs: 0, MaxListSize: 1, AckTimeoutNs: int64(time.Second)},
		}}})
	}
	for home, i := range homes.All() {
		version := uint64(6)
		if home.Addr().Is4() {
			version = 4
		}
		all = append(all,
			p.sources.prefixEntry(version, home, p.leaves.with(uint64(i))),
			p.destinations.prefixEntry(version, home, p.arrives.with(uint64(i))))
	}
	return all
}

// settingsEntry wipes the switch's flows and windows, if the epoch is new to it.
func (e *Engine) settingsEntry(epoch uint32) *p4rt.Entity {
	p, cfg := e.pipeline, e.cfg
	sets := func(wanted, slots int) uint64 { return uint64((min(wanted, slots) + ways - 1) / ways) }
	var stamped uint64
	if !e.epoch.IsZero() {
		stamped = 1
	}
	return p.settings.entry(p.configure.with(
		uint64(epoch), rand.Uint64(), sets(cfg.MaxFlows, p.flowSlots), sets(cfg.MaxPrefixes, p.pairSlots),
		micros(cfg.Window), uint64(cfg.MinSamples), micros(cfg.Spacing()), micros(rtt.CopyGap), micros(rtt.BlindTime),
		micros(rtt.MaxAckAge), micros(rtt.MaxEchoAge), micros(rtt.Grace), micros(rtt.IdleTime), micros(maxHold), stamped))
}

// leaseEntry changes often enough to keep the restrictions in force.
func (p *pipeline) leaseEntry(now time.Time) *p4rt.Entity {
	beat := uint32(now.UnixNano() / int64(leaseTime/6))
	return p.lease.entry(p.renew.with(uint64(beat), micros(leaseTime)))
}

func (p *pipeline) tuningEntry(t *tuned) *p4rt.Entity {
	const prefixBytes = rtt.RemoteBits6 / 8
	return p.tunings.entry(p.judge.with(micros(t.threshold), micros(t.surge), uint64(t.cell), uint64(t.epoch)),
		exact(p.tunings.keys[0], number(uint64(t.home))), exact(p.tunings.keys[1], wide(t.remote.Addr())[:prefixBytes]))
}

// restrictionEntities uses the meter's cell only if r has a rate.
func (p *pipeline) restrictionEntities(t table, home int, r rtt.Restriction, cell int) []*p4rt.Entity {
	var all []*p4rt.Entity
	do := p.block.with()
	if r.Rate > 0 {
		do = p.limit.with(uint64(cell))
		rate := max(int64(r.Rate/8), 1)
		burst := min(max(rate/int64(time.Second/burstTime), minBurst), math.MaxInt32)
		all = append(all, &p4rt.Entity{Entity: &p4rt.Entity_MeterEntry{MeterEntry: &p4rt.MeterEntry{
			MeterId: p.limits, Index: &p4rt.Index{Index: int64(cell)},
			Config: &p4rt.MeterConfig{Cir: rate, Cburst: burst, Pir: rate, Pburst: burst},
		}}})
	}
	if len(r.Only) == 0 {
		return append(all, t.prefixEntry(uint64(home), r.Pair.Remote, do))
	}
	for _, only := range r.Only {
		if only.Bits() < r.Pair.Remote.Bits() {
			only = r.Pair.Remote
		}
		all = append(all, t.prefixEntry(uint64(home), only, do))
	}
	return all
}
