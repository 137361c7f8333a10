package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/parse"
)

func federationRequestCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "request DIR NAME --address IP", Short: "Make keys on a member's own host, and a request to join or renew", Args: takes(2, many),
		Long: "Make keys in DIR on a member's own host, and a request for the CA's holder. If DIR is a member's already,\n" +
			"this asks to renew it with a new key, and takes from it whatever the flags do not say.",
		Example: "  outrider federation request /etc/outrider/identity sfo --operator beta --address 198.51.100.2",
	}
	describe := memberFlags(cmd)
	newWireGuardKey := cmd.Flags().Bool("new-wireguard-key", false, "replace the WireGuard key too, which takes a restart and new profiles for its customers")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		present, _, err := identity.Present(args[0])
		if err != nil {
			return err
		}
		member, err := describe(present, args)
		if err != nil {
			return err
		}
		request, err := identity.WriteRequest(args[0], member, *newWireGuardKey)
		if err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Asked for:\n%sSend %s to the CA's holder, and tell them the key's digest by another way.\n"+
			"With their answer: outrider federation join %s FILE\n", describeMember(request.Member, request), identity.RequestFile(args[0]), args[0])
		return err
	}
	return cmd
}

func rolesOf(s identity.Subject) (roles []string) {
	if s.PoP {
		roles = append(roles, "pop")
	}
	if s.Coordinator {
		roles = append(roles, "coordinator")
	}
	return roles
}

func parseRole(text string) (string, error) {
	if role := strings.ToLower(text); role == "pop" || role == "coordinator" {
		return role, nil
	}
	return "", fmt.Errorf("%q is not a role; use pop, coordinator or both", text)
}

func joinPrefixes(prefixes []netip.Prefix) string {
	return cmp.Or(strings.Join(message.Map(prefixes, netip.Prefix.String), ","), "none")
}

func describeMember(m identity.Member, r identity.Request) string {
	backbone := m.SCION
	if m.BackboneIP.IsValid() {
		backbone = strings.TrimSpace(backbone + " " + m.BackboneIP.String())
	}
	return fmt.Sprintf("  member    %s\n  operator  %s\n  roles     %s\n  prefixes  %s\n  address   %s, ports %d (gossip), %d (API), %d (Raft)\n"+
		"  backbone  %s\n  key       SHA-256 %s\n", m.Name, m.Operator, strings.Join(rolesOf(m.Subject), ","), joinPrefixes(m.Prefixes),
		m.Address, m.GossipPort, m.APIPort, m.RaftPort, printable(cmp.Or(backbone, "none")), r.KeyFingerprint())
}

// terms is what the CA's holder has decided about a request.
type terms struct {
	operator                     ids.Operator
	roles                        []string
	prefixes                     []netip.Prefix
	noPrefixes, asAsked, replace bool
}

// grant gives a request nothing that carries power unless the member has it already or the terms say so.
func (t terms) grant(asked identity.Member, standing identity.Standing) (identity.Member, error) {
	m := asked
	held, renewal := standing.Roster.Member(asked.Name)
	if renewal && !standing.Endorsed && !t.replace {
		return m, fmt.Errorf("%s is a member, and no valid certificate of it backs this request; if it has lost its key and you have checked that the request is its own, add --replace", asked.Name)
	}
	if !renewal {
		held.PoP = true
		if !slices.ContainsFunc(standing.Roster.Members, func(other identity.Member) bool { return other.Operator == asked.Operator }) {
			held.Operator = asked.Operator
		}
	}
	var open []string
	if m.Operator = cmp.Or(t.operator, asked.Operator); t.operator == "" && asked.Operator != held.Operator {
		open = append(open, "to act for the operator "+string(asked.Operator)+" (--operator)")
	}
	switch {
	case len(t.roles) > 0:
		m.PoP, m.Coordinator = slices.Contains(t.roles, "pop"), slices.Contains(t.roles, "coordinator")
	case asked.PoP && !held.PoP || asked.Coordinator && !held.Coordinator:
		open = append(open, "to be "+strings.Join(rolesOf(asked.Subject), " and ")+" (--roles)")
	default:
		// The member's copy of the roster may be old, so what it leaves out is not taken away.
		m.PoP, m.Coordinator = held.PoP, held.Coordinator
	}
	if m.Prefixes = t.prefixes; len(t.prefixes) == 0 && !t.noPrefixes {
		more := slices.DeleteFunc(slices.Clone(asked.Prefixes), func(p netip.Prefix) bool { return slices.Contains(held.Prefixes, p) })
		if m.Prefixes = slices.Concat(held.Prefixes, more); len(more) > 0 {
			open = append(open, "to redistribute "+joinPrefixes(more)+" (--prefix, --no-prefixes)")
		}
	}
	if len(open) > 0 && !t.asAsked {
		return m, fmt.Errorf("%s asks %s; decide with those flags, or grant it all with --as-asked", asked.Name, strings.Join(open, ", and "))
	}
	return m, nil
}

