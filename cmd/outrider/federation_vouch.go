package main

import (
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"outrider/coord/registry"
	"outrider/internal/identity"
	"outrider/internal/message"
	"outrider/internal/parse"
	"outrider/sbas/client"
)

const defaultDeedTerm = "5y"

// parseDeedTerm reads years and days, which parse.Duration does not know.
func parseDeedTerm(text string) (time.Duration, error) {
	const day, longest = 24 * time.Hour, 100 * 365 * 24 * time.Hour
	for suffix, unit := range map[string]time.Duration{"y": 365 * day, "d": day} {
		number, found := strings.CutSuffix(strings.ToLower(text), suffix)
		if count, err := strconv.ParseInt(strings.TrimSpace(number), 10, 64); found && err == nil && count > 0 {
			return time.Duration(min(count, int64(longest/unit))) * unit, nil
		}
	}
	term, err := parse.Duration(text)
	if err != nil {
		return 0, fmt.Errorf("%q is not a time above zero with a unit; write it like 5y, 90d or 12h", text)
	}
	return term, nil
}

func federationVouchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "vouch DIR FILE", Short: "Sign, as the CA, that a customer owns the prefixes in its request", Args: takes(2, 2),
		Long: "Sign, as the CA, that a customer owns the prefixes in its request. Every PoP takes the CA's word for it,\n" +
			"so first check with the prefixes' registered holder that the request and its owner's key are theirs.",
		Example: "  outrider federation vouch ./federation acme.request --for 2y",
	}
	term, _ := parseDeedTerm(defaultDeedTerm)
	termFlag := parsed(&term, "time", parseDeedTerm)
	termFlag.shown = defaultDeedTerm
	cmd.Flags().Var(termFlag, "for", "how long the deed lasts, such as 2y or 90d")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ca, err := identity.LoadAuthority(args[0])
		if err != nil {
			return err
		}
		a, err := client.ReadApplication(args[1])
		if err != nil {
			return err
		}
		if a.Federation != ca.Roster.Fingerprint {
			return fmt.Errorf("%s was made for another federation; the customer needs this one's federation.yaml", args[1])
		}
		ledger, err := identity.ReadLedger(args[0])
		if err != nil {
			return err
		}
		if slices.ContainsFunc(ledger.RevokedOwners, func(owner ed25519.PublicKey) bool { return owner.Equal(a.Owner()) }) {
			return fmt.Errorf("the owner key of %s is revoked; the customer must make a request with new keys", args[1])
		}
		if err := registry.CheckRequest(ca.Roster, a.Request); err != nil {
			warn(cmd, []string{"the coordinator will refuse it: " + err.Error()})
		}
		next := "Next: outrider customers add " + args[1]
		if a.FromPool() {
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "%s asks for addresses from the pool, which needs no deed.\n%s\n", a.Name, next)
			return err
		}
		expires := slices.MinFunc([]time.Time{time.Now().Add(term), ca.Expires()}, time.Time.Compare).UTC()
		a.Deed = new(message.Deed{Owner: a.Owner(), AS: a.AS, Prefixes: a.Prefixes, Expires: expires}.Signed(ca))
		if err := client.WriteApplication(args[1], a); err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Vouched until %s for:\n  customer   %s\n  origin     %s\n  prefixes   %s\n  owner key  SHA-256 %x\n"+
			"Every PoP takes the CA's word for this. Pass the file on only if you have checked that its sender owns these prefixes.\n%s\n",
			expires.Format(time.DateOnly), a.Name, a.AS, strings.Join(message.Map(a.Prefixes, netip.Prefix.String), ", "), sha256.Sum256(a.Owner()), next)
		return err
	}
	return cmd
}
