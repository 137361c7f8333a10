package reference

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"outrider/internal/bgp"
	"outrider/internal/config"
	"outrider/internal/ids"
	"outrider/internal/testenv"
	"outrider/internal/textfile"
	"outrider/node/routes"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestKeepFollowsTheFileAndLocatesRoutes(t *testing.T) {
	file := testenv.File(t, "as-rel.txt", "not a link\n")
	cfg, err := config.Load(testenv.File(t, "outrider.yaml", `
rules: [{prefixes: [198.18.0.0/23], origin_asns: [64512], neighbors: [64513]}]
checks: {relationships: `+file+`}
geography:
  location: 52, 5
  threats: [AU]
  prefixes: [{prefix: 198.18.0.0/23, location: "52, 5"}, {prefix: 198.19.0.0/24, location: NZ}]`))
	if err != nil {
		t.Fatal(err)
	}
	var mu sync.Mutex
	checker := routes.New("pop", cfg.Rules, routes.Options{})
	change := func(fn func(*routes.Checker, time.Time)) {
		mu.Lock()
		defer mu.Unlock()
		fn(checker, time.Now())
	}
	announce := func(prefix string, path ...ids.ASN) {
		change(func(c *routes.Checker, now time.Time) {
			c.Observe(now, &bgp.Update{
				Kind: bgp.Announce, Time: now, Prefix: netip.MustParsePrefix(prefix),
				Peer: bgp.Peer{AS: path[0]}, Path: bgp.Path{{Type: bgp.Sequence, ASes: path}},
			})
		})
	}
	await := func(words string) {
		testenv.Eventually(t, func() (err error) {
			announce("198.18.0.0/23", 64666, 64512)
			change(func(c *routes.Checker, _ time.Time) {
				if alarms := fmt.Sprint(c.Raised()); !strings.Contains(alarms, words) {
					err = fmt.Errorf("%s lacks %q", alarms, words)
				}
			})
			return err
		})
	}
	defer testenv.Background(t, func(ctx context.Context) error {
		return Keep(ctx, slog.New(slog.DiscardHandler), cfg.Geography, change)
	})()

	announce("198.18.0.0/23", 64513, 64512)
	announce("198.19.0.0/24", 64513, 64666)
	announce("198.18.1.0/24", 64513)
	await("AS64666 and AS64512 are at least 1")
	if err := textfile.Write(file, []byte("64513|64512|-1\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	await("it is a provider of AS64512")
}
