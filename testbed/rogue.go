package testbed

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/ids"
	"outrider/testbed/bird"
)

var passwordLine = regexp.MustCompile(`password "([^"]+)";`)

// connectRogue opens the customer's tunnel to its primary PoP, and sends every site's addresses into it.
func (l *lab) connectRogue(ctx context.Context, c customer) error {
	h := l.hosts[c.name]
	p, err := h.readProfile()
	if err != nil {
		return err
	}
	printed, _, err := l.printFiles(ctx, c)
	if err != nil {
		return err
	}
	key, errKey := os.ReadFile(filepath.Join(h.keyDir(), "wireguard.key"))
	honest, errConfig := os.ReadFile(filepath.Join(printed, "bird.conf"))
	if err := errors.Join(errKey, errConfig); err != nil {
		return err
	}
	password := passwordLine.FindSubmatch(honest)
	if password == nil {
		return fmt.Errorf("the bird.conf in %s has no password", printed)
	}
	primary := p.Tunnels[0]
	spec := customerTunnel{PoP: primary.Endpoint, Home: allSites[:]}
	var errOwn, errPoP error
	spec.PrivateKey, errOwn = wgtypes.ParseKey(strings.TrimSpace(string(key)))
	spec.PoPKey, errPoP = wgtypes.ParseKey(primary.PublicKey)
	if err := errors.Join(errOwn, errPoP); err != nil {
		return err
	}
	var pop dual
	for _, prefix := range primary.PoPAddresses {
		pop[familyOf(prefix.Addr())] = prefix
	}
	for _, addr := range primary.Addresses {
		spec.Addresses[familyOf(addr)] = netip.PrefixFrom(addr, pop[familyOf(addr)].Bits())
	}
	h.router = &bird.Router{Dir: h.dir, Config: bird.Config{AS: c.as, RouterID: spec.Addresses[0].Addr()}}
	if err := l.addTunnel(c, spec, pop, string(password[1])); err != nil {
		return err
	}
	if err := l.startTunnels(ctx); err != nil {
		return err
	}
	if err := l.startRouter(h); err != nil {
		return err
	}
	return waitFor(ctx, c.name+"'s sessions", func() error { return established(h.router, func(bird.Session) bool { return true }) })
}

// offer makes a rogue customer announce prefixes to its PoP, with these ASes behind its own.
func offer(rogue string, prefixes dual, tail ...ids.ASN) step {
	return func(_ context.Context, l *lab) error {
		h := l.hosts[rogue]
		l.timeline.notef(kindAction, "%s announces %s to PoP %s with the path %d", rogue, list(prefixes[:]), l.topology.popOf(rogue), append([]ids.ASN{h.as}, tail...))
		for i, s := range h.router.Config.Sessions {
			prefix := prefixes[familyOf(s.Remote)]
			others := slices.DeleteFunc(s.Forged, func(f bird.Forgery) bool { return f.Prefix == prefix })
			h.router.Config.Sessions[i].Forged = slices.Concat(others, []bird.Forgery{{Prefix: prefix, Tail: tail}})
		}
		return h.router.Reload()
	}
}

// signAllBut replaces the ROAs, and tells the nodes.
func signAllBut(unsigned dual) step {
	return func(_ context.Context, l *lab) error {
		l.timeline.notef(kindAction, "the ROAs change: only %s now have none", list(unsigned[:]))
		if err := l.writeROAs(unsigned[:]); err != nil {
			return err
		}
		for _, n := range l.nodes {
			if err := n.process.cmd.Process.Signal(syscall.SIGHUP); err != nil {
				return err
			}
		}
		return nil
	}
}

// refusal is an entry of `outrider status`.
type refusal struct{ Kind, From, Prefix, Reason string }

// complaint is what an operator must be told.
type complaint struct {
	kind, from string
	prefixes   []netip.Prefix // none if it is not about a route
	mentions   string         // is in the reason
}

// findIn returns the refusals that make up the complaint, if all are there.
func (c complaint) findIn(refusals []refusal) (found []refusal, all bool) {
	prefixes := []string{""}
	if len(c.prefixes) > 0 {
		prefixes = strings.Split(list(c.prefixes), ", ")
	}
	for _, prefix := range prefixes {
		i := slices.IndexFunc(refusals, func(r refusal) bool {
			return r.Kind == c.kind && r.From == c.from && r.Prefix == prefix && strings.Contains(r.Reason, c.mentions)
		})
		if i < 0 {
			return nil, false
		}
		found = append(found, refusals[i])
	}
	return found, true
}

// explains waits until `outrider status` shows a PoP's complaint.
func explains(pop string, c complaint) step {
	return func(ctx context.Context, l *lab) error {
		var shown []refusal
		if err := l.awaitStatus(ctx, fmt.Sprintf("PoP %s to refuse %v from %s with %q", pop, c.prefixes, c.from, c.mentions), func(s status) (ok bool) {
			if s.PoP == pop {
				shown, ok = c.findIn(s.Refusals)
			}
			return ok || s.PoP != pop
		}); err != nil {
			return err
		}
		for _, r := range shown {
			l.timeline.notef(kindCheck, "the operator sees that PoP %s refuses %s: %s", pop, strings.TrimSpace(r.From+" "+r.Prefix), r.Reason)
		}
		_, err := l.advance(ctx) // so that the wait is no part of a following hold
		return err
	}
}
