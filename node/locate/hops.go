package locate

import "slices"

// hopWindows finds a change of the hop count. A zero is an absent measurement, which shortens its window.
type hopWindows struct {
	// What leaves recent enters past.
	past, recent []int
	// last is the latest count that was measured, even if it was doubted.
	last int
}

func ratio(a, b float64) float64 { return max(a, b) / min(a, b) }

func (w *hopWindows) reset(cfg *Config, count int) {
	w.past, w.recent, w.last = slices.Repeat([]int{count}, cfg.Past), slices.Repeat([]int{count}, cfg.Recent), count
}

func shift(window []int, count int) (oldest int) {
	oldest = window[0]
	copy(window, window[1:])
	window[len(window)-1] = count
	return oldest
}

// add takes a count. A spike is measured against the count before, doubted or not, so that a lasting change loses only its first round.
func (w *hopWindows) add(cfg *Config, count int, learn bool) {
	if count > 0 {
		before := w.last
		if w.last = count; before > 0 && ratio(float64(before), float64(count)) >= cfg.HopSpike {
			count = 0
		}
	}
	if oldest := shift(w.recent, count); learn {
		shift(w.past, oldest)
	}
}

func mean(window []int) float64 {
	var sum, count int
	for _, hops := range window {
		if hops > 0 {
			sum, count = sum+hops, count+1
		}
	}
	return float64(sum) / float64(max(count, 1))
}

func (w *hopWindows) moved(cfg *Config) bool {
	past, recent := mean(w.past), mean(w.recent)
	return past > 0 && recent > 0 && ratio(past, recent) >= cfg.HopChange
}
