package eval

import (
	"fmt"
	"math"
)

// rate is a share of trials. Those in one world have the same victim and PoPs, and so are not independent.
type rate struct {
	hits, trials int
	worlds       []tally
}

type tally struct{ world, hits, trials int }

// add takes the trials world by world.
func (r *rate) add(world int, hit bool) {
	if len(r.worlds) == 0 || r.worlds[len(r.worlds)-1].world != world {
		r.worlds = append(r.worlds, tally{world: world})
	}
	last := &r.worlds[len(r.worlds)-1]
	r.trials, last.trials = r.trials+1, last.trials+1
	if hit {
		r.hits, last.hits = r.hits+1, last.hits+1
	}
}

func (r *rate) share() float64 { return float64(r.hits) / float64(r.trials) }

// interval is Wilson's at 95%, for as many independent trials as would give the variance between the worlds.
func (r *rate) interval() (low, high float64) {
	const z = 1.96
	p, n := r.share(), float64(r.trials)
	var variance float64
	for _, w := range r.worlds {
		residual := (float64(w.hits) - p*float64(w.trials)) / n
		variance += residual * residual
	}
	if variance > 0 {
		n = min(n, p*(1-p)/variance)
	}
	middle, spread := p+z*z/(2*n), z*math.Sqrt(p*(1-p)/n+z*z/(4*n*n))
	return max(0, (middle-spread)/(1+z*z/n)), min(1, (middle+spread)/(1+z*z/n))
}

func (r *rate) percent() string {
	if r.trials == 0 {
		return "-"
	}
	return fmt.Sprintf("%.2f", 100*r.share())
}

func (r *rate) withInterval() string {
	if r.trials == 0 {
		return "-"
	}
	low, high := r.interval()
	return fmt.Sprintf("%s (%.2f-%.2f)", r.percent(), 100*low, 100*high)
}
