package main

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/parse"
	"outrider/sbas/client"
)

func clientCommand() *cobra.Command {
	return group("client", "Join a federation as a customer, and connect to its PoPs",
		clientPoPsCommand(), clientRequestCommand(), clientConnectCommand(), clientPrintCommand())
}

func keyDirFlag(cmd *cobra.Command, into *string) {
	cmd.Flags().StringVar(into, "dir", client.DefaultDir, "the `directory` of your private keys")
}

// morePrefixes serves `--flag A B`: arguments after the first go on with the flag's list.
func morePrefixes(into *[]netip.Prefix) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(*into) == 0 || len(args) == 0 {
			return takes(1, 1)(cmd, args)
		}
		for _, arg := range args[1:] {
			prefix, err := parse.Prefix(arg)
			if err != nil {
				return usageError{err}
			}
			*into = append(*into, prefix)
		}
		return nil
	}
}

type popDistanceRow struct {
	Name     ids.PoP      `json:"name"`
	Operator ids.Operator `json:"operator"`
	Address  netip.Addr   `json:"address"`
	// RTT is null for a PoP that did not answer.
	RTT     *float64 `json:"rtt_ms"`
	Nearest bool     `json:"nearest"`
}

func (r popDistanceRow) String() string {
	rtt := "no answer"
	if r.RTT != nil {
		rtt = fmt.Sprintf("%.1f ms", *r.RTT)
	}
	return fmt.Sprintf("%s\t%s\t%s\t%s", r.Name, r.Operator, printable(r.Address.String()), rtt)
}

func clientPoPsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "pops FEDERATION.yaml", Short: "List a federation's PoPs, the nearest first", Args: takes(1, 1)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		roster, err := identity.ReadRoster(args[0])
		if err != nil {
			return err
		}
		var rows []popDistanceRow
		for i, pop := range client.MeasurePoPs(cmd.Context(), roster) {
			row := popDistanceRow{Name: pop.Name, Operator: pop.Operator, Address: pop.Address}
			if pop.RTT > 0 {
				row.RTT, row.Nearest = new(millis(pop.RTT)), i == 0
			}
			rows = append(rows, row)
		}
		out := cmd.OutOrStdout()
		if *asJSON {
			err = printJSON(out, rows...)
		} else {
			err = printTable(out, "POP\tOPERATOR\tADDRESS\tRTT", rows)
		}
		switch {
		case err != nil:
		case len(rows) == 0:
			err = fmt.Errorf("%s lists no PoP", args[0])
		case !rows[0].Nearest:
			err = errors.New("no PoP answered; check this host's connection and firewall")
		case !*asJSON:
			fmt.Fprintf(out, "\nThe nearest is %s.\n", rows[0].Name)
		}
		return err
	}
	return cmd
}

func clientRequestCommand() *cobra.Command {
	r := message.Request{Protection: message.OnDemand, Mode: message.Observe}
	var dir, output string
	cmd := &cobra.Command{
		Use: "request FEDERATION.yaml --name NAME [--as AS --prefix PREFIX...] --output FILE", Args: morePrefixes(&r.Prefixes),
		Short: "Make your keys, and a signed request for an operator",
		Long:  "Make your keys, and a signed request for an operator.\nWithout prefixes it asks for addresses from the federation's pool.",
	}
	keyDirFlag(cmd, &dir)
	flags := cmd.Flags()
	flags.Var(parsed(&r.Name, "name", parse.Name[string]), "name", "your name in the federation")
	flags.Var(parsed(&r.AS, "AS", ids.ParseASN), "as", "the AS that originates your prefixes")
	flags.Var(parsedList(&r.Prefixes, "prefix", parse.Prefix), "prefix", "your own prefixes; give as many as you need")
	flags.Var(parsedList(&r.PoPs, "names", parse.Name[ids.PoP]), "pops", "the primary PoP, then the backups (default the two nearest)")
	flags.Var(parsed(&r.Protection, "when", message.ParseProtection), "protect", "when all PoPs attract your traffic: always or on-demand")
	flags.Var(parsed(&r.Mode, "mode", message.ParseMode), "mitigation", "what follows an attack: observe, manual or auto")
	flags.StringVarP(&output, "output", "o", "", "the `file` to write")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		switch {
		case r.Name == "" || output == "":
			return usageErrorf("--name and --output are needed")
		case r.FromPool() != (r.AS == 0):
			return usageErrorf("give both --as and --prefix, or neither for addresses from the pool")
		}
		roster, err := identity.ReadRoster(args[0])
		if err != nil {
			return err
		}
		application, err := client.Apply(cmd.Context(), roster, dir, r)
		if err != nil {
			return err
		}
		// A slip of --output must not cost a key or the federation's file.
		if _, notRequest := client.ReadApplication(output); notRequest != nil && holdsData(output) {
			return fmt.Errorf("%s exists and is not a request; name another --output", output)
		}
		if err := client.WriteApplication(output, application); err != nil {
			return err
		}
		fmt.Fprint(cmd.OutOrStdout(), stepsAfterRequest(application, output, dir))
		return nil
	}
	return cmd
}

func holdsData(name string) bool {
	info, err := os.Stat(name)
	return err == nil && (info.Size() > 0 || !info.Mode().IsRegular())
}

func stepsAfterRequest(a message.Application, file, dir string) string {
	var b strings.Builder
	fmt.Fprintf(&b, "Wrote %s: primary PoP %s", file, a.PoPs[0])
	for _, backup := range a.PoPs[1:] {
		fmt.Fprintf(&b, ", backup %s", backup)
	}
	fmt.Fprintf(&b, "; protect %s; mitigation %s.\nIt holds no secret. Your keys are in %s: back them up and send them to nobody.\n\nNext:\n", a.Protection, a.Mode, dir)
	if !a.FromPool() {
		fmt.Fprintf(&b, "- Publish a ROA for each prefix with origin %s.\n", a.AS)
		fmt.Fprintf(&b, "- Send the file to the holder of the federation's CA, who runs `outrider federation vouch DIR %s`.\n", file)
		fmt.Fprintf(&b, "  Tell them by another way that your owner key is SHA-256 %x.\n", sha256.Sum256(a.Owner()))
	}
	fmt.Fprintf(&b, "- Have an operator run `outrider customers add %s --output PROFILE` and send you the profile.\n", file)
	fmt.Fprintf(&b, "- Run `outrider client connect PROFILE --dir %s`.\n", dir)
	return b.String()
}
