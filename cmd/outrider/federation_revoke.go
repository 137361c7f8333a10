package main

import (
	"crypto/sha256"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/parse"
	"outrider/sbas/client"
)

func federationRevokeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "revoke DIR {NAME [--certificate NUMBER] | --customer FILE}", Short: "Revoke a member, one of its certificates, or a customer's deeds", Args: takes(1, 2),
		Example: "  outrider federation revoke ./federation sfo\n  outrider federation revoke ./federation sfo --certificate 3\n" +
			"  outrider federation revoke ./federation --customer acme.request",
	}
	number := cmd.Flags().Uint64("certificate", 0, "revoke only the certificate with this `number`, as list shows it")
	customer := cmd.Flags().String("customer", "", "revoke the owner key of the request in this `file`, with all its deeds")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		var done string
		switch one := cmd.Flags().Changed("certificate"); {
		case *customer != "" && len(args) == 1 && !one:
			done, err = revokeCustomer(args[0], *customer)
		case *customer != "" || len(args) == 1:
			return usageErrorf("name either a member or a customer's request; usage: %s", cmd.UseLine())
		case one:
			done, err = revokeMember(cmd, args[0], args[1], number)
		default:
			done, err = revokeMember(cmd, args[0], args[1], nil)
		}
		if err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s\n%s", done, publishNext(args[0]))
		return err
	}
	return cmd
}

func revokeCustomer(dir, file string) (done string, err error) {
	a, err := client.ReadApplication(file)
	if err != nil {
		return "", err
	}
	ca, err := identity.LoadAuthority(dir)
	if err != nil {
		return "", err
	}
	if a.Federation != ca.Roster.Fingerprint {
		return "", fmt.Errorf("%s was made for another federation", file)
	}
	return fmt.Sprintf("Revoked %s's owner key, SHA-256 %x, with all its deeds.", a.Name, sha256.Sum256(a.Owner())), identity.RevokeDeeds(dir, a.Owner())
}

// revokeMember revokes one certificate, or the whole member if that is nil.
func revokeMember(cmd *cobra.Command, dir, text string, certificate *uint64) (done string, err error) {
	name, err := parse.Name[ids.PoP](text)
	if err != nil {
		return "", usageError{err}
	}
	before, err := identity.ReadLedger(dir)
	if err != nil {
		return "", err
	}
	if certificate == nil {
		done, err = "Removed "+string(name)+", revoked its certificates and replaced the gossip key.", identity.Remove(dir, name)
	} else {
		done, err = fmt.Sprintf("Revoked %s's certificate %d and replaced the gossip key.", name, *certificate), identity.RevokeCertificate(dir, name, *certificate)
	}
	if err != nil {
		return "", err
	}
	after, err := identity.ReadLedger(dir)
	if err != nil {
		return "", err
	}
	if slices.ContainsFunc(after.Certificates, func(c identity.Certificate) bool { return c.Member == name && !c.Revoked }) {
		return done, nil
	}
	if certificate != nil {
		warn(cmd, []string{fmt.Sprintf("%s has no valid certificate left; it needs `federation request`, and you `federation sign --replace`", name)})
	}
	if m, _ := before.Roster.Member(name); m.Coordinator {
		warn(cmd, []string{fmt.Sprintf("%s is a coordinator; the others need a majority without it, so see `outrider coordinators` before you publish", name)})
	}
	return done, nil
}

func federationRotateCommand() *cobra.Command {
	return &cobra.Command{
		Use: "rotate-gossip DIR", Short: "Replace the gossip key while the members run", Args: takes(1, 1),
		Example: "  outrider federation rotate-gossip ./federation",
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := identity.RotateGossip(args[0]); err != nil {
				return err
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "Made a new gossip key.\n%s", publishNext(args[0]))
			return err
		},
	}
}

// certificateRow is a certificate, with what the roster says of its holder unless that was removed.
type certificateRow struct {
	Member      ids.PoP        `json:"member"`
	Certificate uint64         `json:"certificate"`
	State       string         `json:"state"`
	Expires     time.Time      `json:"expires"`
	Operator    ids.Operator   `json:"operator"`
	Roles       []string       `json:"roles"`
	Address     netip.Addr     `json:"address"`
	Prefixes    []netip.Prefix `json:"prefixes"`
}

func (r certificateRow) String() string {
	holder := "-\t-\t-\t-"
	if r.Address.IsValid() {
		holder = fmt.Sprintf("%s\t%s\t%s\t%s", r.Operator, strings.Join(r.Roles, ","), r.Address, joinPrefixes(r.Prefixes))
	}
	return fmt.Sprintf("%s\t%d\t%s\t%s\t%s", r.Member, r.Certificate, r.State, r.Expires.Format(time.DateOnly), holder)
}

func certificateRows(ledger identity.Ledger) (rows []certificateRow) {
	for _, c := range ledger.Certificates {
		m, _ := ledger.Roster.Member(c.Member)
		row := certificateRow{c.Member, c.Number, "valid", c.Expires, m.Operator, list(rolesOf(m.Subject)), m.Address, list(m.Prefixes)}
		if c.Revoked {
			row.State = "revoked"
		} else if time.Now().After(c.Expires) {
			row.State = "ended"
		}
		rows = append(rows, row)
	}
	slices.SortStableFunc(rows, func(a, b certificateRow) int { return strings.Compare(string(a.Member), string(b.Member)) })
	return rows
}

func federationListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "list DIR", Short: "Show the members, their certificates, and what is revoked", Args: takes(1, 1),
		Example: "  outrider federation list ./federation",
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ledger, err := identity.ReadLedger(args[0])
		if err != nil {
			return err
		}
		out := cmd.OutOrStdout()
		if *asJSON {
			return printJSON(out, certificateRows(ledger)...)
		}
		fmt.Fprintf(out, "Federation %s, bulletin %d\n", ledger.Roster.Fingerprint, ledger.Serial)
		for _, owner := range ledger.RevokedOwners {
			fmt.Fprintf(out, "Revoked owner key SHA-256 %x\n", sha256.Sum256(owner))
		}
		return printTable(out, "\nMEMBER\tCERTIFICATE\tSTATE\tUNTIL\tOPERATOR\tROLES\tADDRESS\tPREFIXES", certificateRows(ledger))
	}
	return cmd
}
