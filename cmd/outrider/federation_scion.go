package main

import (
	"fmt"
	"io"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"outrider/internal/identity"
	"outrider/sbas/scionnet"
)

const (
	// A router's port for a link is this plus the index of the member at the far end. It is below the ephemeral ports.
	scionLinkPorts = 31000

	scionAuthorityDir = "scion-authority"
	scionMemberDir    = "scion"
)

// scionMember is a member with a SCION address.
type scionMember struct {
	identity.Member
	as scionnet.AS
}

// scionLink has its members in the roster's order.
type scionLink [2]scionMember

func federationSCIONCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "scion DIR", Short: "Make a private SCION network for the members that have a SCION address", Args: takes(1, 1),
		Long: "Make a private SCION network for the members that have a SCION address.\n" +
			"Run it again when members or links change: the trust root and all keys are kept.",
		Example: "  outrider federation scion ./federation\n  outrider federation scion ./federation --link ams,fra --link fra,nyc",
	}
	chosen := cmd.Flags().StringArray("link", nil, "join the members `A,B`; give one for each link (default: every pair)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		dir := args[0]
		members, err := readSCIONMembers(dir)
		if err != nil {
			return err
		}
		links, err := chooseSCIONLinks(members, *chosen)
		if err != nil {
			return err
		}
		var network scionnet.Network
		homes := map[string]string{}
		for _, m := range members {
			network.ASes, homes[m.as.IA] = append(network.ASes, m.as), filepath.Join(identity.MemberDir(dir, m.Name), scionMemberDir)
		}
		for _, link := range links {
			network.Links = append(network.Links, scionnet.Link{A: link[0].as.IA, B: link[1].as.IA, AddrA: link.socket(0), AddrB: link.socket(1)})
		}
		expires, err := scionnet.Distribute(filepath.Join(dir, scionAuthorityDir), homes, network)
		if err != nil {
			return err
		}
		out := cmd.OutOrStdout()
		fmt.Fprintf(out, "Wrote a SCION network of %d ASes, valid until %s. Keep %s secret.\n\n",
			len(members), expires.Format(time.DateOnly), filepath.Join(dir, scionAuthorityDir))
		return printSCIONSteps(out, members, links, homes)
	}
	return cmd
}

func readSCIONMembers(dir string) (members []scionMember, err error) {
	roster, err := identity.ReadRoster(filepath.Join(dir, "federation.yaml"))
	if err != nil {
		return nil, err
	}
	for _, m := range roster.Members {
		if m.SCION == "" {
			continue
		}
		as, err := scionnet.ASOf(m.SCION)
		if err != nil {
			return nil, fmt.Errorf("member %s: %w", m.Name, err)
		}
		for _, other := range members {
			if other.as.IA == as.IA || other.Address == m.Address {
				return nil, fmt.Errorf("%s and %s each need an ISD-AS and a public address of their own", other.Name, m.Name)
			}
		}
		members = append(members, scionMember{m, as})
	}
	if len(members) < 2 {
		return nil, fmt.Errorf("a SCION network needs two members with a SCION address, and the roster has %d; add them with `outrider federation add --scion`", len(members))
	}
	return members, nil
}

// chooseSCIONLinks takes the pairs named, or else all whose public addresses are of one family.
func chooseSCIONLinks(members []scionMember, chosen []string) (links []scionLink, err error) {
	wanted := map[[2]int]bool{}
	for _, text := range chosen {
		find := func(name string) int {
			return slices.IndexFunc(members, func(m scionMember) bool { return strings.EqualFold(string(m.Name), strings.TrimSpace(name)) })
		}
		first, second, _ := strings.Cut(text, ",")
		a, b := find(first), find(second)
		if a < 0 || b < 0 || a == b {
			return nil, usageErrorf("--link %q does not name two members with a SCION address, like %s,%s", text, members[0].Name, members[1].Name)
		}
		wanted[[2]int{min(a, b), max(a, b)}] = true
	}
	for i, a := range members {
		for j, b := range members {
			if wanted[[2]int{i, j}] || len(chosen) == 0 && i < j && a.Address.Is4() == b.Address.Is4() {
				links = append(links, scionLink{a, b})
			}
		}
	}
	return links, requireConnected(members, links)
}

func requireConnected(members []scionMember, links []scionLink) error {
	reached := map[string]bool{members[0].as.IA: true}
	for before := 0; before < len(reached); {
		before = len(reached)
		for _, link := range links {
			if a, b := link[0].as.IA, link[1].as.IA; reached[a] || reached[b] {
				reached[a], reached[b] = true, true
			}
		}
	}
	for _, m := range members {
		if !reached[m.as.IA] {
			return fmt.Errorf("no links lead from %s to %s; a link needs public addresses of one family and, if any is chosen, its own --link", members[0].Name, m.Name)
		}
	}
	return nil
}

func (l scionLink) socket(end int) netip.AddrPort {
	return netip.AddrPortFrom(l[end].Address, uint16(scionLinkPorts+l[1-end].Index))
}

func (l scionLink) String() string {
	return fmt.Sprintf("%s,%s\t%s\t%s", l[0].Name, l[1].Name, l.socket(0), l.socket(1))
}

func printSCIONSteps(out io.Writer, members []scionMember, links []scionLink, homes map[string]string) error {
	fmt.Fprintln(out, "Let these UDP sockets reach each other:")
	if err := printTable(out, "LINK\tFROM\tTO", links); err != nil {
		return err
	}
	fmt.Fprintln(out, "\nCopy each member's directory to any path on its host, and start or restart these inside it:")
	for _, service := range scionnet.DistributedServices() {
		fmt.Fprintln(out, " ", service.Program, strings.Join(service.Args, " "))
	}
	for _, m := range members {
		if _, err := fmt.Fprintf(out, "\n%s has the directory %s, and in its config:\n  backbone:\n    scion_daemon: %q\n",
			m.Name, homes[m.as.IA], scionnet.DistributedDaemonAddress(m.as)); err != nil {
			return err
		}
	}
	return nil
}
