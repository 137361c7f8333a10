// Package testbed runs Outrider in a small Internet made of network
// namespaces, attacks it with real BGP announcements, and judges the outcome
// from outside. docs/testbed.md describes it; scenarios.go has the scenarios.
package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"outrider/testbed/traffic"
	"outrider/testbed/wire"
)

// Scenario declares one run: the TCP flows that last throughout, and the steps that follow once all is ready.
type Scenario struct {
	Name, Summary string

	secret   *tally          // if set, what must not reach the attacker. The hijacks then only measure bystanders
	adjust   func(*topology) // changes the standard topology, if set
	flows    []flow
	visits   []flow // short connections to the topology's servers, made over and over
	steps    []step
	patience time.Duration // for each await, if not the usual
}

func (s Scenario) limit() time.Duration { return cmp.Or(s.patience, patience) }

// Options are the choices for one run.
type Options struct {
	// Outrider is the binary that the PoPs run. SCION's programs are looked for beside it, then on PATH.
	Outrider string
	// Engine is the PoPs' RTT engine: ebpf, which is the default, or p4.
	Engine string
	// KeepLogs keeps the logs and config files of a run that did not fail.
	KeepLogs bool
	// Show gets the timeline as it grows, from one goroutine.
	Show func(Event)
}

// Result is what a run leaves, whether or not it passed.
type Result struct {
	// Figures is nil if nothing was attacked. For several attacks it has the worst times and all packets.
	Figures *Figures
	Outages Outages
	// Logs is the directory of the logs and config files, if they were kept.
	Logs string
}

// ErrInterrupted is Run's error when its context ended first.
var ErrInterrupted = errors.New("interrupted")

// Run plays a scenario, and returns no error if it passed. However it ends, it
// leaves no process, namespace or device behind. It raises this process's priority.
func Run(ctx context.Context, scenario Scenario, options Options) (Result, error) {
	l, err := newLab(scenario, options)
	if err != nil {
		return Result{}, err
	}
	raisePriority()
	showing, stopShowing := context.WithCancel(context.WithoutCancel(ctx))
	shown := make(chan struct{})
	go func() {
		defer close(shown)
		l.timeline.run(showing)
	}()

	err = l.play(ctx)
	var result Result
	if err != nil && ctx.Err() != nil {
		err = ErrInterrupted
	} else {
		result.Figures, result.Outages = l.figures(err == nil), l.outages
	}
	l.timeline.notef(kindSetup, "cleaned up: no process, namespace or device is left")
	stopShowing()
	<-shown

	if options.KeepLogs || (err != nil && !errors.Is(err, ErrInterrupted)) {
		result.Logs = l.dir
		return result, err
	}
	return result, errors.Join(err, os.RemoveAll(l.dir))
}

func newLab(scenario Scenario, options Options) (*lab, error) {
	l := &lab{
		scenario: scenario, topology: standardTopology(), engine: cmp.Or(options.Engine, "ebpf"),
		timeline: &timeline{show: options.Show},
		hosts:    map[string]*host{}, lines: map[hop]*wire.Line{}, nodes: map[string]*node{}, streams: map[flow]*traffic.Stream{},
		visitors: map[flow]*traffic.Visitor{}, trickles: map[flow]*traffic.Trickle{}, counters: map[tally]func() (counts, error){},
	}
	l.topology.switched = l.engine == "p4"
	if scenario.adjust != nil {
		scenario.adjust(&l.topology)
	}
	l.sniffer = newSniffer(l.topology, slices.Concat(scenario.flows, scenario.visits), l.timeline)
	if len(l.sniffer.decoder.flows) != len(scenario.flows)+len(scenario.visits) {
		return nil, fmt.Errorf("two flows of scenario %s share a port", scenario.Name)
	}
	outrider, err := filepath.Abs(options.Outrider)
	if err != nil {
		return nil, err
	}
	if l.programs, err = findPrograms(l.topology, outrider, systemPrograms); err != nil {
		return nil, err
	}
	l.dir, err = makeDirectory()
	return l, err
}

// makeDirectory makes the run's directory, which holds unix sockets. Their paths are limited to 107 bytes.
func makeDirectory() (string, error) {
	const longest = 45
	parent, err := filepath.Abs(os.TempDir())
	if err != nil {
		return "", err
	}
	if len(parent) > longest {
		return "", fmt.Errorf("%s is too long a path for the sockets that go in it: set TMPDIR to one of at most %d bytes", parent, longest)
	}
	return os.MkdirTemp(parent, "outrider-testbed-")
}
