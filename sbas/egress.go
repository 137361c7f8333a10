package sbas

import (
	"context"
	"net/netip"

	"outrider/sbas/internal/kernel"
)

// egress follows the Internet routes.
type egress struct{ p *PoP }

func newEgress(p *PoP) *egress { return &egress{p} }

func (e *egress) touch(prefix netip.Prefix) { e.p.internet.Touch(prefix) }

func (e *egress) touchAll() { e.p.internet.TouchAll() }

func (e *egress) run(context.Context) error { return nil }

func (e *egress) warnings() []string { return nil }

func (e *egress) kernelChanged(kernel.Change) (handled bool) { return false }

func (p *plan) addEgress(Config, facts) {}

func (c *checker) checkEgress() {}
