package config

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"strings"
	"syscall"

	"outrider/internal/identity"
	"outrider/internal/reach"
)

// LoadIdentity reads the member's credentials.
func (c Config) LoadIdentity() (*identity.Identity, error) {
	if c.Identity == "" {
		return identity.Load(identity.OneBoxDir(c.StateDir))
	}
	return identity.Load(c.Identity)
}

// EnsureIdentity is LoadIdentity, but makes the credentials of a box on its own the first time.
func (c Config) EnsureIdentity() (*identity.Identity, error) {
	if c.Identity == "" {
		if err := identity.EnsureOneBox(c.StateDir); errors.Is(err, fs.ErrPermission) {
			return nil, fmt.Errorf("missing privileges: %w; run as root, or set `state_dir`", err)
		} else if err != nil {
			return nil, fmt.Errorf("state_dir: %w", err)
		}
	}
	return c.LoadIdentity()
}

// PeekIdentity is for checking a config: a box on its own gets an identity without keys, and nothing is written.
func (c Config) PeekIdentity() (*identity.Identity, error) {
	if c.Identity == "" {
		return identity.OneBoxOutline(), nil
	}
	return c.LoadIdentity()
}

// Bind returns the local address for a listener that others reach at public.
func (c Config) Bind(public netip.AddrPort) netip.AddrPort {
	if c.Listen.IsValid() {
		return netip.AddrPortFrom(c.Listen, public.Port())
	}
	return public
}

// Host returns the member's place in the network.
func (c Config) Host(id *identity.Identity) reach.Host { return reach.Host{ID: id, Bind: c.Bind} }

// DialCoordinator returns a connection on which each call goes to the coordinator that leads at that time.
func (c Config) DialCoordinator(id *identity.Identity) (*reach.Conn, error) {
	if len(id.Current().Coordinators()) == 0 {
		return nil, identity.ErrNoCoordinator
	}
	return c.Host(id).Leader(), nil
}

// ExplainBind adds the usual fix to an error from binding the address that Bind gave.
func ExplainBind(err error) error {
	// memberlist flattens its errors to text.
	switch text := err.Error(); {
	case strings.Contains(text, syscall.EADDRNOTAVAIL.Error()):
		return fmt.Errorf("%w; this host lacks the address in federation.yaml (behind NAT, set `listen`)", err)
	case strings.Contains(text, syscall.EADDRINUSE.Error()):
		return fmt.Errorf("%w; is Outrider running already?", err)
	}
	return err
}
