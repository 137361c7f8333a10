package kernel

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/gaissmai/bart"
	"github.com/vishvananda/netlink"
)

// TableEgress holds the Internet destinations that home traffic reaches through other PoPs.
const TableEgress = 7003

// Exit is where the egress table sends a prefix: ExitHere, or a backbone device counted from 1.
type Exit int16

const (
	// ExitHere ends the search in the egress table, so that the Internet table decides.
	ExitHere Exit = 0
	// NoExit is no entry.
	NoExit Exit = -1
)

// Egress keeps the egress table. Like Internet, it works apart from Sync.
type Egress struct {
	families []Family
	devices  []string
	log      *slog.Logger
	wake     chan struct{}

	mu       sync.Mutex
	written  bart.Table[Exit]
	counts   []int // of written, by exit
	pending  map[netip.Prefix]Exit
	writing  map[netip.Prefix]Exit // what flush took from pending
	suspect  map[netip.Prefix]struct{}
	links    []int // the devices' indexes, by exit
	auditDue bool
}

// NewEgress returns an empty table that leads to the given devices.
func NewEgress(families []Family, devices []string, log *slog.Logger) *Egress {
	return &Egress{
		families: families, devices: devices, log: log, wake: make(chan struct{}, 1), counts: make([]int, len(devices)+1),
		pending: map[netip.Prefix]Exit{}, suspect: map[netip.Prefix]struct{}{},
	}
}

// Set asks for entries to change. They are written in an order that sends no packet a third way.
func (t *Egress) Set(entries map[netip.Prefix]Exit) {
	t.request(func() {
		for prefix, exit := range entries {
			// An entry that goes before it was written leaves no work, so churn cannot outgrow the writer.
			if _, busy := t.writing[prefix]; !busy && exit == t.exit(prefix) {
				delete(t.pending, prefix)
			} else {
				t.pending[prefix] = exit
			}
		}
	})
}

// Changed takes any change in the kernel, and repairs what it may have broken.
func (t *Egress) Changed(change Change) {
	t.request(func() {
		if change.Table == TableEgress {
			t.suspect[change.To] = struct{}{}
		}
		t.auditDue = t.auditDue || change.Lost || change.Link != 0 && slices.Contains(t.links, change.Link)
	})
}

func (t *Egress) request(note func()) {
	t.mu.Lock()
	note()
	t.mu.Unlock()
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// Lookup returns where the table sends an address now.
func (t *Egress) Lookup(address netip.Addr) Exit {
	t.mu.Lock()
	defer t.mu.Unlock()
	exit, _ := t.written.Lookup(address)
	return exit
}

// Count returns how many entries lead to an exit now.
func (t *Egress) Count(exit Exit) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.counts[exit]
}

// Run writes the table until ctx ends. Kernel.Release empties it.
func (t *Egress) Run(ctx context.Context) error {
	handle, err := newHandle()
	if err != nil {
		return err
	}
	defer handle.Close()
	links := []int{0}
	for _, device := range t.devices {
		link, err := handle.LinkByName(device)
		if err != nil {
			return fmt.Errorf("device %s: %w", device, err)
		}
		links = append(links, link.Attrs().Index)
	}
	t.request(func() { t.links = links })
	audit := time.NewTimer(auditInterval)
	defer audit.Stop()
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-audit.C:
			t.Changed(Change{Lost: true})
			audit.Reset(auditInterval)
			failing = false
		case <-t.wake:
			if err := t.flush(ctx, handle); err != nil && !failing {
				t.log.Warn("the egress table is incomplete; trying again", "error", err)
				audit.Reset(retryInterval)
				failing = true
			}
		}
	}
}

type egressJob struct {
	prefix netip.Prefix
	exit   Exit
}

// place puts additions first, from the narrowest, and then deletions, from the widest.
func (j egressJob) place() int {
	if j.exit == NoExit {
		return 1 + j.prefix.Bits()
	}
	return -j.prefix.Bits()
}

func (t *Egress) flush(ctx context.Context, handle *netlink.Handle) (last error) {
	t.mu.Lock()
	work, suspect, auditDue := t.pending, t.suspect, t.auditDue
	t.writing, t.pending, t.suspect, t.auditDue = work, map[netip.Prefix]Exit{}, map[netip.Prefix]struct{}{}, false
	t.mu.Unlock()
	defer func() {
		t.mu.Lock()
		t.writing = nil
		t.mu.Unlock()
	}()
	// Only this goroutine changes written, so it reads without the lock.
	if auditDue {
		last = t.findWrong(handle, suspect)
	}
	jobs := make([]egressJob, 0, len(work))
	for prefix, exit := range work {
		jobs = append(jobs, egressJob{prefix, exit})
	}
	for prefix := range suspect {
		if _, changing := work[prefix]; !changing {
			jobs = append(jobs, egressJob{prefix, t.exit(prefix)})
		}
	}
	slices.SortFunc(jobs, func(a, b egressJob) int { return cmp.Compare(a.place(), b.place()) })
	for _, j := range jobs {
		if ctx.Err() != nil {
			return nil
		}
		if err := t.write(handle, j.prefix, j.exit); err != nil {
			last = err
		}
		t.note(j.prefix, j.exit) // even on failure, so that the audit tries again
	}
	return last
}

func (t *Egress) exit(prefix netip.Prefix) Exit {
	if exit, ok := t.written.Get(prefix); ok {
		return exit
	}
	return NoExit
}

func (t *Egress) note(prefix netip.Prefix, exit Exit) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if old := t.exit(prefix); old != NoExit {
		t.counts[old]--
	}
	if exit == NoExit {
		t.written.Delete(prefix)
	} else {
		t.written.Insert(prefix, exit)
		t.counts[exit]++
	}
}

func (e Exit) action() Action {
	if e == ExitHere {
		return Throw
	}
	return Forward
}

func (t *Egress) write(handle *netlink.Handle, prefix netip.Prefix, exit Exit) error {
	if exit == NoExit {
		return deleteRoute(handle, TableEgress, prefix)
	}
	route := ownRoute(TableEgress, prefix)
	route.Type, route.LinkIndex = int(exit.action()), t.links[exit]
	if err := handle.RouteReplace(route); err != nil {
		return fmt.Errorf("adding the route to %s: %w", prefix, err)
	}
	return nil
}

// findWrong adds every prefix on which the kernel differs from what was written.
func (t *Egress) findWrong(handle *netlink.Handle, wrong map[netip.Prefix]struct{}) error {
	var right bart.Lite
	for _, family := range t.families {
		err := eachRoute(handle, family, TableEgress, func(route netlink.Route) {
			if !isOwnRoute(route) {
				return
			}
			prefix := toPrefix(route.Dst)
			exit := t.exit(prefix)
			if exit != NoExit && Action(route.Type) == exit.action() && route.Gw == nil && (exit == ExitHere || route.LinkIndex == t.links[exit]) {
				right.Insert(prefix)
			} else {
				wrong[prefix] = struct{}{}
			}
		})
		if err != nil {
			return err
		}
	}
	for prefix := range t.written.All() {
		if !right.Get(prefix) {
			wrong[prefix] = struct{}{}
		}
	}
	return nil
}
