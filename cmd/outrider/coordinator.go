package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"outrider/api"
	"outrider/internal/config"
	"outrider/internal/identity"
)

// callTimeout bounds every call but --follow, and longCallTimeout those that carry the whole store.
const callTimeout, longCallTimeout = 30 * time.Second, 10 * time.Minute

type clientFunc func(ctx context.Context, client api.CoordinatorClient, args []string) error

// withCoordinator makes cmd call the coordinator as the member that --config names.
func withCoordinator(cmd *cobra.Command, call clientFunc) *cobra.Command {
	configName := configFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		cfg, err := config.Load(*configName)
		if err != nil && cfg.StateDir == "" {
			return err
		} else if err != nil {
			// A daemon keeps running on its old config, and a slip in the new one must not lock its operator out.
			warn(cmd, strings.Split(err.Error(), "\n"))
		}
		id, err := cfg.LoadIdentity()
		if cfg.Identity == "" && errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("no node has run with state_dir %s yet; start `outrider node`", cfg.StateDir)
		} else if err != nil {
			return err
		}
		// The daemon may have learned of other coordinators. Without its bulletin, those on the roster tell.
		if newest, err := identity.ReadBulletin(identity.BulletinFile(cfg.StateDir)); err == nil {
			_, _ = id.Adopt(newest)
		}
		conn, err := cfg.DialCoordinator(id)
		if err != nil {
			return err
		}
		defer conn.Close()
		ctx, cancel := context.WithTimeout(withWhoAndWhy(cmd.Context(), cmd), callTimeout)
		defer cancel()
		err = call(ctx, api.NewCoordinatorClient(conn), args)
		switch failure, remote := status.FromError(err); {
		case err == nil || !remote:
			return err
		case failure.Code() == codes.DeadlineExceeded:
			return errors.New("the coordinator did not answer in time; look whether it acted before you try again")
		default:
			return errors.New(printable(failure.Message()))
		}
	}
	return cmd
}

// longCall replaces the context that withCoordinator gives.
func longCall(cmd *cobra.Command) (context.Context, context.CancelFunc) {
	return context.WithTimeout(withWhoAndWhy(cmd.Context(), cmd), longCallTimeout)
}

// each hands over a stream's messages until it ends.
func each[T any](stream grpc.ServerStreamingClient[T], take func(*T) error) error {
	for {
		next, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = take(next)
		}
		if err != nil {
			return err
		}
	}
}
