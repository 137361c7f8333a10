package client

import (
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"go4.org/netipx"
	"golang.zx2c4.com/wireguard/wgctrl"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/message"
	"outrider/sbas/internal/kernel"
	"outrider/sbas/tunnel"
)

// Left alone, WireGuard repeats a handshake after 5 s, and takes 15 s to notice
// that a restarted PoP has forgotten the session. A link that does not work tries sooner.
const (
	handshakePatience = time.Second
	silencePatience   = 4 * time.Second
	// After this long WireGuard's own pace will do, and suits a very slow path.
	hurryTime = time.Minute
	// complainTime is when a link that does not work says what may be wrong.
	complainTime = 15 * time.Second
)

// link is the open tunnel to one PoP.
type link struct {
	message.Tunnel
	settings kernel.Device
	device   *tunnel.Device
	allowed  []netip.Prefix
	ways     []*way
	log      *slog.Logger

	worked, heard time.Time
	received      int64
	complained    bool
}

func openLink(p Profile, t message.Tunnel, key wgtypes.Key, log *slog.Logger) (*link, error) {
	l := &link{
		Tunnel: t, settings: kernel.Device{Name: p.deviceName(t), MTU: tunnel.MTU, Addresses: p.deviceAddresses(t)},
		allowed: p.allowedIPs(), log: log.With("pop", t.PoP), worked: time.Now(), heard: time.Now(),
	}
	var err error
	l.device, err = tunnel.Open(tunnel.Config{
		Name: l.settings.Name, PrivateKey: key, Addresses: l.settings.Addresses, Logger: log,
		Peers: []tunnel.Peer{{PublicKey: t.PublicKey, Endpoint: t.Endpoint, AllowedIPs: l.allowed, Keepalive: tunnel.Keepalive}},
	})
	if err != nil {
		return nil, fmt.Errorf("tunnel to PoP %s: %w", t.PoP, err)
	}
	return l, nil
}

// ensure repairs the device's settings and returns its index.
func (l *link) ensure() (int, error) {
	index, err := l.settings.Ensure()
	if err == nil {
		err = kernel.AllowAsymmetry(l.settings.Name)
	}
	return index, err
}

// revive starts a new handshake if the link is down and the PoP is silent.
func (l *link) revive(control *wgctrl.Client, now time.Time) error {
	if slices.ContainsFunc(l.ways, (*way).works) {
		l.worked, l.complained = now, false
	}
	device, err := control.Device(l.settings.Name)
	if err != nil {
		return err
	}
	patience := handshakePatience
	for _, peer := range device.Peers {
		if peer.ReceiveBytes > l.received {
			l.heard = now
		}
		if l.received = peer.ReceiveBytes; l.received > 0 {
			patience = silencePatience
		}
	}
	down := now.Sub(l.worked)
	if down > complainTime && !l.complained {
		l.complained = true
		if l.received == 0 {
			l.log.Warn("the PoP answers no WireGuard handshake: it is down, UDP is filtered, or you are not enrolled there", "endpoint", l.Endpoint)
		} else {
			l.log.Warn("the tunnel is up, but the PoP does not answer inside it: check your firewall, and that the profile is current")
		}
	}
	if down == 0 || down > hurryTime || now.Sub(l.heard) < patience {
		return nil
	}
	l.heard, l.received = now, 0
	return control.ConfigureDevice(l.settings.Name, wgtypes.Config{ReplacePeers: true, Peers: []wgtypes.PeerConfig{{
		PublicKey: l.PublicKey, Endpoint: net.UDPAddrFromAddrPort(l.Endpoint), PersistentKeepaliveInterval: new(tunnel.Keepalive),
		AllowedIPs: message.Map(l.allowed, func(p netip.Prefix) net.IPNet { return *netipx.PrefixIPNet(p) }),
	}}})
}