var errDryRun = errors.New("dry run")

func federationSignCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "sign FEDERATION_DIR REQUEST --output FILE", Short: "Admit or renew a member, as the CA", Args: takes(2, many),
		Long: "Admit or renew a member, as the CA. First check the key's digest with its operator; --dry-run shows it.\n" +
			"The coordinator's role, prefixes, and the name of an operator that has members already need your word.",
		Example: "  outrider federation sign ./federation request.pem --output sfo.pem --prefix 192.0.2.0/24",
	}
	var t terms
	flags := cmd.Flags()
	output := flags.StringP("output", "o", "", "the `file` for the answer")
	dryRun := flags.Bool("dry-run", false, "show what would be granted, and change nothing")
	flags.Var(parsed(&t.operator, "name", parse.Name[ids.Operator]), "operator", "who runs it")
	flags.Var(parsedList(&t.roles, "roles", parseRole), "roles", "pop, coordinator or pop,coordinator")
	flags.Var(parsedList(&t.prefixes, "prefix", parse.Prefix), "prefix", "all that it may redistribute from its config file")
	flags.BoolVar(&t.noPrefixes, "no-prefixes", false, "grant it no prefix")
	flags.BoolVar(&t.asAsked, "as-asked", false, "grant whatever it asks that no other flag decides")
	flags.BoolVar(&t.replace, "replace", false, "give a member's name to a key that the member has not endorsed")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if t.prefixes, err = trailingPrefixes(cmd, t.prefixes, args); err != nil {
			return err
		} else if t.noPrefixes && len(t.prefixes) > 0 {
			return usageErrorf("give --prefix or --no-prefixes, not both")
		}
		if err := checkAnswerFile(*output, args[0]); err != nil && !*dryRun {
			return err
		}
		request, err := identity.ReadRequest(args[1])
		if err != nil {
			return err
		}
		var granted identity.Member
		var roster identity.Roster
		err = identity.Answer(args[0], request, *output, func(standing identity.Standing) (_ identity.Member, err error) {
			roster = standing.Roster
			if granted, err = t.grant(request.Member, standing); err != nil {
				return granted, fmt.Errorf("%w\n%s", err, strings.TrimRight(describeMember(request.Member, request), "\n"))
			} else if *dryRun {
				return granted, errDryRun
			}
			return granted, nil
		})
		if errors.Is(err, errDryRun) {
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Would sign:\n%s", describeMember(granted, request))
			return err
		} else if err != nil {
			return err
		}
		text := fmt.Sprintf("Signed:\n%sSend %s to the member, and tell it by another way that the federation is %s.\n%s",
			describeMember(granted, request), *output, roster.Fingerprint, publishNext(args[0]))
		if _, renewal := roster.Member(granted.Name); renewal {
			text += fmt.Sprintf("Its older certificates stay valid. Once it has the new one: outrider federation revoke %s %s --certificate NUMBER\n", args[0], granted.Name)
		}
		_, err = fmt.Fprint(cmd.OutOrStdout(), text)
		return err
	}
	return cmd
}

// checkAnswerFile finds a wrong --output before anything is signed.
func checkAnswerFile(name, federationDir string) error {
	if name == "" {
		return usageErrorf("--output is missing; name a file for the answer")
	}
	parent, err := os.Stat(filepath.Dir(name))
	if err != nil {
		return fmt.Errorf("--output: %w", err)
	}
	existing, err := os.Stat(name)
	home, _ := os.Stat(federationDir)
	if err == nil && (existing.IsDir() || os.SameFile(parent, home)) {
		return usageErrorf("--output would overwrite %s; name another file", name)
	}
	return nil
}

func federationJoinCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "join DIR FILE", Short: "Install the CA's answer in the directory that made the request", Args: takes(2, 2),
		Example: "  outrider federation join /etc/outrider/identity sfo.pem",
	}
	var want identity.Fingerprint
	cmd.Flags().Var(parsed(&want, "digest", identity.ParseFingerprint), "fingerprint", "refuse an answer from any other federation")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		_, renewal, _ := identity.Present(args[0]) // Join replaces what cannot be read
		id, err := identity.Join(args[0], args[1], want)
		if err != nil {
			return err
		}
		next := fmt.Sprintf("Name %s as `identity` in the config.", args[0])
		if renewal {
			next = "A SIGHUP makes a running member use the new certificate. New roles, addresses or a new WireGuard key take a restart."
		} else if !cmd.Flags().Changed("fingerprint") {
			next = "Check that fingerprint with the CA's holder. " + next
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s is %s of operator %s in the federation %s.\n%s\n",
			id.Name, strings.Join(rolesOf(id.Subject), " and "), id.Operator, id.Roster.Fingerprint, next)
		return err
	}
	return cmd
}
