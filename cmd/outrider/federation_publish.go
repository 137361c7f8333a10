package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"outrider/api"
	"outrider/internal/identity"
)

func federationPublishCommand() *cobra.Command {
	cmd := audited(&cobra.Command{
		Use: "publish FILE", Short: "Pass a bulletin to all members while they run", Args: takes(1, 1),
		Example: "  outrider federation publish fed/bulletin.pem",
	})
	return withCoordinator(cmd, func(ctx context.Context, client api.CoordinatorClient, args []string) error {
		bulletin, err := identity.ReadBulletin(args[0])
		if err != nil {
			return err
		}
		response, err := client.PublishBulletin(ctx, &api.PublishBulletinRequest{Bulletin: bulletin})
		if err != nil {
			return err
		}
		format := "Published bulletin %d.\n"
		if !response.GetChanged() {
			format = "Bulletin %d is in force already, and this one is no newer.\n"
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), format, response.GetSerial())
		return err
	})
}
