package backbone_test

import (
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/scionproto/scion/pkg/snet"
	topology "github.com/scionproto/scion/private/topology/json"

	"outrider/sbas/scionnet"
)

// cable carries a SCION link between two namespaces.
type cable struct {
	cut   atomic.Bool
	delay atomic.Int64
	// sent counts each PoP's backbone packets.
	sent [3]atomic.Int64
}

func (c *cable) carry(from, to *net.UDPConn, router netip.AddrPort) {
	buffer := make([]byte, 2000)
	for n, err := from.Read(buffer); err == nil; n, err = from.Read(buffer) {
		packet := snet.Packet{Bytes: slices.Clone(buffer[:n])}
		if packet.Decode() == nil {
			udp, _ := packet.Payload.(snet.UDPPayload)
			for pop := range c.sent {
				if udp.SrcPort == scionnet.BackbonePort && packet.Source.IA.String() == scionAS(pop).IA {
					c.sent[pop].Add(1)
				}
			}
		}
		send := func() { _, _ = to.WriteToUDPAddrPort(packet.Bytes, router) }
		switch delay := time.Duration(c.delay.Load()); {
		case c.cut.Load():
		case delay > 0:
			time.AfterFunc(delay, send)
		default:
			send()
		}
	}
}

// scionAS has IPv6 for PoP 2, as do its cables.
func scionAS(pop int) scionnet.AS {
	return scionnet.AS{IA: fmt.Sprintf("1-ff00:0:1%d0", pop+1), Host: addresses(20, pop+1)[pop/2]}
}

// triangle is a real SCION network with an AS for each PoP. A cable has the number of the PoP that it does not touch.
type triangle struct {
	world
	cables [3]cable
}

// newTriangle starts the services in copies of what Distribute wrote. The
// third AS joined later, and the second has yet to learn of that trust root.
func newTriangle(t *testing.T, lifetime time.Duration) *triangle {
	n, network := &triangle{world: newWorld(t)}, scionnet.Network{}
	dir, homes := t.TempDir(), map[string]string{}
	for i, pop := range n.pops {
		as := scionAS(i)
		network.ASes, homes[as.IA] = append(network.ASes, as), filepath.Join(dir, as.IA)
		pop.addAddress(t, as.Host)
		network.Links = append(network.Links, n.lay(t, i))
	}
	for _, stage := range []scionnet.Network{{ASes: network.ASes[:2], Lifetime: lifetime}, network} {
		_, err := scionnet.Distribute(filepath.Join(dir, "authority"), homes, stage)
		check(t, err)
	}
	check(t, os.Remove(filepath.Join(homes[scionAS(1).IA], "certs", "ISD1-B1-S2.trc")))
	for i, pop := range n.pops {
		home := t.TempDir()
		check(t, os.CopyFS(home, os.DirFS(homes[scionAS(i).IA])))
		addGateway(t, home, i)
		for _, service := range scionnet.DistributedServices() {
			pop.serve(t, home, service.Program, service.Args...)
		}
		pop.addAddress(t, behindGateway(i).Addr())
		pop.serve(t, home, "scion-gateway", "--config", "gateway.toml")
	}
	check(t, os.RemoveAll(dir))
	return n
}

// lay has the cable stand in for the far router in each of its two namespaces.
func (n *triangle) lay(t *testing.T, cable int) scionnet.Link {
	a, b := (cable+1)%3, (cable+2)%3
	socket := func(pop int) netip.AddrPort {
		return netip.AddrPortFrom(addresses(30+cable, pop+1)[max(a, b)/2], 31000)
	}
	for _, pop := range []int{a, b} {
		n.pops[pop].addAddress(t, socket(a).Addr())
		n.pops[pop].addAddress(t, socket(b).Addr())
	}
	atA, atB := n.pops[a].udp(t, socket(b)), n.pops[b].udp(t, socket(a))
	go n.cables[cable].carry(atA, atB, socket(b))
	go n.cables[cable].carry(atB, atA, socket(a))
	return scionnet.Link{A: scionAS(a).IA, B: scionAS(b).IA, AddrA: socket(a), AddrB: socket(b)}
}

// cutOnly cuts these cables and mends the others.
func (n *triangle) cutOnly(cables ...int) {
	for i := range n.cables {
		n.cables[i].cut.Store(slices.Contains(cables, i))
	}
}

func (n *triangle) setup(pop int) setup {
	s := setupOf(pop, func(pop int) string { return scionnet.BackboneAddress(scionAS(pop)) })
	s.Daemon = scionnet.DistributedDaemonAddress(scionAS(pop))
	return s
}

func behindGateway(pop int) netip.AddrPort { return netip.AddrPortFrom(addresses(21, pop+1)[0], 30100) }

const gatewayConfig = `[log.console]
level = "error"
[sciond_connection]
address = %q
[gateway]
traffic_policy_file = "traffic.json"
ip_routing_policy_file = "routing.policy"
ctrl_addr = %q
data_addr = %q
probe_addr = %q
`

// addGateway writes the files of a stock gateway that carries the addresses behind the gateways.
func addGateway(t *testing.T, home string, pop int) {
	host := netip.MustParseAddrPort(scionnet.DistributedDaemonAddress(scionAS(pop))).Addr()
	socket := func(port uint16) string { return netip.AddrPortFrom(host, port).String() }
	gateway := &topology.GatewayInfo{CtrlAddr: socket(30256), DataAddr: socket(30257), ProbeAddr: socket(30258)}
	topo, err := topology.LoadFromFile(filepath.Join(home, "topology.json"))
	check(t, err)
	topo.SIG = map[string]*topology.GatewayInfo{"gateway": gateway}
	remotes := map[string]map[string][]string{}
	for other := range 3 {
		if other != pop {
			remotes[scionAS(other).IA] = map[string][]string{"Nets": {behindGateway(other).Addr().String() + "/32"}}
		}
	}
	asJSON := func(value any) string {
		text, err := json.Marshal(value)
		check(t, err)
		return string(text)
	}
	for name, text := range map[string]string{
		"topology.json":  asJSON(topo),
		"traffic.json":   asJSON(map[string]any{"ASes": remotes, "ConfigVersion": 1}),
		"routing.policy": fmt.Sprintf("accept 0-0 0-0 198.18.21.0/24\nadvertise 0-0 0-0 %s/32\n", behindGateway(pop).Addr()),
		"gateway.toml":   fmt.Sprintf(gatewayConfig, scionnet.DistributedDaemonAddress(scionAS(pop)), gateway.CtrlAddr, gateway.DataAddr, gateway.ProbeAddr),
	} {
		check(t, os.WriteFile(filepath.Join(home, name), []byte(text), 0o600))
	}
}
