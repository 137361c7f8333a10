package testbed

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"go.yaml.in/yaml/v3"
	"golang.org/x/sync/errgroup"
)

// node is a PoP with `outrider node` running on it.
type node struct {
	*host
	config   string
	settings *nodeConfig
	process  *process
	coord    *process // the coordinator beside it, while that runs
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
		l.timeline.notef(kindAction, "the coordinator's node, at PoP %s, is stopped", l.desk.name)
		l.follower.stop()
		return l.desk.stop(ctx)
	}
}

// startCoordinator starts that node again, and waits until every PoP is back with it.
func startCoordinator() step {
	return func(ctx context.Context, l *lab) error {
		l.timeline.notef(kindAction, "the coordinator's node, at PoP %s, is started again", l.desk.name)
		if err := l.launch(l.desk); err != nil {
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
	l.follower.stop()
	var stopping errgroup.Group
	for _, n := range l.nodes {
		stopping.Go(func() error { return n.stop(ctx) })
		if n.coord != nil {
			stopping.Go(func() error { return n.coord.stop(ctx) })
		}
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
	Refusals    []refusal      `json:"refusals"`
	DroppedFrom map[string]int `json:"dropped_from"`
}

// command runs outrider on a node's host, with its config.
func (l *lab) command(ctx context.Context, n *node, args ...string) ([]byte, error) {
	return l.outrider(ctx, n.host, append(args, "--config", n.config)...)
}

// rowsOf runs a command at the desk, and decodes what it prints with --json.
func rowsOf[Row any](ctx context.Context, l *lab, command string) (rows []Row, err error) {
	out, err := l.command(ctx, l.desk, command, "--json")
	for line := range bytes.Lines(out) {
		var row Row
		if err := json.Unmarshal(line, &row); err != nil {
			return nil, fmt.Errorf("outrider %s printed %q: %w", command, line, err)
		}
		rows = append(rows, row)
	}
	return rows, err
}

func (l *lab) awaitStatus(ctx context.Context, what string, ready func(status) bool) error {
	return waitFor(ctx, what, func() error {
		all, err := rowsOf[status](ctx, l, "status")
		if err != nil {
			return err
		}
		rows := map[string]status{}
		for _, row := range all {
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
	l.follow(ctx)
	return nil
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
