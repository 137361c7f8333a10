package tunnel

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"

	"golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/tun"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/sbas/internal/kernel"
)

// spoofCounter counts the packets that a userspace device drops for their source. Only its log tells of them.
type spoofCounter struct {
	device *device.Device

	mu     sync.Mutex
	counts map[*device.Peer]uint64
}

// start makes a TUN device and runs WireGuard on it, with c listening to its log.
func (c *spoofCounter) start(name string, log *slog.Logger) (*device.Device, error) {
	tunDevice, err := tun.CreateTUN(name, MTU)
	if err != nil {
		return nil, fmt.Errorf("making device %s through /dev/net/tun: %w", name, kernel.Explain(err))
	}
	// WireGuard's "errors" are routine, such as a customer that has not connected yet.
	logf := func(format string, args ...any) {
		if strings.HasSuffix(format, "disallowed source address from %v") {
			c.count(args[0])
		} else if log.Enabled(context.Background(), slog.LevelDebug) {
			log.Debug(fmt.Sprintf(format, args...), "device", name)
		}
	}
	c.counts = map[*device.Peer]uint64{}
	c.device = device.NewDevice(unicastTUN{tunDevice}, conn.NewDefaultBind(), &device.Logger{Verbosef: logf, Errorf: logf})
	return c.device, nil
}

func (c *spoofCounter) count(from any) {
	if peer, ok := from.(*device.Peer); ok {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.counts[peer]++
	}
}

// byKey returns the counts of the given peers, and forgets all others.
func (c *spoofCounter) byKey(peers []wgtypes.Peer) map[wgtypes.Key]uint64 {
	keys := map[*device.Peer]wgtypes.Key{}
	for _, peer := range peers {
		keys[c.device.LookupPeer(device.NoisePublicKey(peer.PublicKey))] = peer.PublicKey
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	counts := map[wgtypes.Key]uint64{}
	for peer, count := range c.counts {
		if key, present := keys[peer]; present {
			counts[key] = count
		} else {
			delete(c.counts, peer)
		}
	}
	return counts
}

// unicastTUN holds back the router solicitations and listener reports that the
// kernel sends on a TUN device, which the other end would count as spoofed.
type unicastTUN struct{ tun.Device }

func (t unicastTUN) Read(buffers [][]byte, sizes []int, offset int) (int, error) {
	const destination, headerSize = 24, 40
	n, err := t.Device.Read(buffers, sizes, offset)
	for i := range n {
		if packet := buffers[i][offset:]; sizes[i] >= headerSize && packet[0]>>4 == 6 && packet[destination] == 0xff {
			sizes[i] = 0
		}
	}
	return n, err
}
