package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"outrider/api"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/parse"
	"outrider/internal/textfile"
	"outrider/sbas/client"
)

func customersCommand() *cobra.Command {
	cmd := group("customers", "List, enrol and remove customers", audited(customersAddCommand()), customersProfileCommand(), audited(customersRemoveCommand()))
	asJSON := jsonFlag(cmd)
	unknownCommand := cmd.RunE
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			return unknownCommand(cmd, args)
		}
		return nil
	}
	return withCoordinator(cmd, func(ctx context.Context, coordinator api.CoordinatorClient, _ []string) error {
		status, err := coordinator.Status(ctx, &api.StatusRequest{})
		if err != nil {
			return err
		}
		stream, err := coordinator.ListCustomers(ctx, &api.ListCustomersRequest{})
		if err != nil {
			return err
		}
		var rows []customerRow
		if err := each(stream, func(customer *api.CustomerStatus) error {
			row, err := newCustomerRow(customer, status.GetPops())
			rows = append(rows, row)
			return err
		}); err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), rows...)
		}
		return printCustomers(cmd.OutOrStdout(), rows)
	})
}

func customersAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "add FILE", Short: "Enrol a customer from its request, or update it, and print its profile", Args: takes(1, 1),
		Example: "  outrider customers add acme.request --output acme.yaml",
	}
	output := profileOutputFlag(cmd)
	return withCoordinator(cmd, func(ctx context.Context, coordinator api.CoordinatorClient, args []string) error {
		application, err := client.ReadApplication(args[0])
		if err != nil {
			return err
		}
		response, err := coordinator.EnrolCustomer(ctx, &api.EnrolCustomerRequest{Application: application.Proto()})
		if err != nil {
			return err
		}
		news := "Enrolled %s. Send it the profile, which holds no secret.\n"
		if !response.GetChanged() {
			news = "%s is enrolled already, and nothing has changed.\n"
		} else if response.GetKnown() {
			news = "Updated %s. Send it the new profile.\n"
		}
		if err := writeProfile(cmd, response.GetCustomer(), *output); err != nil {
			return fmt.Errorf("%s is enrolled, but its profile is not written; `outrider customers profile %[1]s` gives it again: %w", application.Name, err)
		}
		fmt.Fprintf(cmd.ErrOrStderr(), news, application.Name)
		return nil
	})
}

func customersProfileCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "profile NAME", Short: "Print an enrolled customer's profile again", Args: takes(1, 1)}
	output := profileOutputFlag(cmd)
	return withCoordinator(cmd, func(ctx context.Context, coordinator api.CoordinatorClient, args []string) error {
		name, err := parse.Name[string](args[0])
		if err != nil {
			return usageError{err}
		}
		stream, err := coordinator.ListCustomers(ctx, &api.ListCustomersRequest{Name: name})
		if err != nil {
			return err
		}
		return each(stream, func(customer *api.CustomerStatus) error { return writeProfile(cmd, customer, *output) })
	})
}

func customersRemoveCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "remove NAME", Short: "End a customer's enrolment at all its PoPs", Args: takes(1, 1)}
	return withCoordinator(cmd, func(ctx context.Context, coordinator api.CoordinatorClient, args []string) error {
		name, err := parse.Name[string](args[0])
		if err != nil {
			return usageError{err}
		}
		if _, err := coordinator.RemoveCustomer(ctx, &api.RemoveCustomerRequest{Name: name}); err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Removed %s.\n", name)
		return err
	})
}

func profileOutputFlag(cmd *cobra.Command) *string {
	return cmd.Flags().StringP("output", "o", "-", "the `file` for the profile, or - for standard output")
}

func writeProfile(cmd *cobra.Command, status *api.CustomerStatus, output string) error {
	customer, err := message.ParseCustomer(status.GetEnrolled())
	if err != nil {
		return err
	}
	warn(cmd, message.Map(status.GetProblems(), printable))
	profile := client.MarshalProfile(customer, ids.ASN(status.GetFederationAs()))
	if output != "-" {
		return textfile.Write(output, profile, 0o644)
	}
	_, err = cmd.OutOrStdout().Write(profile)
	return err
}
