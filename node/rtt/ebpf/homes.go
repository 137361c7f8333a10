package ebpf

import (
	"errors"
	"fmt"
	"net/netip"
)

// maxHomes sizes a table that takes memory only for what it holds.
const maxHomes = 1 << 24

// SetHome replaces the home prefixes. Those that stay keep their flows and windows.
func (e *Engine) SetHome(prefixes []netip.Prefix) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return ErrClosed
	}
	old := e.homes.Load()
	next, err := old.With(prefixes, maxHomes)
	if err != nil {
		return err
	}
	e.homes.Store(next)
	var errs []error
	for prefix, number := range next.All() {
		errs = append(errs, e.loaded.Maps["homes"].Put(addressOf(prefix), number))
	}
	for prefix := range old.All() {
		if _, stays := next.Number(prefix); !stays {
			errs = append(errs, e.remove("homes", addressOf(prefix)))
		}
	}
	if err := errors.Join(errs...); err != nil {
		return fmt.Errorf("setting the home prefixes: %w", err)
	}
	return nil
}
