package ebpf

import (
	"bytes"
	"crypto/rand"
	_ "embed"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"outrider/node/rtt"
)

//go:generate ./generate.sh
//go:embed rtt.o
var object []byte

// ErrPrivileges marks an error that more capabilities would cure.
var ErrPrivileges = errors.New("the eBPF engine needs root, or the capabilities CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN")

// readers are the programs that do the work, in the order of enum reader in bpf/rtt.c.
var readers = []string{"read_ether", "read_ip"}

// settings mirrors the struct in bpf/base.h. Times are microseconds.
type settings struct {
	HashKeys                       [10]uint64
	Window                         uint64
	MinSamples, FlowSets, PairSets uint32
	Spacing, CopyGap, BlindTime    uint32
	MaxEchoAge, MaxAckAge          uint32
	Grace, IdleTime                uint32
}

func newSettings(cfg rtt.Config) (settings, error) {
	micros := func(d time.Duration) uint32 { return uint32(min(d, rtt.IdleTime).Microseconds()) }
	s := settings{
		Window:     uint64(cfg.Window.Microseconds()),
		MinSamples: uint32(cfg.MinSamples),
		FlowSets:   uint32(max(cfg.MaxFlows/ways, 1)),
		PairSets:   uint32(max(cfg.MaxPrefixes/ways, 1)),
		Spacing:    micros(cfg.Spacing()),
		CopyGap:    micros(rtt.CopyGap),
		BlindTime:  micros(rtt.BlindTime),
		MaxEchoAge: micros(rtt.MaxEchoAge),
		MaxAckAge:  micros(rtt.MaxAckAge),
		Grace:      micros(rtt.Grace),
		IdleTime:   micros(rtt.IdleTime),
	}
	err := binary.Read(rand.Reader, binary.NativeEndian, &s.HashKeys)
	return s, err
}

func loadSpec() (*ebpf.CollectionSpec, error) {
	return ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
}

// Open loads the program and its tables. It sees no packet until Attach.
func Open(cfg rtt.Config) (*Engine, error) {
	spec, err := loadSpec()
	if err != nil {
		return nil, err
	}
	return open(cfg, spec)
}

func open(cfg rtt.Config, spec *ebpf.CollectionSpec) (*Engine, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	s, err := newSettings(cfg)
	if err != nil {
		return nil, err
	}
	if err := spec.Variables["settings"].Set(s); err != nil {
		return nil, err
	}
	e := &Engine{
		settings: s, wallTime: wallTime,
		attached: make(map[string]attachment), restricted: make(map[pairKey]rtt.Restriction),
	}
	spec.Maps["rules"].MaxEntries = MaxRestrictions
	spec.Maps["buckets"].MaxEntries = MaxRestrictions
	spec.Maps["flows"].MaxEntries = s.FlowSets
	spec.Maps["pairs"].MaxEntries = s.PairSets
	spec.Maps["homes"].MaxEntries = maxHomes
	for slot, name := range readers {
		if spec.Programs[name] != nil {
			spec.Maps["readers"].Contents = append(spec.Maps["readers"].Contents, ebpf.MapKV{Key: uint32(slot), Value: name})
		}
	}

	if e.loaded, err = ebpf.NewCollection(spec); err != nil {
		return nil, explain("loading the eBPF program", err)
	}
	if e.records, err = ringbuf.NewReader(e.loaded.Maps["records"]); err != nil {
		e.loaded.Close()
		return nil, fmt.Errorf("opening the eBPF ring buffer: %w", err)
	}
	e.homes.Store(new(rtt.Homes))
	if err := e.SetHome(cfg.Home); err != nil {
		return nil, errors.Join(err, e.Close())
	}
	return e, nil
}

func explain(doing string, err error) error {
	// The verifier refuses with EACCES both a faulty program and one that needs CAP_PERFMON.
	if errors.Is(err, unix.EPERM) || !holds(unix.CAP_SYS_ADMIN) && (!holds(unix.CAP_BPF) || !holds(unix.CAP_PERFMON)) {
		return fmt.Errorf("%s: %w", doing, ErrPrivileges)
	}
	if errors.Is(err, ebpf.ErrNotSupported) {
		return fmt.Errorf("%s, which needs Linux 5.15 or later: %w", doing, err)
	}
	return fmt.Errorf("%s: %w", doing, err)
}

func holds(capability uint) bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err == nil && sets[capability/32].Effective&(1<<(capability%32)) != 0
}
