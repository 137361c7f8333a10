package main

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/parse"
)

func federationCommand() *cobra.Command {
	return group("federation", "Make a federation, and admit and revoke its members", federationInitCommand(), federationAddCommand(),
		federationRequestCommand(), federationSignCommand(), federationJoinCommand(), federationListCommand(),
		federationRevokeCommand(), federationRotateCommand(), federationPublishCommand(),
		federationGrantCommand(), federationPoolCommand(), federationVouchCommand(), federationSCIONCommand())
}

// publishNext is the step after every change to a federation's directory.
func publishNext(dir string) string {
	return fmt.Sprintf("To tell the members that run: outrider federation publish %s\n", identity.BulletinFile(dir))
}

func federationInitCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "init DIR", Short: "Make a federation's CA and its empty roster", Args: takes(1, 1),
		Example: "  outrider federation init ./federation --as 64512",
	}
	var roster identity.Roster
	var internal []netip.Prefix
	cmd.Flags().Var(parsed(&roster.AS, "number", ids.ParseASN), "as", "the AS that the PoPs form; without one they only detect")
	cmd.Flags().Var(parsedList(&internal, "prefix", parse.Prefix), "internal",
		fmt.Sprintf("addresses for the PoPs on the backbone, one prefix a family (default %s,%s)", identity.DefaultInternal4, identity.DefaultInternal6))
	cmd.Flags().Var(parsedList(&roster.Pools, "prefix", parse.Prefix), "pool", "the federation's own addresses for customers that bring none, one prefix a family")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		for _, prefix := range internal {
			family := &roster.Internal6
			if prefix.Addr().Is4() {
				family = &roster.Internal4
			}
			if family.IsValid() {
				return usageErrorf("--internal takes one prefix a family, not both %s and %s", *family, prefix)
			}
			*family = prefix
		}
		if err := identity.Init(args[0], roster); err != nil {
			return err
		}
		_, err := fmt.Fprintf(cmd.OutOrStdout(), "Made a federation in %s. Keep its ca-key.pem secret.\n"+
			"Next: outrider federation add %[1]s NAME --address IP --coordinator\n", args[0])
		return err
	}
	return cmd
}

// memberFlags adds the flags that describe a member. The function that it returns
// applies them, and the arguments from NAME on, to what is known already.
func memberFlags(cmd *cobra.Command) func(known identity.Member, args []string) (identity.Member, error) {
	given := identity.Member{GossipPort: identity.DefaultGossipPort, APIPort: identity.DefaultAPIPort, RaftPort: identity.DefaultRaftPort}
	flags := cmd.Flags()
	flags.Var(parsed(&given.Address, "ip", parse.Addr), "address", "where the other members reach it")
	flags.Var(parsed(&given.Operator, "name", parse.Name[ids.Operator]), "operator", "who runs it (default: its own name)")
	flags.Var(parsed(&given.SCION, "address", identity.ParseSCION), "scion", "its backbone socket, as ISD-AS,IP:PORT")
	flags.Var(parsed(&given.BackboneIP, "address", identity.ParseBackboneIP), "backbone-ip", "its socket on an IP backbone, as IP:PORT")
	flags.Var(parsedList(&given.Prefixes, "prefix", parse.Prefix), "prefix", "a prefix in its config file that it may redistribute; give as many as you need")
	flags.Var(parsed(&given.GossipPort, "port", parse.Port), "gossip-port", "its TCP and UDP port for gossip")
	flags.Var(parsed(&given.APIPort, "port", parse.Port), "api-port", "its coordinator's TCP port")
	flags.Var(parsed(&given.RaftPort, "port", parse.Port), "raft-port", "its coordinator's TCP port for the other coordinators")
	flags.BoolVar(&given.Coordinator, "coordinator", false, "it also runs a coordinator")
	coordinatorOnly := flags.Bool("coordinator-only", false, "it runs a coordinator and is no PoP")
	given.GossipPort, given.APIPort, given.RaftPort = 0, 0, 0 // the help has taken them, and zero now means not given
	return func(m identity.Member, args []string) (_ identity.Member, err error) {
		if m.Name == "" || flags.Changed("coordinator") || flags.Changed("coordinator-only") {
			m.PoP, m.Coordinator = !*coordinatorOnly, given.Coordinator || *coordinatorOnly
		}
		if m.Name, err = parse.Name[ids.PoP](args[1]); err != nil {
			return m, usageError{err}
		}
		if given.Prefixes, err = trailingPrefixes(cmd, given.Prefixes, args); err != nil {
			return m, err
		} else if len(given.Prefixes) > 0 {
			m.Prefixes = given.Prefixes
		}
		if m.Address = cmp.Or(given.Address, m.Address); !m.Address.IsValid() {
			return m, usageErrorf("--address is missing; give the IP address at which the other members reach %s", m.Name)
		}
		m.Operator = cmp.Or(given.Operator, m.Operator, ids.Operator(m.Name))
		m.SCION, m.BackboneIP = cmp.Or(given.SCION, m.SCION), cmp.Or(given.BackboneIP, m.BackboneIP)
		m.GossipPort, m.APIPort, m.RaftPort = cmp.Or(given.GossipPort, m.GossipPort), cmp.Or(given.APIPort, m.APIPort), cmp.Or(given.RaftPort, m.RaftPort)
		return m, nil
	}
}

