package node

import (
	"net/netip"
	"testing"
	"time"

	"outrider/api"
	"outrider/internal/identity/identitytest"
	"outrider/internal/testenv"
	"outrider/node/orderbook"
	"outrider/node/rtt"
	"outrider/node/sentry"
)

func TestABoxThatJoinsAnOlderFederationObeysIt(t *testing.T) {
	box, member := identitytest.Federation(t, "a")["a"], identitytest.Federation(t, "a")["a"]
	book, now := orderbook.New(), time.Now()
	own, _ := box.Sign(nil)
	_, err := book.Receive(now, box, &api.Assignment{Term: 9}, own)
	testenv.Equal(t, err, nil)

	recheck(book, box)
	_, err = book.Receive(now, box, &api.Assignment{Term: 8}, own)
	testenv.WantError(t, err, "deposed")
	recheck(book, member)
	_, err = book.Receive(now, member, &api.Assignment{Term: 8}, nil)
	testenv.Equal(t, err, nil)
}

func TestAnotherPoPsProbesAreNotProfiled(t *testing.T) {
	id, cfg := identitytest.Federation(t, "a", "b")["a"], rtt.DefaultConfig()
	cfg.Home = []netip.Prefix{netip.MustParsePrefix("198.18.0.0/24")}
	n := &Node{Plan: &Plan{}, sentry: sentry.New("a", cfg, nil), memberAddresses: addressesOf(id.Roster)}
	stranger, now := netip.MustParseAddr("198.19.9.9"), time.Now()
	for _, peer := range []netip.Addr{id.Roster.Members[1].Address, stranger} {
		n.observe(rtt.Window{Pair: rtt.Pair{Home: cfg.Home[0], Remote: rtt.RemotePrefix(peer)}, Peer: netip.AddrPortFrom(peer, 1), End: now})
	}
	testenv.Equal(t, n.sentry.Hosts(now), []netip.AddrPort{netip.AddrPortFrom(stranger, 1)})
}
