package speaker

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	api "github.com/osrg/gobgp/v3/api"

	"outrider/internal/bgp"
)

// tablePatience is when a table counts as sent, if no End-of-RIB says so.
const tablePatience = 10 * time.Minute

// relay passes all that upstreams say, accepted or not, to Config.OnUpdate.
type relay struct {
	deliver func(*bgp.Update)
	// upstreams is empty where nobody listens.
	upstreams map[netip.Addr]bgp.Peer

	mu sync.Mutex // held while delivering
	// loading holds the sessions whose table is still coming.
	loading map[netip.Addr]*load
	// overtaken holds, during a Refresh, the routes that have newer news than its snapshot.
	overtaken map[routeKey]bool

	refreshMu sync.Mutex
}

type load struct {
	since    time.Time
	patience *time.Timer
}

type routeKey struct {
	neighbor netip.Addr
	prefix   netip.Prefix
}

func newRelay(cfg Config) *relay {
	r := &relay{deliver: cfg.OnUpdate, upstreams: map[netip.Addr]bgp.Peer{}, loading: map[netip.Addr]*load{}}
	for _, neighbor := range cfg.Neighbors {
		if neighbor.Kind == Upstream && cfg.OnUpdate != nil {
			r.upstreams[neighbor.Address] = bgp.Peer{Addr: neighbor.Address, AS: neighbor.AS}
		}
	}
	return r
}

// setEstablished withdraws nothing: the loss of our session says nothing about the Internet.
func (r *relay) setEstablished(neighbor netip.Addr, established bool) {
	if _, relayed := r.upstreams[neighbor]; !relayed {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if l := r.loading[neighbor]; l != nil {
		l.patience.Stop()
		delete(r.loading, neighbor)
	}
	if established {
		r.loading[neighbor] = &load{since: time.Now(), patience: time.AfterFunc(tablePatience, func() { r.endOfTable(neighbor) })}
	}
}

func (r *relay) endOfTable(neighbor netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if l := r.loading[neighbor]; l != nil && r.deliver != nil {
		l.patience.Stop()
		delete(r.loading, neighbor)
		r.deliver(&bgp.Update{Time: time.Now(), Fractional: true, Kind: bgp.Flush, Peer: r.upstreams[neighbor], Since: l.since})
	}
}

// stop returns after the last delivery.
func (r *relay) stop() {
	for neighbor := range r.upstreams {
		r.setEstablished(neighbor, false)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.deliver = nil
}

func (r *relay) update(u update, path *api.Path) {
	if _, relayed := r.upstreams[u.neighbor]; !relayed {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.overtaken != nil {
		r.overtaken[routeKey{u.neighbor, u.prefix}] = true
	}
	r.send(u, path, time.Now())
}

func (r *relay) send(u update, path *api.Path, at time.Time) {
	if r.deliver == nil {
		return
	}
	out := bgp.Update{Time: at, Fractional: true, Kind: bgp.Withdraw, Peer: r.upstreams[u.neighbor], Prefix: u.prefix}
	if !u.withdraw {
		out.Kind, out.Path, out.Communities = bgp.Announce, u.segments, communitiesOf(path)
	}
	r.deliver(&out)
}

func (r *relay) setOvertaken(overtaken map[routeKey]bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.overtaken = overtaken
}

// Refresh gives OnUpdate each route that the upstreams now announce. It reads
// GoBGP's own copy, which has the communities and looped paths that the RIB
// lacks, and lets live updates through meanwhile.
func (s *Speaker) Refresh(ctx context.Context) (err error) {
	r := s.relay
	r.refreshMu.Lock()
	defer r.refreshMu.Unlock()
	r.setOvertaken(map[routeKey]bool{})
	defer r.setOvertaken(nil)
	for neighbor := range r.upstreams {
		if up, _ := s.rib.Session(neighbor); !up {
			continue // GoBGP may not know it yet
		}
		snapshot := time.Now()
		request := &api.ListPathRequest{TableType: api.TableType_ADJ_IN, Name: neighbor.String(), Family: familyOf(neighbor)}
		listErr := s.server.ListPath(ctx, request, func(destination *api.Destination) {
			r.mu.Lock()
			defer r.mu.Unlock()
			for _, path := range destination.GetPaths() {
				if u, err := decode(path); err == nil && !r.overtaken[routeKey{neighbor, u.prefix}] {
					r.send(u, path, snapshot)
				}
			}
		})
		if listErr != nil {
			err = errors.Join(err, fmt.Errorf("routes of %s: %w", neighbor, listErr))
		}
	}
	return errors.Join(err, ctx.Err())
}

// communitiesOf leaves out what it cannot read.
func communitiesOf(path *api.Path) (communities []bgp.Community) {
	var (
		standard api.CommunitiesAttribute
		large    api.LargeCommunitiesAttribute
	)
	_, _ = find(path.GetPattrs(), &standard), find(path.GetPattrs(), &large)
	for _, c := range standard.GetCommunities() {
		communities = append(communities, bgp.Community{AS: c >> 16, Value: c & 0xffff})
	}
	for _, c := range large.GetCommunities() {
		communities = append(communities, bgp.Community{AS: c.GetGlobalAdmin(), Value: c.GetLocalData1(), Extra: c.GetLocalData2(), Large: true})
	}
	return communities
}