// trailingPrefixes serves `--prefix A B`, which leaves B behind a command's two arguments.
func trailingPrefixes(cmd *cobra.Command, prefixes []netip.Prefix, args []string) ([]netip.Prefix, error) {
	if len(prefixes) == 0 {
		return nil, takes(2, 2)(cmd, args)
	}
	for _, arg := range args[2:] {
		prefix, err := parse.Prefix(arg)
		if err != nil {
			return nil, usageError{err}
		}
		prefixes = append(prefixes, prefix)
	}
	return prefixes, nil
}

func federationAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "add DIR NAME --address IP", Short: "Make a member's keys and certificate, and put it on the roster", Args: takes(2, many),
		Long: "Make a member's keys and certificate, and put it on the roster. You then hold its keys;\n" +
			"for another operator's member, use `request`, `sign` and `join`.",
		Example: "  outrider federation add ./federation ams --operator alpha --address 192.0.2.1 --scion 1-ff00:0:110,192.0.2.1:30100 --coordinator",
	}
	describe := memberFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		member, err := describe(identity.Member{}, args)
		if err != nil {
			return err
		}
		if err := identity.Add(args[0], member); err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Added %s. Move %s to its host and name it as `identity` in the config.\n%s",
			member.Name, identity.MemberDir(args[0], member.Name), publishNext(args[0]))
		return err
	}
	return cmd
}

func federationGrantCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "grant DIR NAME PREFIX...", Short: "Let a PoP redistribute prefixes in its config file", Args: takes(3, many),
		Example: "  outrider federation grant ./federation ams 192.0.2.0/24 2001:db8:1::/48",
	}
	revoke := cmd.Flags().Bool("revoke", false, "take the prefixes back")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		name, err := parse.Name[ids.PoP](args[1])
		if err != nil {
			return usageError{err}
		}
		var prefixes []netip.Prefix
		if err := parsedList(&prefixes, "prefix", parse.Prefix).Set(strings.Join(args[2:], " ")); err != nil {
			return usageError{err}
		} else if len(prefixes) == 0 {
			return usageErrorf("name a prefix; usage: %s", cmd.UseLine())
		}
		change := identity.Grant
		if *revoke {
			change = identity.Revoke
		}
		granted, err := change(args[0], name, prefixes)
		if err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s may now redistribute %s.\n%s",
			name, cmp.Or(strings.Join(message.Map(granted, netip.Prefix.String), ", "), "no prefix of its config file"), publishNext(args[0]))
		return err
	}
	return cmd
}

func federationPoolCommand() *cobra.Command {
	return &cobra.Command{
		Use: "pool DIR PREFIX", Short: "Add a pool of addresses for customers that bring no prefix", Args: takes(2, 2),
		Example: "  outrider federation pool ./federation 203.0.113.0/24",
		RunE: func(cmd *cobra.Command, args []string) error {
			pool, err := parse.Prefix(args[1])
			if err != nil {
				return usageError{err}
			}
			if err := identity.AddPool(args[0], pool); err != nil {
				return err
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Added the pool %s. It needs a ROA for the federation's AS.\n"+
				"%sEach then needs a restart to use the pool.\n", pool, publishNext(args[0]))
			return err
		},
	}
}
