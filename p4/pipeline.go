package p4

import (
	"crypto/sha256"
	"embed"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"

	p4info "github.com/p4lang/p4runtime/go/p4/config/v1"
	p4rt "github.com/p4lang/p4runtime/go/p4/v1"
	"google.golang.org/protobuf/encoding/prototext"
)

//go:embed pipeline
var compiled embed.FS

// pipeline is the compiled program, with the IDs that the compiler gave its parts.
type pipeline struct {
	config *p4rt.ForwardingPipelineConfig

	settings, lease, sources, destinations, tunings, restrictions, onAlarm table
	configure, renew, leaves, arrives, judge, block, limit                 action
	window, retransmits                                                    digest
	tally, limits                                                          uint32
	meterCells, flowSlots, pairSlots                                       int
}

// The keys, params and members are in the order in which resolve names them.
type (
	table struct {
		id   uint32
		size int
		keys []uint32
	}
	action struct {
		id     uint32
		params []uint32
	}
	digest struct {
		id      uint32
		members []int // positions in the struct
	}
)

var embedded = sync.OnceValues(func() (*pipeline, error) {
	text, infoErr := compiled.ReadFile("pipeline/p4info.txtpb")
	device, deviceErr := compiled.ReadFile("pipeline/bmv2.json")
	var info p4info.P4Info
	if err := errors.Join(infoErr, deviceErr, prototext.Unmarshal(text, &info)); err != nil {
		return nil, fmt.Errorf("reading the embedded P4 pipeline: %w", err)
	}
	sum := sha256.Sum256(slices.Concat(text, device))
	return resolve(&p4rt.ForwardingPipelineConfig{
		P4Info: &info, P4DeviceConfig: device,
		Cookie: &p4rt.ForwardingPipelineConfig_Cookie{Cookie: binary.BigEndian.Uint64(sum[:])},
	})
})

func resolve(config *p4rt.ForwardingPipelineConfig) (*pipeline, error) {
	info := config.GetP4Info()
	r := &resolver{info: info}
	limits := named(r, info.GetMeters(), "limits")
	p := &pipeline{
		config:       config,
		settings:     r.table("settings"),
		lease:        r.table("lease"),
		sources:      r.table("home_sources", "version", "address"),
		destinations: r.table("home_destinations", "version", "address"),
		tunings:      r.table("tunings", "home", "prefix"),
		restrictions: r.table("restrictions", "home", "remote"),
		onAlarm:      r.table("on_alarm", "home", "remote"),
		configure: r.action("configure", "epoch", "salt", "flow_sets", "pair_sets", "window", "min_samples", "spacing",
			"copy_gap", "blind_time", "max_ack_age", "max_echo_age", "grace", "idle_time", "max_hold", "stamped"),
		renew:       r.action("renew", "beat", "duration"),
		leaves:      r.action("leaves", "home"),
		arrives:     r.action("arrives", "home"),
		judge:       r.action("judge", "threshold", "surge", "cell", "epoch"),
		block:       r.action("block"),
		limit:       r.action("limit", "cell"),
		window:      r.digest("window_t", "epoch", "home", "peer", "serial", "port", "start", "end", "minimum", "samples", "alarm", "ttl"),
		retransmits: r.digest("retransmits_t", "epoch", "home", "peer", "slot", "count"),
		tally:       named(r, info.GetCounters(), "tally").GetPreamble().GetId(),
		limits:      limits.GetPreamble().GetId(),
		meterCells:  int(limits.GetSize()),
		flowSlots:   int(named(r, info.GetRegisters(), "flow_numbers").GetSize()),
		pairSlots:   int(named(r, info.GetRegisters(), "window_start").GetSize()),
	}
	if len(r.missing) > 0 {
		return nil, fmt.Errorf("the P4 pipeline lacks %q: run go generate ./p4", r.missing)
	}
	return p, nil
}

// resolver looks names up in a P4Info and notes those that it lacks.
type resolver struct {
	info    *p4info.P4Info
	missing []string
}

func named[T interface{ GetPreamble() *p4info.Preamble }](r *resolver, all []T, name string) (found T) {
	for _, one := range all {
		if one.GetPreamble().GetName() == name {
			return one
		}
	}
	r.missing = append(r.missing, name)
	return found
}

func positions[T interface{ GetName() string }](r *resolver, parent string, all []T, names []string) (found []int) {
	for _, name := range names {
		if i := slices.IndexFunc(all, func(one T) bool { return one.GetName() == name }); i >= 0 {
			found = append(found, i)
		} else {
			r.missing = append(r.missing, parent+"."+name)
		}
	}
	return found
}

func (r *resolver) table(name string, keys ...string) table {
	info := named(r, r.info.GetTables(), name)
	t := table{id: info.GetPreamble().GetId(), size: int(info.GetSize())}
	for _, i := range positions(r, name, info.GetMatchFields(), keys) {
		t.keys = append(t.keys, info.GetMatchFields()[i].GetId())
	}
	return t
}

func (r *resolver) action(name string, params ...string) action {
	info := named(r, r.info.GetActions(), name)
	a := action{id: info.GetPreamble().GetId()}
	for _, i := range positions(r, name, info.GetParams(), params) {
		a.params = append(a.params, info.GetParams()[i].GetId())
	}
	return a
}

func (r *resolver) digest(name string, members ...string) digest {
	info := named(r, r.info.GetDigests(), name)
	layout := r.info.GetTypeInfo().GetStructs()[info.GetTypeSpec().GetStruct().GetName()]
	return digest{id: info.GetPreamble().GetId(), members: positions(r, name, layout.GetMembers(), members)}
}
