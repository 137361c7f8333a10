package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"outrider/internal/config"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/node/feed/files"
	"outrider/node/routes"
	"outrider/node/routes/links"
	"outrider/node/routes/reference"
)

func historyCommand() *cobra.Command {
	return group("history", "Keep the history of AS links that the type N check needs", historyLoadCommand(), historyShowCommand())
}

func historyLoadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "load [--config FILE] [--output FILE] RIB...",
		Short: "Add table dumps, or any BGP files, to the link history",
		Long: `Add table dumps, or any BGP files, to the link history.

The links on paths towards the config's origins count as verified, so load data
from a time without an attack. Routes that the rules call hijacks are left out.
A running node takes in the new links on SIGHUP, or within the hour.`,
		Example: "  outrider history load bview.20260101.0000.gz rib.20260101.0000.bz2",
		Args:    takes(1, many),
	}
	configName, asJSON := configFlag(cmd), jsonFlag(cmd)
	output := cmd.Flags().StringP("output", "o", "", "add to this `file` (default: links in the config's state_dir)")
	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		cfg, err := config.Load(*configName)
		if err != nil {
			return err
		}
		warn(cmd, cfg.Warnings)
		name := *output
		if name == "" {
			name = filepath.Join(cfg.StateDir, links.FileName)
		}
		history := links.New()
		// A file that cannot be added to should be known before the dumps are read.
		if err := mergeHistory(history, name); err != nil {
			return err
		}
		loader := routes.NewLoader(history, cfg.Rules)
		warnings, err := reference.Equip(loader, cfg)
		warn(cmd, warnings)
		if err != nil {
			return err
		}
		if err := loadRoutes(cmd, loader, names); err != nil {
			return err
		}
		if err := saveHistory(history, name); err != nil {
			return err
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "Routes added: %d. Hijacks left out: %d.\n", loader.Routes, loader.Hijacks)
		return printHistory(cmd, name, history, *asJSON)
	}
	return cmd
}

func mergeHistory(into *links.History, name string) error {
	saved, err := links.Load(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	into.Merge(saved)
	return err
}

func saveHistory(history *links.History, name string) error {
	// A node may have saved its own links meanwhile.
	if err := mergeHistory(history, name); err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(name), 0o700); err != nil {
		return fmt.Errorf("%w; run as the node's user, or name another file with --output", err)
	}
	if err := links.Save(name, history.Marshal()); err != nil {
		return fmt.Errorf("writing %s: %w", name, err)
	}
	return nil
}

// loadRoutes reads one file at a time, since the history does not depend on their order.
func loadRoutes(cmd *cobra.Command, loader *routes.Loader, names []string) error {
	for _, name := range names {
		in, err := files.Open(cmd.Context(), name)
		if err != nil {
			return err
		}
		result, err := files.Read(cmd.Context(), []*files.Input{in}, files.Options{}, loader.Add)
		_ = in.Close()
		warn(cmd, result.Warnings)
		if err != nil {
			return err
		}
	}
	if loader.Routes == 0 {
		return fmt.Errorf("the files hold no route to add (hijacks left out: %d); the history is unchanged", loader.Hijacks)
	}
	return nil
}

func historyShowCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "show [--config FILE] [FILE]", Short: "Say what the link history holds", Args: takes(0, 1)}
	configName, asJSON := configFlag(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		if len(names) == 0 {
			cfg, err := config.Load(*configName)
			if err != nil {
				return err
			}
			names = []string{filepath.Join(cfg.StateDir, links.FileName)}
		}
		history, err := links.Load(names[0])
		if errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("there is no link history %s, so type N is off; `outrider history load RIB` makes one", names[0])
		}
		if err != nil {
			return err
		}
		return printHistory(cmd, names[0], history, *asJSON)
	}
	return cmd
}

type historyRow struct {
	File     string    `json:"file"`
	Links    int       `json:"links"`
	TwoWay   int       `json:"two_way"`
	Verified int       `json:"verified"`
	Origins  []ids.ASN `json:"origins"`
	Oldest   int64     `json:"oldest,omitempty"`
	Newest   int64     `json:"newest,omitempty"`
}

func printHistory(cmd *cobra.Command, name string, history *links.History, asJSON bool) error {
	s := history.Summary()
	switch {
	case len(s.Origins) == 0:
		warn(cmd, []string{"the history holds no path towards an origin of the config, so type N is off; load a full table dump"})
	case time.Since(s.Newest) > links.Window:
		warn(cmd, []string{"every link is more than ten months old, so the history serves only a replay of that time"})
	}
	row := historyRow{File: name, Links: s.Links, TwoWay: s.TwoWay, Verified: s.Verified, Origins: list(s.Origins)}
	text := fmt.Sprintf("File:      %s\nLinks:     %d (seen both ways: %d, verified: %d)\n", name, s.Links, s.TwoWay, s.Verified)
	if s.Links > 0 {
		row.Oldest, row.Newest = s.Oldest.Unix(), s.Newest.Unix()
		text += fmt.Sprintf("Last seen: %s to %s\n", s.Oldest.Format(time.DateOnly), s.Newest.Format(time.DateOnly))
	}
	if asJSON {
		return printJSON(cmd.OutOrStdout(), row)
	}
	if len(s.Origins) > 0 {
		text += fmt.Sprintf("Origins:   %s\n", strings.Join(message.Map(s.Origins, ids.ASN.String), " "))
	}
	_, err := fmt.Fprint(cmd.OutOrStdout(), text)
	return err
}
