package testbed

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os/exec"
	"strings"
	"time"
)

// follower brings the coordinator's events to the timeline.
type follower struct {
	cancel context.CancelFunc
	ended  chan struct{}
	shown  map[string]bool
}

func (f *follower) stop() {
	if f.cancel != nil {
		f.cancel()
		<-f.ended
	}
}

// follow runs `outrider incidents --follow` at the desk, in place of any earlier one. It ends
// with the leader, so it is run again where a scenario may kill, depose or flood that. Elsewhere it must last.
func (l *lab) follow(ctx context.Context) {
	f, desk := &l.follower, l.desk
	if f.stop(); f.shown == nil {
		f.shown = map[string]bool{}
	}
	ctx, f.cancel = context.WithCancel(ctx)
	f.ended = make(chan struct{})
	l.spawn(ctx, "outrider incidents --follow", func(ctx context.Context) error {
		defer close(f.ended)
		for {
			var stderr strings.Builder
			cmd := exec.CommandContext(ctx, l.programs["outrider"], "incidents", "--config", desk.config, "--follow", "--json")
			cmd.Stdout, cmd.Stderr = &claims{timeline: l.timeline, fail: l.fail, shown: f.shown}, &stderr
			if err := desk.ns.Start(cmd); err != nil {
				return err
			}
			if _ = cmd.Wait(); !l.topology.beside && !l.topology.flooded {
				return fmt.Errorf("it ended by itself (%s): %s", cmd.ProcessState, strings.TrimSpace(stderr.String()))
			}
			if err := pause(ctx, shortestSpan); err != nil {
				return err
			}
		}
	})
}

// claims copies the output of `outrider incidents --follow --json` to the timeline.
type claims struct {
	timeline *timeline
	fail     func(error)
	shown    map[string]bool // a follower begins by repeating the open incidents
	partial  []byte
}

func (c *claims) Write(p []byte) (int, error) {
	c.partial = append(c.partial, p...)
	for {
		line, rest, whole := bytes.Cut(c.partial, []byte("\n"))
		if !whole {
			return len(p), nil
		}
		c.partial = rest
		var row struct {
			Time                    float64
			Incident                uint64
			Kind, PoP, Prefix, Text string
		}
		if err := json.Unmarshal(line, &row); err != nil {
			c.fail(fmt.Errorf("outrider incidents printed %q: %w", line, err))
			return 0, err
		}
		if !ofTheFlood(row.Prefix) && !c.shown[string(line)] {
			c.shown[string(line)] = true
			at := time.UnixMicro(int64(row.Time * 1e6))
			c.timeline.add(Event{Time: at, Source: SourceOutrider, Kind: row.Kind, Text: row.Text, Incident: row.Incident, PoP: row.PoP, Prefix: row.Prefix})
		}
	}
}
