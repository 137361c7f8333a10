package client

import (
	"time"

	"outrider/internal/ids"
)

// steadyTime is how long a PoP that has failed must work before traffic goes back to it.
const steadyTime = 10 * time.Second

// way is one family's route through one PoP.
type way struct {
	pop  ids.PoP
	link int
	// since is when it began to work; zero while it does not.
	since     time.Time
	hasFailed bool
}

func (w *way) works() bool { return !w.since.IsZero() }

// set says whether that is news.
func (w *way) set(works bool, now time.Time) bool {
	switch {
	case works == w.works():
		return false
	case works:
		w.since = now
	default:
		w.since, w.hasFailed = time.Time{}, true
	}
	return true
}

// choose returns the first way that is steady or in use, else the first that works, else nil.
func choose(ways []*way, current *way, now time.Time) (chosen *way) {
	for _, w := range ways {
		switch {
		case !w.works():
		case w == current || !w.hasFailed || now.Sub(w.since) >= steadyTime:
			return w
		case chosen == nil:
			chosen = w
		}
	}
	return chosen
}
