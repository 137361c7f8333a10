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
	return group("federation", "Make a federation's CA and its members' keys", federationInitCommand(), federationAddCommand(),
		federationGrantCommand(), federationPoolCommand(), federationVouchCommand(), federationSCIONCommand())
}

func federationInitCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "init DIR", Short: "Make a federation's CA, gossip key and empty roster", Args: takes(1, 1),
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

func federationAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "add DIR NAME --address IP", Short: "Make a member's keys and certificate, and put it on the roster", Args: takes(2, many),
		Example: "  outrider federation add ./federation ams --operator alpha --address 192.0.2.1 --scion 1-ff00:0:110,192.0.2.1:30100 --coordinator",
	}
	member := identity.Member{GossipPort: identity.DefaultGossipPort, APIPort: identity.DefaultAPIPort}
	flags := cmd.Flags()
	flags.Var(parsed(&member.Address, "ip", parse.Addr), "address", "where the other members reach it")
	flags.Var(parsed(&member.Operator, "name", parse.Name[ids.Operator]), "operator", "who runs it (default: its own name)")
	flags.Var(parsed(&member.SCION, "address", identity.ParseSCION), "scion", "its backbone socket, as ISD-AS,IP:PORT")
	flags.Var(parsed(&member.BackboneIP, "address", identity.ParseBackboneIP), "backbone-ip", "its socket on an IP backbone, as IP:PORT")
	flags.Var(parsedList(&member.Prefixes, "prefix", parse.Prefix), "prefix", "a prefix in its config file that it may redistribute; give as many as you need")
	flags.Var(parsed(&member.GossipPort, "port", parse.Port), "gossip-port", "its TCP and UDP port for gossip")
	flags.Var(parsed(&member.APIPort, "port", parse.Port), "api-port", "its coordinator's TCP port")
	flags.BoolVar(&member.Coordinator, "coordinator", false, "it also runs the coordinator")
	coordinatorOnly := flags.Bool("coordinator-only", false, "it runs the coordinator and is no PoP")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if member.Name, err = parse.Name[ids.PoP](args[1]); err != nil {
			return usageError{err}
		}
		// `--prefix A B` leaves B among the arguments.
		for _, arg := range args[2:] {
			prefix, err := parse.Prefix(arg)
			if len(member.Prefixes) == 0 {
				return takes(2, 2)(cmd, args)
			} else if err != nil {
				return usageError{err}
			}
			member.Prefixes = append(member.Prefixes, prefix)
		}
		if !member.Address.IsValid() {
			return usageErrorf("--address is missing; give the IP address at which the other members reach %s", member.Name)
		}
		member.Operator = cmp.Or(member.Operator, ids.Operator(member.Name))
		member.PoP, member.Coordinator = !*coordinatorOnly, member.Coordinator || *coordinatorOnly
		if err := identity.Add(args[0], member); err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Added %s. Copy %s to its host and name it as `identity` in the config.\n"+
			"Members that run already need the new federation.yaml and a restart.\n", member.Name, identity.MemberDir(args[0], member.Name))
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
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s may now redistribute %s.\nEvery member needs the new federation.yaml and a SIGHUP.\n",
			name, cmp.Or(strings.Join(message.Map(granted, netip.Prefix.String), ", "), "no prefix of its config file"))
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
				"Every member needs the new federation.yaml and a restart.\n", pool)
			return err
		},
	}
}
