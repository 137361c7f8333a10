package main

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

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
	cmd := &cobra.Command{Use: name, Short: short, Long: short + ". SIGHUP reloads the config.", Args: takes(0, 0)}
	configName := configFlag(cmd)
	var level slog.Level
	cmd.Flags().TextVar(&level, "log-level", slog.LevelInfo, "the least `level` to log: debug, info, warn or error")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		log := slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: level}))
		slog.SetDefault(log)
		return (&daemon{configName: *configName, log: log, runsNode: runsNode}).run(cmd.Context())
	}
	return cmd
}

// load reads the config, and the identity for its roster's grants. The plan is nil without a node.
func (d *daemon) load() (cfg config.Config, plan *node.Plan, err error) {
	var id *identity.Identity
	if cfg, err = config.Load(d.configName); err == nil {
		id, err = cfg.EnsureIdentity()
	}
	if err == nil {
		d.id = id
	}
	if err != nil || !d.runsNode {
		return cfg, nil, err
	}
	if plan, err = node.NewPlan(cfg, id, d.log); err != nil {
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
	var coordinator *coord.Coordinator
	if !d.runsNode || d.id.Coordinator && cfg.EmbedCoordinator {
		if coordinator, err = coord.Open(ctx, cfg, d.id, d.log); err != nil {
			return err
		}
		parts.Go(func() error { return coordinator.Run(ctx) })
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
		if coordinator != nil {
			coordinator.SetPolicy(cfg.Policy)
			coordinator.SetGrants(d.id.Roster)
		}
	}
}
