package testbed

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"outrider/testbed/traffic"
)

// endpoint is one address of a site. At a pool customer it stands for the address that it is given.
type endpoint struct {
	site string
	addr netip.Addr
}

// host returns the site's nth IPv4 address. In a /23, those from 256 lie in the upper half.
func (s site) host(n int) endpoint { return endpoint{s.name, nth(s.v4, n)} }

// host6 returns the site's nth IPv6 address.
func (s site) host6(n int) endpoint { return endpoint{s.name, nth(s.v6, n)} }

func nth(prefix netip.Prefix, n int) netip.Addr {
	addr := prefix.Addr()
	for range n {
		addr = addr.Next()
	}
	return addr
}

// flow is one TCP connection. The server's port tells it from all others.
type flow struct {
	client, server endpoint
	port           uint16
	label          string // tells it from another between the same sites
}

func (f flow) String() string {
	name := f.client.site + ">" + f.server.site
	if f.client.addr.Is6() {
		name += "/v6"
	}
	if f.label != "" {
		name += "/" + f.label
	}
	return name
}

// back is the flow's other direction.
func (f flow) back() flow {
	f.client, f.server = f.server, f.client
	return f
}

// dualFlow returns a flow for each family, on this port and the next.
func dualFlow(client, server site, port uint16) []flow {
	return []flow{{client: client.host(10), server: server.host(10), port: port}, {client: client.host6(10), server: server.host6(10), port: port + 1}}
}

// bothWays adds each flow's other direction.
func bothWays(flows ...flow) (both []flow) {
	for _, f := range flows {
		both = append(both, f, f.back())
	}
	return both
}

func list[T any](items []T) string {
	names := make([]string, len(items))
	for i, item := range items {
		names[i] = fmt.Sprint(item)
	}
	return strings.Join(names, ", ")
}

// path gives the flow's sites its addresses.
func (l *lab) path(f flow) (traffic.Path, error) {
	for _, end := range []*endpoint{&f.client, &f.server} {
		h := l.hosts[end.site]
		if h == nil {
			return traffic.Path{}, fmt.Errorf("flow %s: the topology has no site %q", f, end.site)
		}
		if leased := h.leased[familyOf(end.addr)]; leased.IsValid() { // which its client puts on a device
			end.addr = leased.Addr()
		} else if err := h.addAddresses(end.addr); err != nil {
			return traffic.Path{}, fmt.Errorf("flow %s: %w", f, err)
		}
	}
	return traffic.Path{
		From: l.hosts[f.client.site].ns, To: l.hosts[f.server.site].ns,
		Client: f.client.addr, Server: netip.AddrPortFrom(f.server.addr, f.port),
	}, nil
}

func (l *lab) startFlows(ctx context.Context) error {
	for _, f := range l.scenario.flows {
		path, err := l.path(f)
		if err != nil {
			return err
		}
		// The routers' tables are ready, but a PoP may still be filling its own.
		var stream *traffic.Stream
		if err := waitFor(ctx, f.String()+" to connect", func() (err error) {
			stream, err = traffic.Open(ctx, path)
			return err
		}); err != nil {
			return err
		}
		l.streams[f] = stream
		l.spawn(ctx, "the TCP stream "+f.String(), stream.Run)
	}
	l.timeline.notef(kindSetup, "TCP is flowing: %s", list(l.scenario.flows))
	return nil
}

// confirmStreams waits until everything sent so far has come back.
func (l *lab) confirmStreams(ctx context.Context) error {
	sent := map[flow]int{}
	total := 0
	for f, stream := range l.streams {
		sent[f] = stream.Progress().Sent
		total += sent[f]
	}
	if err := waitFor(ctx, "the last echoes", func() error {
		for f, stream := range l.streams {
			if echoed := len(stream.Progress().RoundTrips); echoed < sent[f] {
				return fmt.Errorf("%s got back %d of %d records", f, echoed, sent[f])
			}
		}
		return nil
	}); err != nil {
		return err
	}
	l.timeline.notef(kindCheck, "all %d TCP connections survived, and all %d records came back intact", len(sent), total)
	return nil
}

// pairsAt counts the pairs of home and remote prefix that the flows give a PoP to profile.
func (l *lab) pairsAt(pop string) int {
	var pairs []flow
	for _, f := range l.scenario.flows {
		same := func(g flow) bool {
			return g.client.site == f.client.site && g.server.site == f.server.site && g.client.addr.Is4() == f.client.addr.Is4()
		}
		if l.topology.popOf(f.client.site) == pop && !slices.ContainsFunc(pairs, same) {
			pairs = append(pairs, f)
		}
	}
	return len(pairs)
}
