package main

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"outrider/coord"
	"outrider/internal/config"
	"outrider/internal/identity"
	"outrider/internal/latest"
	"outrider/node"
)

// daemon is a process that runs a node, a coordinator or both.
type daemon struct {
	configName string
	log        *slog.Logger
	id         *identity.Identity
	runsNode   bool
}

func nodeCommand() *cobra.Command {
	return daemonCommand("node", "Run a PoP, and the coordinator too if this member has that role", true)
}

func coordCommand() *cobra.Command {
	return daemonCommand("coord", "Run the coordinator on its own", false)
}

func daemonCommand(name, short string, runsNode bool) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Long: short + ". SIGHUP reloads the config and the identity.", Args: takes(0, 0)}
	configName := configFlag(cmd)
	var level slog.Level
	cmd.Flags().TextVar(&level, "log-level", slog.LevelInfo, "the least `level` to log: debug, info, warn or error")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		out := newLogQueue(cmd.ErrOrStderr())
		defer out.close()
		log := slog.New(slog.NewTextHandler(out, &slog.HandlerOptions{Level: level}))
		slog.SetDefault(log)
		return (&daemon{configName: *configName, log: log, runsNode: runsNode}).run(cmd.Context())
	}
	return cmd
}

// load reads the config and the identity, which node and coordinator share for as long as they run. The plan is nil without a node.
func (d *daemon) load() (cfg config.Config, plan *node.Plan, err error) {
	if d.id != nil {
		// A revocation must not wait for a config that loads.
		if err := d.id.Reload(); err != nil {
			d.log.Error("keeping the old identity", "error", err)
		}
	}
	if cfg, err = config.Load(d.configName); err == nil && d.id == nil {
		if d.id, err = cfg.EnsureIdentity(); err == nil {
			err = d.id.Keep(cfg.StateDir)
		}
	}
	if err != nil {
		return cfg, nil, err
	}
	for _, warning := range d.id.Warnings(time.Now()) {
		d.log.Warn(warning)
	}
	if !d.runsNode {
		return cfg, nil, nil
	}
	if plan, err = node.NewPlan(cfg, d.id, d.log); err != nil {
		return cfg, nil, err
	}
	for _, warning := range plan.Warnings {
		d.log.Warn(warning)
	}
	return cfg, plan, nil
}

func (d *daemon) run(ctx context.Context) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	cfg, plan, err := d.load()
	if err != nil {
		return err
	}
	parts, ctx := errgroup.WithContext(ctx)
	policies := latest.New[config.Policy]()
	if !d.runsNode || d.id.Coordinator && cfg.EmbedCoordinator {
		coordinator, err := coord.Open(ctx, cfg, d.id, d.log)
		if err != nil && !diskIsFull(err) {
			return err
		} else if err != nil {
			d.log.Error("the coordinator starts once there is room on the disk", "error", err)
		}
		parts.Go(func() error { return d.coordinate(ctx, cfg, coordinator, policies) })
	}
	reloads := latest.New[*node.Plan]()
	if d.runsNode {
		parts.Go(func() error { return node.Run(ctx, plan, reloads, d.log) })
	}
	for {
		select {
		case <-ctx.Done():
			return parts.Wait()
		case <-hangups:
		}
		cfg, plan, err := d.load()
		if err != nil {
			d.log.Error("keeping the old config", "error", err)
			continue
		}
		reloads.Put(plan)
		policies.Put(cfg.Policy)
	}
}

func diskIsFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// coordinate runs the coordinator. If a full disk has kept it from opening, it waits for room while the node goes on.
func (d *daemon) coordinate(ctx context.Context, cfg config.Config, coordinator *coord.Coordinator, policies <-chan config.Policy) (err error) {
	for coordinator == nil {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(time.Second):
		}
		if coordinator, err = coord.Open(ctx, cfg, d.id, d.log); err != nil && !diskIsFull(err) {
			return err
		}
	}
	ended := make(chan error)
	go func() { ended <- coordinator.Run(ctx) }()
	for {
		select {
		case policy := <-policies:
			coordinator.SetPolicy(policy)
		case err := <-ended:
			return err
		}
	}
}
