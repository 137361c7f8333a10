package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"outrider/api"
	"outrider/coord"
	"outrider/coord/store"
	"outrider/internal/config"
	"outrider/internal/textfile"
)

func backupCommand() *cobra.Command {
	cmd := audited(&cobra.Command{Use: "backup --output FILE", Short: "Save the coordinators' state while they run", Args: takes(0, 0)})
	output := cmd.Flags().StringP("output", "o", "", "the `file` to write; one that exists is replaced once the new one is whole")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if *output == "" {
			return usageErrorf("name the file to write with --output")
		}
		if info, err := os.Stat(*output); err == nil && !info.Mode().IsRegular() {
			return usageErrorf("%s is not a regular file", *output)
		}
		return nil
	}
	return withCoordinator(cmd, func(_ context.Context, client api.CoordinatorClient, _ []string) error {
		ctx, cancel := longCall(cmd)
		defer cancel()
		file, err := fetchBackup(ctx, client)
		if err != nil {
			return err
		}
		if _, err := store.ReadBackup(bytes.NewReader(file)); err != nil {
			return fmt.Errorf("the coordinator's backup is refused: %w", err)
		}
		if err := textfile.Write(*output, file, 0o600); err != nil {
			return fmt.Errorf("cannot write %s: %w", *output, err)
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Wrote %s, %d bytes.\n", *output, len(file))
		return err
	})
}

func fetchBackup(ctx context.Context, client api.CoordinatorClient) (file []byte, err error) {
	stream, err := client.Backup(ctx, &api.BackupRequest{})
	if err != nil {
		return nil, err
	}
	err = each(stream, func(piece *api.BackupPiece) error {
		if file = append(file, piece.GetData()...); len(file) > store.MaxBackupSize {
			return errors.New("the coordinator sends more than a backup may hold")
		}
		return nil
	})
	return file, err
}

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "restore FILE", Short: "Make this coordinator the only voter, with the state of a backup", Args: takes(1, 1),
		Long: "Make this coordinator the only voter, with the state of a backup. Stop all coordinators first. A store that is there is kept aside.\n" +
			"FILE may also be the `incidents` directory of a coordinator whose fellow voters are lost for good.",
	}
	configName := configFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		cfg, err := config.Load(*configName)
		if err != nil {
			return err
		}
		backup, err := readBackup(args[0])
		if err != nil {
			return err
		}
		id, err := cfg.EnsureIdentity()
		switch {
		case err != nil:
			return err
		case !id.Coordinator:
			return fmt.Errorf("%s is no coordinator; restore on one that is", id.Name)
		// A box on its own that has lost its disk has lost its federation with it.
		case cfg.Identity != "" && backup.Federation != "" && backup.Federation != id.Roster.Fingerprint.String():
			return fmt.Errorf("%s is a backup of another federation, %s", args[0], printable(backup.Federation))
		}
		aside, err := backup.Restore(coord.StoreDir(cfg), id.Name, time.Now())
		if aside != "" {
			fmt.Fprintf(cmd.OutOrStdout(), "The old store is now %s.\n", aside)
		}
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Restored %s, with %s as the only voter.\n", args[0], id.Name)
		if len(id.Current().Coordinators()) > 1 {
			fmt.Fprintln(cmd.OutOrStdout(), "On each other coordinator, move `incidents` out of the state_dir before you start it. Then run `outrider coordinators add` for each.")
		}
		return nil
	}
	return cmd
}

func readBackup(name string) (store.Backup, error) {
	file, err := os.Open(name)
	if err != nil {
		return store.Backup{}, err
	}
	defer file.Close()
	var backup store.Backup
	if info, _ := file.Stat(); info != nil && info.IsDir() {
		backup, err = store.Salvage(name)
	} else {
		backup, err = store.ReadBackup(file)
	}
	if err != nil {
		return store.Backup{}, fmt.Errorf("%s: %w", name, err)
	}
	return backup, nil
}
