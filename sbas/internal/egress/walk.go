package egress

import (
	"net/netip"
	"slices"
)

// walk goes through the nodes in order, with those around the present one on a stack.
type walk struct {
	*Table
	stack   []level
	matches [][]Match
	above   []level
	empty   []netip.Prefix
	result  Result
}

type level struct {
	prefix netip.Prefix
	*node
	verdict Verdict
}

// visit chooses for root and all within it.
func (w *walk) visit(root netip.Prefix) {
	for len(w.stack) > 0 {
		w.pop()
	}
	w.above = w.above[:0]
	for prefix, n := range w.nodes.Supernets(root) {
		if prefix != root {
			w.above = append(w.above, level{prefix: prefix, node: n})
		}
	}
	for _, around := range slices.Backward(w.above) {
		w.push(around.prefix, around.node)
	}
	for prefix, n := range w.nodes.Subnets(root) {
		for len(w.stack) > 0 && !w.top().prefix.Contains(prefix.Addr()) {
			w.pop()
		}
		w.decide(prefix, n)
	}
}

func (w *walk) top() level { return w.stack[len(w.stack)-1] }

func (w *walk) push(prefix netip.Prefix, n *node) {
	next := level{prefix: prefix, node: n}
	if n.measured {
		next.verdict = w.verdicts[prefix]
	} else if len(w.stack) > 0 {
		next.verdict = w.top().verdict
	}
	w.stack = append(w.stack, next)
	for _, h := range n.offers {
		w.matches[h.pop] = append(w.matches[h.pop], Match{Offer{h.change, h.origin, h.length}, prefix.Bits()})
	}
}

func (w *walk) pop() {
	for _, h := range w.top().offers {
		w.matches[h.pop] = w.matches[h.pop][:len(w.matches[h.pop])-1]
	}
	w.stack = w.stack[:len(w.stack)-1]
}

func (w *walk) decide(prefix netip.Prefix, n *node) {
	around := Local
	if len(w.stack) > 0 {
		around = w.top().via
	}
	choice := Choice{Via: around}
	if len(n.offers) > 0 || n.measured {
		w.push(prefix, n)
		choice = w.policy.Choose(w.matches, w.top().verdict)
	} else {
		w.empty = append(w.empty, prefix)
	}
	listed := choice.Via != around
	if listed != n.listed || listed && choice.Via != n.via {
		w.result.Entries = append(w.result.Entries, Entry{prefix, choice.Via, !listed})
	}
	n.via, n.listed = choice.Via, listed

	if choice.Shunned {
		suspect := narrowest(w.matches[choice.Suspect])
		detour := Detour{prefix, choice.Suspect, choice.Via, suspect.Change.Last, suspect.Origin}
		if w.detours[prefix] != detour {
			w.detours[prefix] = detour
			w.result.Begun = append(w.result.Begun, detour)
		}
	} else if n.detoured {
		delete(w.detours, prefix)
		w.result.Ended = append(w.result.Ended, prefix)
	}
	n.detoured = choice.Shunned
}
