package sbas

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"time"

	"outrider/internal/ids"
	"outrider/internal/testenv"
	way "outrider/sbas/internal/egress"
	"outrider/sbas/internal/kernel"
)

func TestEgressConfig(t *testing.T) {
	for want, egress := range map[string]EgressConfig{
		`"fastest" is not local`:            {Metric: "fastest"},
		`"nowhere", which is to be avoided`: {Metric: MetricLocal, Avoid: []ids.PoP{"nowhere"}},
		"avoiding PoPs needs a metric":      {Avoid: []ids.PoP{sample().Name}},
		"distrust, 25h0m0s, is not between": {Metric: MetricLocal, Distrust: 25 * time.Hour},
		"distrust, -1s, is not between":     {Metric: MetricLocal, Distrust: -time.Second},
	} {
		cfg := sample()
		cfg.Egress = egress
		testenv.WantError(t, cfg.validate(), want)
	}
	alone := sample()
	alone.Egress.Metric, alone.Backbone = MetricASPath, BackboneConfig{}
	testenv.WantError(t, alone.validate(), "needs a backbone")
}

func TestSessionLoad(t *testing.T) {
	var load sessionLoad
	for i, pass := range []struct {
		up, endOfRIB bool
		routes       int
		loaded       bool
	}{
		{true, false, 0, false}, {true, false, 0, false}, {true, false, 0, false},
		{true, false, 500, false}, {true, false, 900, false}, {true, false, 910, false}, {true, false, 920, true},
		{false, false, 0, false}, {true, true, 900, false}, {true, true, 5000, true},
	} {
		if load = load.next(pass.up, pass.endOfRIB, pass.routes, time.Time{}.Add(time.Duration(i)*loadingTime)); load.loaded != pass.loaded {
			t.Errorf("after pass %d: %+v", i, load)
		}
	}
}

func choosingPoP(t *testing.T, log *strings.Builder) *PoP {
	t.Helper()
	cfg := sample()
	cfg.Egress.Metric, cfg.Logger = MetricLocal, slog.New(slog.NewTextHandler(log, nil))
	p, err := New(cfg)
	testenv.Equal(t, err, nil)
	return p
}

func TestDetoursAreBounded(t *testing.T) {
	var (
		log    strings.Builder
		result way.Result
	)
	for i := range byte(200) {
		result.Begun = append(result.Begun, way.Detour{Prefix: netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 18, i}), 24), Via: 1})
	}
	p, now := choosingPoP(t, &log), time.Now()
	p.egress.chooser.detours.take(result, now)
	p.egress.chooser.detours.take(way.Result{}, now.Add(time.Second))
	warnings := p.egress.warnings()
	if len(warnings) != 11 || !strings.Contains(warnings[9], "198.18.9.0/24") || !strings.Contains(warnings[10], "190 more") {
		t.Errorf("warnings: %q", warnings)
	}
	if strings.Count(log.String(), "\n") != 11 || !strings.Contains(log.String(), "count=190") {
		t.Errorf("log:\n%s", &log)
	}
}

func TestEgressTellsWhatTheKernelHas(t *testing.T) {
	ns, p := testenv.Namespace(t), choosingPoP(t, &strings.Builder{})
	for i, device := range p.BackboneDevices() {
		_, err := ns.Run(testenv.Program(t, "ip"), "link", "add", device, "up", "type", "veth", "peer", fmt.Sprint("peer", i))
		testenv.Equal(t, err, nil)
	}
	table := p.egress.chooser.kernel
	testenv.Background(t, func(ctx context.Context) error { return ns.Do(func() error { return table.Run(ctx) }) })
	table.Set(map[netip.Prefix]kernel.Exit{netip.MustParsePrefix("198.18.16.0/23"): 1, netip.MustParsePrefix("198.18.17.0/24"): kernel.ExitHere})
	away, other := netip.MustParseAddr("198.18.16.1"), p.cfg.remotes()[0].Name
	testenv.Eventually(t, func() error {
		if got := p.Egress(away); got != other {
			return fmt.Errorf("the egress is %s, want %s", got, other)
		}
		return nil
	})
	testenv.Equal(t, p.Egress(netip.MustParseAddr("198.18.17.1")), p.cfg.Name)
	testenv.Equal(t, p.Egress(netip.Addr{}), p.cfg.Name)
	p.egress.paused.Store(true)
	testenv.Equal(t, p.Egress(away), p.cfg.Name)
}
