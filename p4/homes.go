package p4

import (
	"fmt"
	"math"
	"net/netip"
)

// SetHome replaces the home prefixes. Those that stay keep their flows, windows and tunings.
func (e *Engine) SetHome(prefixes []netip.Prefix) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	next, err := e.homes.Load().With(prefixes, math.MaxUint16)
	if err != nil {
		return err
	}
	if next.Len() > e.pipeline.sources.size {
		return fmt.Errorf("%d home prefixes are too many: the switch holds %d", next.Len(), e.pipeline.sources.size)
	}
	e.homes.Store(next)
	for pair := range e.policy.tuned {
		if _, stays := next.Number(pair.Home); !stays {
			e.untune(pair)
		}
	}
	e.tables.put(owner{part: partFixed}, e.pipeline.fixedEntities(next))
	e.wake()
	return nil
}

// wake has the session write what changed.
func (e *Engine) wake() {
	select {
	case e.changed <- struct{}{}:
	default:
	}
}
