package testbed

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"go.yaml.in/yaml/v3"
	"golang.org/x/sync/errgroup"
)

// node is a PoP with `outrider node` running on it.
type node struct {
	*host
	config   string
	settings *nodeConfig
	process  *process
	watch    *kernelWatch
	found    []string // the kernel's state before the node started
}

func (l *lab) startNode(h *host, config *nodeConfig) error {
	n := &node{host: h, config: filepath.Join(h.dir, "outrider.yaml"), settings: config}
	err := n.writeConfig()
	if err != nil {
		return err
	}
	if n.found, err = h.kernelState(); err != nil {
		return err
	}
	if n.watch, err = watchKernel(h); err != nil {
		return err
	}
	l.cleanups = append(l.cleanups, n.watch.close)
	l.nodes[h.name] = n
	return l.launch(n)
}

func (n *node) writeConfig() error {
	text, err := yaml.Marshal(n.settings)
	if err != nil {
		return err
	}
	return os.WriteFile(n.config, text, 0o644)
}

func (l *lab) launch(n *node) (err error) {
	n.process, err = l.start(n.host, "outrider", exec.Command(l.programs["outrider"], "node", "--config", n.config))
	return err
}

// reload sends SIGHUP, and waits for the node's word that it has acted on it.
func (n *node) reload(ctx context.Context) error {
	reloads := func() int {
		log, _ := os.ReadFile(n.process.log) // an unreadable log ends in the wait's error
		return bytes.Count(log, []byte("config is reloaded"))
	}
	before := reloads()
	if err := n.process.cmd.Process.Signal(syscall.SIGHUP); err != nil {
		return err
	}
	return waitFor(ctx, "PoP "+n.name+" to reload", func() error {
		if reloads() == before {
			return fmt.Errorf("%s shows no reload", n.process.log)
		}
		return nil
	})
}

// stop requires the node to stop on SIGTERM and leave its kernel as it found it.
func (n *node) stop(ctx context.Context) error {
	if err := n.process.stop(ctx); err != nil {
		return err
	}
	left, err := n.kernelState()
	if changes := difference(n.found, left); err == nil && changes != "" {
		return &unmetError{want: "a stopped node leaves the kernel as it found it", saw: "PoP " + n.name + " " + changes}
	}
	return err
}

// stopCoordinator stops the node that embeds the coordinator.
func stopCoordinator() step {
	return func(ctx context.Context, l *lab) error {
		l.timeline.notef(kindAction, "the coordinator's node, at PoP %s, is stopped", l.coordinator().name)
		l.follower.kill()
		l.followed = time.Now()
		return l.coordinator().stop(ctx)
	}
}

// startCoordinator starts that node again, and waits until every PoP is back with it.
func startCoordinator() step {
	return func(ctx context.Context, l *lab) error {
		l.timeline.notef(kindAction, "the coordinator's node, at PoP %s, is started again", l.coordinator().name)
		if err := l.launch(l.coordinator()); err != nil {
			return err
		}
		if err := l.awaitBackbone(ctx); err != nil {
			return err
		}
		_, err := l.advance(ctx) // so that the wait is no part of a following hold
		return err
	}
}

func (l *lab) stopNodes(ctx context.Context) error {
	if len(l.nodes) == 0 {
		return nil
	}
	l.follower.kill()
	var stopping errgroup.Group
	for _, n := range l.nodes {
		stopping.Go(func() error { return n.stop(ctx) })
	}
	if err := stopping.Wait(); err != nil {
		return err
	}
	l.timeline.notef(kindCheck, "the nodes stopped on SIGTERM, and left devices, rules and routes as they found them")
	return nil
}

// status is a row of `outrider status`. It tells when to begin and what the operator is told, never where packets went.
type status struct {
	PoP        string `json:"pop"`
	Online     bool   `json:"online"`
	Profiled   int    `json:"profiled"`
	Located    int    `json:"located"`
	Alarms     int    `json:"alarms"`
	SessionsUp int    `json:"sessions_up"`
	Sessions   int    `json:"sessions"`
	LinksUp    int    `json:"links_up"`
	Links      int    `json:"links"`
	Feeds      []struct {
		Name    string `json:"name"`
		Up      bool   `json:"up"`
		Updates int    `json:"updates"`
	} `json:"feeds"`
	Refusals []refusal `json:"refusals"`
}

func (l *lab) coordinator() *node {
	return l.nodes[l.topology.pops[slices.IndexFunc(l.topology.pops, func(p pop) bool { return p.coordinator })].name]
}

func (l *lab) awaitStatus(ctx context.Context, what string, ready func(status) bool) error {
	n := l.coordinator()
	return waitFor(ctx, what, func() error {
		out, err := n.output(ctx, l.programs["outrider"], "status", "--config", n.config, "--json")
		if err != nil {
			return err
		}
		rows := map[string]status{}
		for line := range bytes.Lines(out) {
			var row status
			if err := json.Unmarshal(line, &row); err != nil {
				return fmt.Errorf("outrider status printed %q: %w", line, err)
			}
			rows[row.PoP] = row
		}
		for name := range l.nodes {
			if row := rows[name]; !row.Online || !ready(row) {
				return fmt.Errorf("the status of PoP %s is %+v", name, row)
			}
		}
		return nil
	})
}

func (l *lab) awaitBackbone(ctx context.Context) error {
	if len(l.nodes) == 0 {
		return nil
	}
	if err := l.awaitStatus(ctx, "the backbone", func(s status) bool {
		return s.Links > 0 && s.LinksUp == s.Links && s.SessionsUp == s.Sessions
	}); err != nil {
		return err
	}
	l.timeline.notef(kindSetup, "the PoPs are joined by the SCION backbone")

	n := l.coordinator()
	cmd := exec.Command(l.programs["outrider"], "incidents", "--config", n.config, "--follow", "--json")
	cmd.Stdout = &claims{timeline: l.timeline, fail: l.fail, since: l.followed}
	var err error
	l.follower, err = l.start(n.host, "incidents", cmd)
	return err
}

func (l *lab) awaitProfiles(ctx context.Context) error {
	if len(l.nodes) == 0 || l.topology.unwatched {
		return nil
	}
	if err := l.awaitStatus(ctx, "the PoPs to profile the flows", func(s status) bool {
		return s.Profiled >= l.pairsAt(s.PoP) && s.Alarms == 0
	}); err != nil {
		return err
	}
	l.timeline.notef(kindSetup, "the PoPs have learned the usual round trips")
	return nil
}

// claims copies the output of `outrider incidents --follow --json` to the timeline.
type claims struct {
	timeline *timeline
	fail     func(error)
	since    time.Time // a follower begins by repeating the open incidents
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
		if at := time.UnixMicro(int64(row.Time * 1e6)); at.After(c.since) {
			c.timeline.add(Event{Time: at, Source: SourceOutrider, Kind: row.Kind, Text: row.Text, Incident: row.Incident, PoP: row.PoP, Prefix: row.Prefix})
		}
	}
}
