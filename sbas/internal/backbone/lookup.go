package backbone

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/scionproto/scion/pkg/daemon"
	"github.com/scionproto/scion/pkg/snet"
	snetpath "github.com/scionproto/scion/pkg/snet/path"
	"golang.zx2c4.com/wireguard/device"
)

const (
	lookupTimeout = 3 * time.Second
	// A young network finds more paths by the second; a settled one needs only fresh copies.
	lookupWhileDown    = 250 * time.Millisecond
	lookupWhileYoung   = time.Second
	lookupWhileSettled = 10 * time.Second
	youth              = 20 * time.Second
	// A daemon that starts beside us may take this long before it is worth a warning.
	patience = 10 * time.Second
)

// misfit is a failure that comes from the config, so that waiting is unlikely to mend it.
type misfit struct{ error }

// keepLookingUp feeds a link with paths from the SCION daemon until ctx ends.
func (b *scionBackbone) keepLookingUp(ctx context.Context, l *link) {
	var lastTry time.Time
	lastDown, lastQuiet := time.Now(), time.Now()
	tick := time.NewTicker(lookupWhileDown)
	defer tick.Stop()
	for ctx.Err() == nil {
		interval := lookupWhileSettled
		if !l.status().Up {
			interval, lastDown = 0, time.Now()
			if time.Since(lastQuiet) > youth {
				interval = lookupWhileYoung
			}
		} else if time.Since(lastDown) < youth {
			interval = lookupWhileYoung
		}
		if time.Since(lastTry) >= interval {
			err := b.lookUp(ctx, l)
			lastTry = time.Now()
			switch {
			case err == nil:
				lastQuiet = lastTry
				l.warn(nil)
			case ctx.Err() != nil:
			case errors.As(err, new(misfit)) && !l.status().Up:
				l.warn(err)
			case time.Since(lastQuiet) > patience:
				l.warn(fmt.Errorf("no fresh paths from the SCION daemon at %s: %w", b.daemon, err))
			}
		}
		select {
		case <-ctx.Done():
		case <-tick.C:
		}
	}
}

// lookUp connects anew each time, which costs little and avoids gRPC's growing back-off.
func (b *scionBackbone) lookUp(ctx context.Context, l *link) error {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	connector, err := daemon.Service{Address: b.daemon}.Connect(ctx)
	if err != nil {
		return err
	}
	defer connector.Close()
	if err := checkDaemon(ctx, connector, b.local); err != nil {
		return err
	}
	// Refresh gets past the daemon's cache, which by default keeps its first answer for five minutes.
	paths, err := connector.Paths(ctx, l.remote.IA, b.local.IA, daemon.PathReqFlags{Refresh: true})
	if err != nil {
		return err
	}
	if len(paths) == 0 {
		return fmt.Errorf("it knows no path to %s", l.remote.IA)
	}
	offers, reasons := b.usable(paths, l.remote)
	if len(offers) == 0 {
		return misfit{fmt.Errorf("no SCION path to %s may be used: %s", l.remote.IA, reasons)}
	}
	_, probed := l.firstWay()
	l.offer(offers)
	if reasons != "" && probed && !l.status().Up {
		return misfit{fmt.Errorf("no SCION path to %s answers, and the others may not be used: %s", l.remote.IA, reasons)}
	}
	return nil
}

// usable keeps the paths that the policy permits and that leave room for IPv6, and says why it left the others out.
func (b *scionBackbone) usable(paths []snet.Path, remote Address) (offers []offer, why string) {
	var reasons []string
	for _, path := range paths {
		o := newOffer(path, b.local, remote)
		if err := b.policy.check(o.interfaces); err != nil {
			reasons = append(reasons, err.Error())
		} else if o.mtu < minMTU {
			reasons = append(reasons, fmt.Sprintf("there is no room for packets of %d bytes", minMTU))
		} else {
			offers = append(offers, o)
		}
	}
	slices.Sort(reasons)
	return offers, strings.Join(slices.Compact(reasons), "; ")
}

func checkDaemon(ctx context.Context, connector daemon.Connector, local Address) error {
	ia, err := connector.LocalIA(ctx)
	if err != nil {
		return err
	}
	if ia != local.IA {
		return misfit{fmt.Errorf("the SCION daemon serves %s, but this PoP's SCION address is in %s: correct the roster, or name that AS's daemon", ia, local.IA)}
	}
	first, last, err := connector.PortRange(ctx)
	if port := local.Host.Port(); err == nil && (port < first || port > last) {
		return misfit{fmt.Errorf("the backbone port %d is outside the AS's dispatched_ports %d-%d: give this PoP a port among them in the roster", port, first, last)}
	}
	return err
}

// newOffer works out what a path leaves for an IP packet:
//
//	| common 12 | ISD-ASes 16 | hosts 8-32 | path | UDP 8 | WireGuard 16 | IP packet | tag 16 |
func newOffer(path snet.Path, local, remote Address) offer {
	o := offer{way: way{path: path.Dataplane(), nextHop: remote.Host}, name: local.IA.String()}
	metadata := path.Metadata()
	if metadata == nil {
		return o
	}
	o.interfaces, o.expiry = metadata.Interfaces, metadata.Expiry
	o.mtu = int(metadata.MTU) - 12 - 16 - (local.Host.Addr().BitLen()+remote.Host.Addr().BitLen())/8 - 8 - device.MessageTransportSize
	// Inside one AS the path is empty and packets go straight to the host.
	if raw, ok := o.path.(snetpath.SCION); ok && path.UnderlayNextHop() != nil {
		router := path.UnderlayNextHop().AddrPort()
		o.nextHop = netip.AddrPortFrom(router.Addr().Unmap(), router.Port())
		o.mtu -= len(raw.Raw)
	} else {
		o.path = snetpath.Empty{}
	}
	for i := 0; i+1 < len(o.interfaces); i += 2 {
		o.name += fmt.Sprintf(" %d>%d %s", o.interfaces[i].ID, o.interfaces[i+1].ID, o.interfaces[i+1].IA)
	}
	return o
}
