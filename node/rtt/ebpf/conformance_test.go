package ebpf

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"go.uber.org/goleak"

	"outrider/internal/testenv"
	"outrider/node/rtt"
	"outrider/node/rtt/rtttest"
	"outrider/node/rtt/software"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// booted is the injected clock at rtttest.Epoch: its low 32 bits of microseconds wrap 40 ms later.
const booted = 1<<32*time.Microsecond - 40*time.Millisecond

// openInjected loads the real program, reading the clock that feed sets.
func openInjected(tb testing.TB, cfg rtt.Config) *Engine {
	tb.Helper()
	testenv.Root(tb)
	spec, err := loadSpec()
	must(tb, err)
	must(tb, spec.Variables["clock_injected"].Set(true))
	delete(spec.Programs, "read_ip") // halves the time to load
	e, err := open(cfg, spec)
	must(tb, err)
	tb.Cleanup(func() { must(tb, e.Close()) })
	e.wallTime = func(t time.Duration) time.Time { return rtttest.Epoch.Add(t - booted) }
	return e
}

func (e *Engine) feed(tb testing.TB, frames []rtttest.Frame) {
	tb.Helper()
	const passOn = 0xffffffff
	for _, f := range frames {
		must(tb, e.loaded.Variables["injected_time"].Set(uint64(booted+f.At)))
		run := ebpf.RunOptions{Data: f.Data, DataOut: make([]byte, len(f.Data)+256)}
		verdict, err := e.loaded.Programs["outrider_ether"].Run(&run)
		must(tb, err)
		if verdict != passOn || !slices.Equal(run.DataOut, f.Data) {
			tb.Fatalf("verdict %d; frame\n% x came out as\n% x", verdict, f.Data, run.DataOut)
		}
	}
}

func (e *Engine) drain(tb testing.TB) []rtt.Window {
	tb.Helper()
	ended, cancel := context.WithCancel(tb.Context())
	cancel()
	var windows []rtt.Window
	must(tb, e.Run(ended, func(w rtt.Window) { windows = append(windows, w) }))
	return windows
}

func kernel(t *testing.T, cfg rtt.Config, frames []rtttest.Frame) rtttest.Outcome {
	return kernelFacing(t, internetSide, cfg, frames)
}

func kernelFacing(t *testing.T, faces side, cfg rtt.Config, frames []rtttest.Frame) rtttest.Outcome {
	e := openInjected(t, cfg)
	must(t, e.setSide(testRunDevice, faces))
	must(t, e.loaded.Variables["blind_until"].Set(uint64((booted + frames[0].At + rtt.BlindTime).Microseconds())))
	e.feed(t, frames)
	stats, err := e.Stats()
	must(t, err)
	return rtttest.Outcome{Windows: e.drain(t), Stats: stats, Retransmits: e.Retransmits}
}

func TestConformance(t *testing.T) {
	testenv.Root(t)
	rtttest.Conformance(t, kernel)
}

func TestTheBackboneLeavesTheTTLUnknown(t *testing.T) {
	for i := range homeAddrs {
		frames := rtttest.Simulate(rtttest.Flow{
			Home: homeAddrs[i], Remote: remoteAddrs[i], Steps: []rtttest.Step{{RTT: 20 * time.Millisecond}},
			Interval: 25 * time.Millisecond, Duration: time.Second,
		})
		rtttest.Equal(t, "TTL", kernelFacing(t, backboneSide, rtttest.Config(), frames).Windows[0].TTL, 0)
	}
}

func FuzzEnginesAgree(f *testing.F) {
	testenv.Root(f)
	for seed := range uint64(60) {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, seed uint64) {
		cfg, frames := rtttest.Config(), rtttest.RoughPath(seed)
		if len(frames) == 0 {
			return
		}
		got, want := kernel(t, cfg, frames), rtttest.Software((*software.Sampler).ThinLikeKernel)(t, cfg, frames)
		rtttest.Equal(t, "windows", got.Windows, want.Windows)
		rtttest.Equal(t, "stats", got.Stats, want.Stats)
	})
}

func TestBatchRoutedBackOutOfItsInterface(t *testing.T) {
	flow := rtttest.Flow{
		Home: homeAddrs[0], Remote: remoteAddrs[0], Steps: []rtttest.Step{{RTT: 20 * time.Millisecond}},
		Interval: 25 * time.Millisecond, Burst: 3, Duration: time.Second,
	}
	const ttlAt = 14 + 8
	once := rtttest.Simulate(flow)
	twice := slices.Clone(once)
	for _, f := range once {
		f.Data = slices.Clone(f.Data)
		f.Data[ttlAt]--
		f.At += 50 * time.Microsecond
		twice = append(twice, f)
	}
	slices.SortStableFunc(twice, func(a, b rtttest.Frame) int { return cmp.Compare(a.At, b.At) })
	got, want := kernel(t, rtttest.Config(), twice), kernel(t, rtttest.Config(), once)
	rtttest.Equal(t, "windows", got.Windows, want.Windows)
	rtttest.Equal(t, "samples", got.Stats.Samples, 1+39*3)
	rtttest.Equal(t, "retransmits", got.Stats.Retransmits, 0)
}

func TestFullRingCountsLostWindows(t *testing.T) {
	cfg := rtttest.Config()
	cfg.Window, cfg.MinSamples = time.Nanosecond, 1
	e := openInjected(t, cfg)
	e.feed(t, rtttest.Simulate(rtttest.Flow{
		Home: homeAddrs[0], Remote: remoteAddrs[0], Steps: []rtttest.Step{{RTT: time.Millisecond}},
		Interval: time.Millisecond, Duration: 20 * time.Second,
	}))
	stats, err := e.Stats()
	must(t, err)
	if read := uint64(len(e.drain(t))); stats.Windows != 20000 || stats.WindowsLost == 0 || read+stats.WindowsLost != stats.Windows {
		t.Errorf("read %d windows with %+v", read, stats)
	}
}

func TestObjectIsCompiledFromTheSource(t *testing.T) {
	sum := sha256.New()
	for _, pattern := range []string{"generate.sh", "bpf/*.c", "bpf/*.h"} {
		names, err := filepath.Glob(pattern)
		must(t, err)
		for _, name := range names {
			text, err := os.ReadFile(name)
			must(t, err)
			sum.Write(text)
		}
	}
	spec, err := loadSpec()
	must(t, err)
	var recorded [65]byte
	must(t, spec.Variables["source_hash"].Get(&recorded))
	if string(recorded[:64]) != fmt.Sprintf("%x", sum.Sum(nil)) {
		t.Error("rtt.o is out of date: run go generate ./node/rtt/...")
	}
}
