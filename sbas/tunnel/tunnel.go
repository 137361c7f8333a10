// Package tunnel opens the WireGuard device between a PoP and its customers,
// at either end. It uses the kernel's WireGuard where there is one and an
// embedded userspace device otherwise, and sets both through wgctrl.
package tunnel

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/wgctrl"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/sbas/internal/kernel"
)

// MTU leaves room for WireGuard over IPv6 in 1500 bytes.
const MTU = 1420

// A kernel device outlives a crash. This alias tells it from someone else's.
const ownerAlias = "outrider"

// Config describes a device. Open adds no routes beyond the subnets of Addresses.
type Config struct {
	Name       string
	PrivateKey wgtypes.Key
	// ListenPort 0 takes any free port.
	ListenPort uint16
	// FirewallMark, unless zero, marks the encrypted packets for routing rules.
	FirewallMark uint32
	Addresses    []netip.Prefix
	Peers        []Peer
	Logger       *slog.Logger
}

// Peer is the other end of a tunnel.
type Peer struct {
	PublicKey wgtypes.Key
	// Endpoint may be left out for a peer that connects to us.
	Endpoint netip.AddrPort
	// AllowedIPs are the sources that the peer may use and the destinations that it is sent.
	AllowedIPs []netip.Prefix
	Keepalive  time.Duration
}

// Device is an open WireGuard device.
type Device struct {
	name string
	// control stays open, since each opening has the kernel look for the WireGuard module.
	control *wgctrl.Client
	remove  func() error
	// spoofs is nil for a kernel device.
	spoofs *spoofCounter
}

// Open makes the device in the process's network namespace and brings it up.
func Open(cfg Config) (*Device, error) {
	if err := cfg.validate(); err != nil {
		return nil, fmt.Errorf("tunnel %q: %w", cfg.Name, err)
	}
	var spoofs *spoofCounter
	remove, err := openKernel(cfg.Name)
	if errors.Is(err, unix.EOPNOTSUPP) {
		spoofs = &spoofCounter{}
		remove, err = openUserspace(cfg.Name, spoofs, cmp.Or(cfg.Logger, slog.Default()))
	}
	if err != nil {
		return nil, err
	}
	control, err := wgctrl.New()
	if err != nil {
		return nil, errors.Join(fmt.Errorf("opening WireGuard control: %w", err), remove())
	}
	device := &Device{name: cfg.Name, control: control, spoofs: spoofs}
	device.remove = sync.OnceValue(func() error { return errors.Join(control.Close(), remove()) })
	if _, err = (kernel.Device{Name: cfg.Name, MTU: MTU, Addresses: cfg.Addresses}).Ensure(); err == nil {
		awaitLocal(cfg.Addresses, localPatience)
		err = configure(control, cfg)
	}
	if err != nil {
		return nil, errors.Join(err, device.Close())
	}
	return device, nil
}

// localPatience is for a busy machine. Going on after it costs at most a stray packet.
const localPatience = 2 * time.Second

// awaitLocal waits until the kernel takes the addresses for its own, which for IPv6 it does in the background.
// Until then a router would send a packet for one back into the tunnel, where it counts as spoofed.
func awaitLocal(addresses []netip.Prefix, patience time.Duration) {
	deadline := time.Now().Add(patience)
	for _, address := range addresses {
		for !isLocal(address.Addr()) && time.Now().Before(deadline) {
			time.Sleep(time.Millisecond)
		}
	}
}

func isLocal(addr netip.Addr) bool {
	routes, err := netlink.RouteGet(addr.AsSlice())
	return err == nil && len(routes) > 0 && routes[0].Type == unix.RTN_LOCAL
}

// Close removes the device, and with it its addresses and routes.
func (d *Device) Close() error { return d.remove() }

func (cfg Config) validate() error {
	if cfg.Name == "" || len(cfg.Name) >= unix.IFNAMSIZ {
		return fmt.Errorf("a device name has 1 to %d characters", unix.IFNAMSIZ-1)
	}
	if cfg.PrivateKey == (wgtypes.Key{}) {
		return errors.New("the private key is missing")
	}
	prefixes := slices.Clone(cfg.Addresses)
	for i, peer := range cfg.Peers {
		if peer.PublicKey == (wgtypes.Key{}) {
			return fmt.Errorf("peer %d has no public key", i+1)
		}
		prefixes = append(prefixes, peer.AllowedIPs...)
	}
	if slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return !p.IsValid() }) {
		return errors.New("an address or allowed prefix is empty")
	}
	return nil
}

// openKernel fails with EOPNOTSUPP where the kernel has no WireGuard.
func openKernel(name string) (remove func() error, err error) {
	if old, err := netlink.LinkByName(name); err == nil && old.Type() == "wireguard" && old.Attrs().Alias == ownerAlias {
		if err := netlink.LinkDel(old); err != nil {
			return nil, fmt.Errorf("removing device %s of an earlier run: %w", name, kernel.Explain(err))
		}
	}
	if err := kernel.RequireFreeName(name); err != nil {
		return nil, err
	}
	attrs := netlink.NewLinkAttrs()
	attrs.Name = name
	link := &netlink.Wireguard{LinkAttrs: attrs}
	if err := netlink.LinkAdd(link); err != nil {
		return nil, fmt.Errorf("making device %s: %w", name, kernel.Explain(err))
	}
	// The kernel ignores an alias in the request that makes a device.
	if err := netlink.LinkSetAlias(link, ownerAlias); err != nil {
		return nil, errors.Join(fmt.Errorf("marking device %s: %w", name, err), netlink.LinkDel(link))
	}
	return func() error { return netlink.LinkDel(link) }, nil
}

func configure(client *wgctrl.Client, cfg Config) error {
	// The port goes first, so that the first handshake already leaves from it.
	err := client.ConfigureDevice(cfg.Name, wgtypes.Config{
		PrivateKey: &cfg.PrivateKey, ListenPort: new(int(cfg.ListenPort)), FirewallMark: new(int(cfg.FirewallMark)),
	})
	if err != nil {
		return fmt.Errorf("device %s cannot listen on UDP port %d (is it in use?): %w", cfg.Name, cfg.ListenPort, err)
	}
	var peers []wgtypes.PeerConfig
	for _, peer := range cfg.Peers {
		peers = append(peers, peer.toControl())
	}
	if err := client.ConfigureDevice(cfg.Name, wgtypes.Config{ReplacePeers: true, Peers: peers}); err != nil {
		return fmt.Errorf("setting the peers of device %s: %w", cfg.Name, err)
	}
	return nil
}
