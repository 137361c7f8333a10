package testbed

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/sbas/tunnel"
	"outrider/testbed/bird"
)

// CustomerCommand is the subcommand of `outrider testbed` that must call ServeCustomer.
const CustomerCommand = "customer-tunnel"

const tunnelDevice = "wg0"

// customerTunnel is what a customer's end of the tunnel needs to know.
type customerTunnel struct {
	PrivateKey, PoPKey wgtypes.Key
	PoP                netip.AddrPort
	Addresses          dual
	Home               []netip.Prefix // the sources that go into the tunnel
}

// addCustomer prepares a customer's tunnel, adds the BGP sessions inside it, and returns its public key.
func (l *lab) addCustomer(c customer, own, pop dual) (public wgtypes.Key, err error) {
	spec := customerTunnel{PoP: netip.AddrPortFrom(l.hosts[c.pop].public(), tunnelPort), Addresses: own, Home: c.owned()}
	if spec.PrivateKey, err = wgtypes.GeneratePrivateKey(); err != nil {
		return public, err
	}
	popKey, err := os.ReadFile(filepath.Join(l.identityDir(c.pop), "wireguard.pub"))
	if err != nil {
		return public, err
	}
	if spec.PoPKey, err = wgtypes.ParseKey(strings.TrimSpace(string(popKey))); err != nil {
		return public, err
	}
	return spec.PrivateKey.PublicKey(), l.addTunnel(c, spec, pop, "")
}

func (l *lab) addTunnel(c customer, spec customerTunnel, pop dual, password string) error {
	input, err := json.Marshal(spec)
	if err != nil {
		return err
	}
	h, role := l.hosts[c.name], bird.Backbone
	if c.rogue {
		role = bird.Dupe
	}
	h.addSessions(bird.Session{Neighbor: c.pop, AS: sbasAS, Role: role, Password: password}, spec.Addresses, pop)
	// A userspace device opens its sockets from any thread, so it needs a process that is wholly in the namespace.
	cmd := exec.Command(l.programs["outrider"], "testbed", CustomerCommand)
	cmd.Stdin = bytes.NewReader(input)
	h.tunnel = cmd
	return nil
}

// startTunnels starts those that are prepared, once their PoPs can answer. WireGuard repeats a lost handshake only after 5 s.
func (l *lab) startTunnels(ctx context.Context) error {
	for _, h := range l.hosts {
		if h.tunnel == nil {
			continue
		}
		pop := l.hosts[l.topology.popOf(h.name)]
		if err := waitFor(ctx, "PoP "+pop.name+" to have a route to "+h.name, func() error {
			return pop.ns.Do(func() error {
				_, err := netlink.RouteGet(h.public().AsSlice())
				return err
			})
		}); err != nil {
			return err
		}
		if _, err := l.start(h, "tunnel", h.tunnel); err != nil {
			return err
		}
		h.tunnel = nil
	}
	return nil
}

// ServeCustomer is the process that Run starts in a customer's namespace. It
// holds the tunnel described on input, and sends all traffic from the customer's prefixes into it.
func ServeCustomer(ctx context.Context, input io.Reader, logger *slog.Logger) error {
	var spec customerTunnel
	if err := json.NewDecoder(input).Decode(&spec); err != nil {
		return fmt.Errorf("reading the tunnel's description (only the testbed runs this command): %w", err)
	}
	if !infrastructure4.Contains(spec.PoP.Addr()) {
		return errors.New("the tunnel does not lead to a PoP of the testbed (only the testbed runs this command)")
	}
	everything := []netip.Prefix{netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)}
	device, err := tunnel.Open(tunnel.Config{
		Name: tunnelDevice, PrivateKey: spec.PrivateKey, Addresses: spec.Addresses[:], Logger: logger,
		Peers: []tunnel.Peer{{PublicKey: spec.PoPKey, Endpoint: spec.PoP, AllowedIPs: everything, Keepalive: 25 * time.Second}},
	})
	if err != nil {
		return err
	}
	defer device.Close()
	link, err := netlink.LinkByName(tunnelDevice)
	if err != nil {
		return err
	}
	const table = 100
	for _, all := range everything {
		if err := netlink.RouteAdd(&netlink.Route{LinkIndex: link.Attrs().Index, Dst: ipNet(all), Table: table}); err != nil {
			return fmt.Errorf("adding the tunnel's default route: %w", err)
		}
	}
	for _, home := range spec.Home {
		rule := netlink.NewRule()
		rule.Src, rule.Table = ipNet(home), table
		if err := netlink.RuleAdd(rule); err != nil {
			return fmt.Errorf("routing %s into the tunnel: %w", home, err)
		}
	}
	<-ctx.Done()
	return nil
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}
