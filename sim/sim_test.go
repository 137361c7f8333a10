package sim

import (
	"flag"
	"runtime"
	"strings"
	"sync"
	"testing"

	"outrider/internal/message"
)

const usualSeeds = 200

var (
	seeds    = flag.Uint64("seeds", usualSeeds, "how many seeds to run")
	fromSeed = flag.Uint64("from", 0, "the first seed")
	onlySeed = flag.Int64("seed", -1, "run this seed alone, and print its trace")
)

func TestSeeds(t *testing.T) {
	if *onlySeed >= 0 {
		if w := play(uint64(*onlySeed), nothing); w.breach != nil {
			report(t, uint64(*onlySeed), w, true)
		} else {
			t.Log("\n" + w.story())
		}
		return
	}
	var mu sync.Mutex
	var workers sync.WaitGroup
	seen, stride := map[string]int{}, uint64(runtime.GOMAXPROCS(0))
	for first := range stride {
		workers.Go(func() {
			for seed := *fromSeed + first; seed < *fromSeed+*seeds; seed += stride {
				w := play(seed, nothing)
				mu.Lock()
				if w.breach != nil {
					report(t, seed, w, !t.Failed())
				}
				for what := range w.seen {
					seen[what]++
				}
				mu.Unlock()
			}
		})
	}
	workers.Wait()
	t.Logf("of %d seeds, so many had: %v", *seeds, seen)
	cures := message.Map([]kind{outbound, inbound, hijack, quietOutbound, quietInbound}, func(k kind) string { return "cure for " + string(k) })
	for _, what := range append(cures, "act alone", "assignment refused") {
		if seen[what] < int(*seeds/25) {
			t.Errorf("only %d seeds had a %s, so the runs show little", seen[what], what)
		}
	}
}

func report(t *testing.T, seed uint64, w *world, withTrace bool) {
	t.Helper()
	if withTrace {
		t.Logf("the trace of seed %d, in seconds:\n%s", seed, strings.Join(w.trace[:w.breach.traced], "\n"))
	}
	t.Errorf("seed %d: %s: %s (go test ./sim -run Seeds -seed %d)", seed, w.breach.fault, w.breach.detail, seed)
}

func TestOneSeedGivesOneTrace(t *testing.T) {
	for seed := range uint64(15) {
		first, second := play(seed, nothing).trace, play(seed, nothing).trace
		for i := range min(len(first), len(second)) {
			if first[i] != second[i] {
				t.Fatalf("seed %d gave\n%s\nand then\n%s", seed, first[i], second[i])
			}
		}
		if len(first) != len(second) {
			t.Fatalf("seed %d gave %d lines, and then %d", seed, len(first), len(second))
		}
	}
}
