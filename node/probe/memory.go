package probe

import (
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"
)

const (
	// Linux sends one address an ICMP error a second, after a burst of six. Half the burst is kept for paths that change.
	routerRate, routerBurst = 1, 3
	// hopLife is how long a hop may stand in for a router that is not asked, or does not answer.
	hopLife = 30 * time.Second
	// pathLife is how long a path is remembered.
	pathLife = 15 * time.Minute
)

type flow struct {
	to     netip.Addr
	way    Way
	method Method
	port   uint16
}

// traceMemory has the last path of each flow, and what each router may still be asked.
type traceMemory struct {
	mu      sync.Mutex
	paths   map[flow][]reply // by TTL
	routers map[netip.Addr]allowance
	swept   time.Time
}

func (m *traceMemory) recall(f flow, now time.Time) []reply {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.paths == nil {
		m.paths, m.routers = map[flow][]reply{}, map[netip.Addr]allowance{}
	}
	if now.Sub(m.swept) > hopLife {
		m.swept = now
		maps.DeleteFunc(m.paths, func(_ flow, path []reply) bool { return now.Sub(path[len(path)-1].sent) > pathLife })
		maps.DeleteFunc(m.routers, func(_ netip.Addr, a allowance) bool { return now.Sub(a.at) > hopLife })
	}
	return m.paths[f]
}

// remember keeps a path that reached its target.
func (m *traceMemory) remember(f flow, path []reply, now time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.paths, f)
	if end := path[len(path)-1]; end.outcome.reached() && now.Sub(end.sent) < pathLife {
		m.paths[f] = slices.Clone(path)
	}
}

func (m *traceMemory) router(address netip.Addr) allowance {
	a := m.routers[address]
	a.rate, a.burst = routerRate, routerBurst
	return a
}

// mayAsk reports whether a hop of the last path is to be probed. One that will soon be too old always is.
func (m *traceMemory) mayAsk(hop reply, now time.Time) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	a := m.router(hop.from)
	return hop.outcome != expired || now.Sub(hop.sent) > hopLife/2 || a.due(now) == 0
}

// charge counts the answers that routers gave.
func (m *traceMemory) charge(path []reply, now time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, hop := range path {
		if hop.outcome == expired {
			a := m.router(hop.from)
			a.due(now)
			a.spent = min(a.spent+1, 2*routerBurst)
			m.routers[hop.from] = a
		}
	}
}
