// Package reach connects members to coordinators, and coordinators to each
// other, over the Internet and the backbone at once.
package reach

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"outrider/internal/identity"
	"outrider/internal/ids"
)

// Host is one member's place in the network.
type Host struct {
	ID *identity.Identity
	// Bind turns the member's public address into the one that it listens on.
	Bind func(netip.AddrPort) netip.AddrPort
}

// way is one address of a coordinator.
type way struct {
	name ids.PoP
	to   netip.AddrPort
	// from is zero where the kernel chooses.
	from     netip.Addr
	backbone bool
}

// Internal returns this member's addresses on the backbone, as far as the host has them now.
func (h Host) Internal() (present []netip.Addr) {
	roster := h.ID.Current()
	if !h.ID.PoP || roster.AS == 0 {
		return nil
	}
	v4, v6 := roster.InternalAddrs(h.ID.Member)
	addrs, _ := net.InterfaceAddrs() // without them, the public address is still there
	for _, addr := range addrs {
		if prefix, err := netip.ParsePrefix(addr.String()); err == nil && (prefix.Addr() == v4 || prefix.Addr() == v6) {
			present = append(present, prefix.Addr())
		}
	}
	slices.SortFunc(present, netip.Addr.Compare)
	return slices.Compact(present)
}

// ways returns the public way first. A member calls itself where it listens, since a NAT may not loop back.
func (h Host) ways(m identity.Member, public netip.AddrPort) []way {
	if m.Name == h.ID.Name {
		return []way{{name: m.Name, to: h.Bind(public)}}
	}
	ways := []way{{name: m.Name, to: public}}
	if own := h.Internal(); m.PoP && len(own) > 0 {
		to, v6 := h.ID.Current().InternalAddrs(m)
		if own[0].Is6() {
			to = v6
		}
		ways = append(ways, way{name: m.Name, to: netip.AddrPortFrom(to, public.Port()), from: own[0], backbone: true})
	}
	return ways
}

func (w way) dial(ctx context.Context) (net.Conn, error) {
	var dialer net.Dialer
	if w.from.IsValid() {
		dialer.LocalAddr = &net.TCPAddr{IP: w.from.AsSlice()}
	}
	return dialer.DialContext(ctx, "tcp", w.to.String())
}

// clientTLS accepts only the coordinator that was meant, so that none can answer for another.
func (h Host) clientTLS(name ids.PoP) *tls.Config {
	config := h.ID.TLS()
	isMember := config.VerifyConnection
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if err := isMember(state); err != nil {
			return err
		}
		if found := identity.SubjectOf(state.PeerCertificates[0]).Name; found != name {
			return fmt.Errorf("the certificate is %s's, not %s's", found, name)
		}
		return nil
	}
	return config
}

// race tries all ways at once, and returns the first success or else the public way's error.
// A try ends with the TLS handshake or later, so a hijacker that merely accepts connections cannot win.
func race[T any](ctx context.Context, ways []way, try func(context.Context, way) (T, error), discard func(T)) (winner T, err error) {
	type result struct {
		way
		value T
		err   error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results, won := make(chan result), false
	for _, w := range ways {
		go func() {
			value, err := try(ctx, w)
			results <- result{w, value, err}
		}()
	}
	for range ways {
		switch r := <-results; {
		case r.err == nil && won:
			discard(r.value)
		case r.err == nil:
			winner, won, err = r.value, true, nil
			cancel()
		case !won && r.way == ways[0]:
			err = r.err
		}
	}
	return winner, err
}
