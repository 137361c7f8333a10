package tunnel

import (
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"go4.org/netipx"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"
)

// State is what a device has seen of its peers.
type State struct {
	Peers map[wgtypes.Key]PeerState
	// Spoofed counts the packets with a forbidden source that a kernel device dropped. It does not say whose they were.
	Spoofed uint64
}

// PeerState is what a device has seen of one peer.
type PeerState struct {
	// Endpoint is where its last authentic packet came from.
	Endpoint  netip.AddrPort
	Handshake time.Time
	Received  int64
	// Spoofed counts its packets with a forbidden source, on a userspace device.
	Spoofed uint64
}

// ChangePeers adds or changes the peers in set, and removes those in remove. Sessions go on.
func (d *Device) ChangePeers(set []Peer, remove []wgtypes.Key) error {
	var peers []wgtypes.PeerConfig
	for _, key := range remove {
		peers = append(peers, wgtypes.PeerConfig{PublicKey: key, Remove: true})
	}
	for _, peer := range set {
		peers = append(peers, peer.toControl())
	}
	if err := d.control.ConfigureDevice(d.name, wgtypes.Config{Peers: peers}); err != nil {
		return fmt.Errorf("changing the peers of device %s: %w", d.name, err)
	}
	return nil
}

// State reads the device.
func (d *Device) State() (State, error) {
	device, err := d.control.Device(d.name)
	if err != nil {
		return State{}, fmt.Errorf("reading device %s: %w", d.name, err)
	}
	state := State{Peers: map[wgtypes.Key]PeerState{}}
	var spoofed map[wgtypes.Key]uint64
	if d.spoofs != nil {
		spoofed = d.spoofs.byKey(device.Peers)
	} else if link, err := netlink.LinkByName(d.name); err == nil && link.Attrs().Statistics != nil {
		state.Spoofed = link.Attrs().Statistics.RxFrameErrors
	}
	for _, peer := range device.Peers {
		endpoint := peer.Endpoint.AddrPort()
		state.Peers[peer.PublicKey] = PeerState{
			Endpoint:  netip.AddrPortFrom(endpoint.Addr().Unmap(), endpoint.Port()),
			Handshake: peer.LastHandshakeTime, Received: peer.ReceiveBytes, Spoofed: spoofed[peer.PublicKey],
		}
	}
	return state, nil
}

func (p Peer) toControl() wgtypes.PeerConfig {
	converted := wgtypes.PeerConfig{PublicKey: p.PublicKey, PersistentKeepaliveInterval: &p.Keepalive, ReplaceAllowedIPs: true}
	if p.Endpoint.IsValid() {
		converted.Endpoint = net.UDPAddrFromAddrPort(p.Endpoint)
	}
	for _, prefix := range p.AllowedIPs {
		converted.AllowedIPs = append(converted.AllowedIPs, *netipx.PrefixIPNet(prefix.Masked()))
	}
	return converted
}
