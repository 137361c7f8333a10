// Package replay runs the real detectors and the real coordinator logic over
// recorded input, on its clock. It touches no network, so no probe is answered
// and no order is issued.
package replay

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"outrider/coord/decide"
	"outrider/internal/bgp"
	"outrider/internal/config"
	"outrider/internal/ids"
	"outrider/internal/rpki"
	"outrider/internal/topology"
	"outrider/node/defence"
	"outrider/node/feed/files"
	"outrider/node/routes/links"
	"outrider/node/routes/reference"
	"outrider/node/rtt"
	"outrider/node/rtt/capture"
	"outrider/node/rtt/software"
)

// The errors for input that the config gives nothing to check against.
var (
	ErrNoHome  = errors.New("a capture needs the home prefixes")
	ErrNoRules = errors.New("BGP data needs rules")
)

// Input is what to replay.
type Input struct {
	Config config.Config
	// Files are captures and BGP data in any mix.
	Files []string
	// History names a link history, which turns on the type N check. The file is not changed.
	History string
}

// Result is what a replay found.
type Result struct {
	Incidents []decide.Incident
	Warnings  []string
	// Profiled counts the pairs that had enough traffic to be judged, Updates the BGP updates that were checked.
	Profiled, Updates int
}

// Run replays the files, merged by time. The warnings are set also with an error.
func Run(ctx context.Context, in Input) (result Result, err error) {
	result.Warnings = slices.Clone(in.Config.Warnings)
	var captures, recordings []*files.Input
	for _, name := range in.Files {
		file, err := files.Open(ctx, name)
		if err != nil {
			return result, err
		}
		defer file.Close()
		if file.Format() == files.Capture {
			captures = append(captures, file)
		} else {
			recordings = append(recordings, file)
		}
	}
	var federation ids.ASN
	if id, err := in.Config.PeekIdentity(); err == nil {
		federation = id.Roster.AS
	} else if len(recordings) > 0 {
		result.Warnings = append(result.Warnings, fmt.Sprintf("home prefixes that have neither a rule nor a customer are not checked: %v", err))
	}
	in.Config.Rules = in.Config.RouteRules(federation)
	switch cfg := in.Config; {
	case len(captures) > 0 && len(cfg.Prefixes) == 0:
		return result, fmt.Errorf("%s: %w", captures[0].Name(), ErrNoHome)
	case len(recordings) > 0 && len(cfg.Rules.Rules)+len(cfg.Rules.ASes) == 0:
		return result, fmt.Errorf("%s: %w", recordings[0].Name(), ErrNoRules)
	}
	p, err := prepare(in, len(recordings) > 0)
	if err != nil {
		return result, err
	}
	if in.Config.Geography != nil {
		var warnings []string
		if p.planner, warnings, err = defence.NewPlanner(in.Config.Geography); err != nil {
			return result, err
		}
		defer p.planner.Close()
		result.Warnings = append(result.Warnings, warnings...)
	}
	if len(recordings) > 0 {
		if err := p.equipFilters(in.Config); err != nil {
			return result, err
		}
	}
	err = p.play(ctx, captures, recordings, &result)
	result.Incidents, result.Profiled = p.engine.Incidents(), p.sentry.Profiled()
	if err == nil && len(captures) > 0 && result.Profiled == 0 {
		result.Warnings = append(result.Warnings, fmt.Sprintf(
			"no prefix has traffic for longer than the profile (%s), so no detour could be found; shorten it with --profile", p.detector.Profile))
	}
	return result, err
}

func prepare(in Input, checksRoutes bool) (*player, error) {
	var history *links.History
	var vrps *rpki.Set
	var err error
	if in.History != "" {
		history, err = links.Load(in.History)
	}
	if err == nil && checksRoutes && in.Config.RPKIFile != "" {
		vrps, err = rpki.Load(in.Config.RPKIFile)
	}
	if err != nil {
		return nil, err
	}
	return newPlayer(in.Config, history, vrps), nil
}

// equipFilters reads their data before the first update, so that a replay always gives the same.
func (p *player) equipFilters(cfg config.Config) (err error) {
	filters := cfg.Rules.Filters
	if filters.Relationships != "" {
		graph, err := topology.Read(filters.Relationships)
		if err != nil {
			return fmt.Errorf("checks.relationships: %w", err)
		}
		p.checker.SetRelationships(p.now, graph)
	}
	if filters.MaxKm > 0 {
		p.locate, _, err = reference.Locator(cfg.Geography) // the planner has given the warnings
	}
	return err
}

// play lets the updates set the pace, and slips each window in where its time falls.
func (p *player) play(ctx context.Context, captures, recordings []*files.Input, result *Result) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	var captureErr error
	next, stop := iter.Pull(func(yield func(rtt.Window) bool) {
		var warnings []string
		warnings, captureErr = readCaptures(ctx, p.detector, captures, func(w rtt.Window) {
			if ctx.Err() == nil && !yield(w) {
				cancel()
			}
		})
		result.Warnings = append(result.Warnings, warnings...)
	})
	defer stop()
	defer cancel()
	window, more := next()
	if len(recordings) > 0 {
		var read files.Result
		read, err = files.Read(ctx, recordings, files.Options{Want: p.checker.Wants}, func(u *bgp.Update) {
			for ; more && !window.End.After(u.Time); window, more = next() {
				p.takeWindow(window)
			}
			p.takeUpdate(u)
		})
		result.Warnings, result.Updates = append(result.Warnings, read.Warnings...), read.Updates
	}
	for ; more && err == nil; window, more = next() {
		p.takeWindow(window)
	}
	p.tick(nil)
	return errors.Join(err, captureErr)
}

func readCaptures(ctx context.Context, cfg rtt.Config, inputs []*files.Input, emit func(rtt.Window)) (warnings []string, err error) {
	if len(inputs) == 0 {
		return nil, nil
	}
	sampler, err := software.NewSampler(cfg, emit)
	if err != nil {
		return nil, err
	}
	var readers []*capture.Reader
	for _, input := range inputs {
		reader, err := capture.NewReader(input.Name(), input)
		if err != nil {
			return nil, err
		}
		defer reader.Close()
		readers = append(readers, reader)
	}
	read, err := sampler.Read(ctx, readers...)
	return read.Warnings, err
}
