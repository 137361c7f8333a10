package testbed

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"

	"outrider/internal/ids"
	"outrider/internal/textfile"
	"outrider/sbas/scionnet"
	"outrider/testbed/wire"
)

// startFederation sets the PoPs up as their operators would, and starts them.
func (l *lab) startFederation(ctx context.Context) error {
	if len(l.topology.pops) == 0 {
		return nil
	}
	if err := l.startSCION(); err != nil {
		return fmt.Errorf("setting up SCION: %w", err)
	}
	if err := l.enrolMembers(ctx); err != nil {
		return err
	}
	if err := l.writeROAs(l.topology.unsigned); err != nil {
		return err
	}
	if l.topology.related {
		if err := l.writeRelationships(); err != nil {
			return err
		}
	}
	for i, p := range l.topology.pops {
		config := l.nodeConfig(i, p)
		for j, c := range l.topology.customersOf(p.name) {
			addresses := tunnelAddresses(i, 2+j)
			key, err := l.addCustomer(c, addresses, tunnelAddresses(i, 1))
			if err != nil {
				return fmt.Errorf("customer %s: %w", c.name, err)
			}
			config.enrol(c, key, addresses)
		}
		if l.topology.hasSwitch(p.name) {
			if err := l.startSwitch(l.hosts[p.name]); err != nil {
				return err
			}
		}
		if err := l.startNode(l.hosts[p.name], config); err != nil {
			return err
		}
		if p.coordinator && l.desk == nil {
			l.desk = l.nodes[p.name]
		}
	}
	return l.launchCoordinators()
}

func scionAS(index int, p pop) scionnet.AS { return scionnet.AS{IA: p.scion, Host: scionHost(index)} }

// startSCION gives each PoP a SCION AS, joined to the others by links that the Internet never sees.
func (l *lab) startSCION() error {
	network := scionnet.Network{}
	ias := map[string]string{}
	for i, p := range l.topology.pops {
		network.ASes = append(network.ASes, scionAS(i, p))
		ias[p.name] = p.scion
		if err := l.hosts[p.name].addAddresses(scionHost(i)); err != nil {
			return err
		}
	}
	for n, spec := range l.topology.backbone {
		const port = 50000
		a, b := scionLinkAddress(n, 1), scionLinkAddress(n, 2)
		if err := l.connect(hop{from: spec.a, to: spec.b, backbone: true},
			wire.End{Device: "scion-" + spec.b, Addresses: []netip.Prefix{a}},
			wire.End{Device: "scion-" + spec.a, Addresses: []netip.Prefix{b}}, spec.delay); err != nil {
			return err
		}
		network.Links = append(network.Links, scionnet.Link{
			A: ias[spec.a], AddrA: netip.AddrPortFrom(a.Addr(), port),
			B: ias[spec.b], AddrB: netip.AddrPortFrom(b.Addr(), port),
		})
	}
	dir := filepath.Join(l.dir, "scion")
	if err := scionnet.Generate(dir, network); err != nil {
		return err
	}
	for _, p := range l.topology.pops {
		for _, service := range scionnet.Services(dir, p.scion) {
			if _, err := l.start(l.hosts[p.name], service.Program, exec.Command(l.programs[service.Program], service.Args...)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (l *lab) federationDir() string { return filepath.Join(l.dir, "federation") }

func (l *lab) identityDir(pop string) string { return filepath.Join(l.federationDir(), "members", pop) }

func (l *lab) roaFile() string { return filepath.Join(l.dir, "vrps.json") }

func (l *lab) enrolMembers(ctx context.Context) error {
	commands := [][]string{{
		"federation", "init", l.federationDir(), "--as", strconv.Itoa(int(sbasAS)),
		"--internal", federationInternal[0].String(), "--internal", federationInternal[1].String(),
	}}
	if l.topology.hasPool() {
		commands[0] = append(commands[0], repeated("--pool", pool[:])...)
	}
	for i, p := range l.topology.pops {
		add := []string{
			"federation", "add", l.federationDir(), p.name, "--operator", p.operator,
			"--address", l.hosts[p.name].public().String(), "--scion", scionnet.BackboneAddress(scionAS(i, p)),
		}
		if p.coordinator {
			add = append(add, "--coordinator")
		}
		for _, c := range l.topology.customersOf(p.name) {
			if !c.ungranted {
				add = append(add, repeated("--prefix", c.owned())...)
			}
		}
		commands = append(commands, add)
	}
	for _, args := range commands {
		if _, err := l.hosts[l.topology.pops[0].name].output(ctx, l.programs["outrider"], args...); err != nil {
			return err
		}
	}
	return nil
}

func repeated(flag string, prefixes []netip.Prefix) (args []string) {
	for _, prefix := range prefixes {
		args = append(args, flag, prefix.String())
	}
	return args
}

// writeROAs lets the pool and every customer's prefixes, but for some, be announced down to /24 and /48.
func (l *lab) writeROAs(except []netip.Prefix) error {
	type roa struct {
		ASN       string       `json:"asn"`
		Prefix    netip.Prefix `json:"prefix"`
		MaxLength int          `json:"maxLength"`
	}
	var roas []roa
	sign := func(as ids.ASN, prefixes []netip.Prefix) {
		for _, prefix := range prefixes {
			if !slices.Contains(except, prefix) {
				roas = append(roas, roa{as.String(), prefix, [2]int{24, 48}[familyOf(prefix.Addr())]})
			}
		}
	}
	sign(sbasAS, pool[:])
	for _, c := range l.topology.customers {
		sign(c.as, c.owned())
	}
	text, err := json.Marshal(map[string][]roa{"roas": roas})
	if err != nil {
		return err
	}
	return textfile.Write(l.roaFile(), text, 0o644)
}
