package rtt

import (
	"cmp"
	"container/list"
	"iter"
	"time"
)

// Level is what the Detector knows of a pair.
type Level struct {
	Pair       Pair
	Profiled   bool
	Alarmed    bool
	Baseline   time.Duration // the smallest window minimum of the profile
	Largest    time.Duration // and its largest
	Surge      time.Duration
	Threshold  time.Duration // the largest plus the surge, unless SetThreshold gave another
	Undefended bool          // never alarms, by SetThreshold
	Outgrown   bool          // the path has been shorter than its profile for long
	// Windows counts those of the profile, ServerWindows those of them whose peer's port looks like a server's.
	Windows, ServerWindows int
	Last                   Window
}

// Change is an alarm raised or cleared.
type Change struct {
	Level
	Raised bool
	At     time.Time     // the end of the deciding window
	Before time.Duration // the level before the climb, also when clearing
	After  time.Duration // the deciding window's minimum
}

// Detector judges windows. It is not safe for concurrent use.
//
// It holds at most MaxPrefixes pairs and makes room by forgetting the quiet
// pair seen longest ago. It never forgets an alarmed pair, so every alarm ends
// in a Change or in Relearn; while all pairs are alarmed, new ones are turned away.
type Detector struct {
	cfg       Config
	pairs     map[Pair]*tracked
	quiet     list.List // of *tracked, most recently seen first
	evictions uint64
}

type tracked struct {
	history
	place *list.Element // in Detector.quiet; nil while alarmed
}

// NewDetector returns a Detector that knows no pair yet.
func NewDetector(cfg Config) *Detector {
	return &Detector{cfg: cfg, pairs: make(map[Pair]*tracked)}
}

// Observe takes a pair's next window and reports whether it raised or cleared an alarm.
func (d *Detector) Observe(w Window) (Change, bool) {
	t := d.pairs[w.Pair]
	if t == nil {
		if !d.makeRoom() {
			return Change{}, false
		}
		t = &tracked{history: history{Level: Level{Pair: w.Pair}}}
		d.pairs[w.Pair] = t
	}
	changed := t.observe(w, &d.cfg)
	d.touch(t)
	if !changed {
		return Change{}, false
	}
	return Change{Level: t.Level, Raised: t.Alarmed, At: w.End, Before: t.before, After: w.Min}, true
}

func (d *Detector) makeRoom() bool {
	if len(d.pairs) < d.cfg.MaxPrefixes {
		return true
	}
	d.evictions++
	oldest := d.quiet.Back()
	if oldest == nil {
		return false
	}
	delete(d.pairs, d.quiet.Remove(oldest).(*tracked).Pair)
	return true
}

func (d *Detector) touch(t *tracked) {
	switch {
	case !t.Alarmed && t.place == nil:
		t.place = d.quiet.PushFront(t)
	case !t.Alarmed:
		d.quiet.MoveToFront(t.place)
	case t.place != nil:
		d.quiet.Remove(t.place)
		t.place = nil
	}
}

// Level returns what is known of a pair.
func (d *Detector) Level(p Pair) (Level, bool) {
	t := d.pairs[p]
	if t == nil {
		return Level{}, false
	}
	return t.Level, true
}

// Levels yields every known pair, in no order. The loop may call Relearn and Forget.
func (d *Detector) Levels() iter.Seq[Level] {
	return func(yield func(Level) bool) {
		for _, t := range d.pairs {
			if !yield(t.Level) {
				return
			}
		}
	}
}

// Relearn drops a pair's alarm, without a Change, and profiles it again from its next window.
func (d *Detector) Relearn(p Pair) {
	if t := d.pairs[p]; t != nil {
		t.history = history{Level: Level{Pair: p, Last: t.Last}}
		d.touch(t)
	}
}

// Forget drops all that is known of a pair, without a Change.
func (d *Detector) Forget(p Pair) {
	if t := d.pairs[p]; t != nil && t.place != nil {
		d.quiet.Remove(t.place)
	}
	delete(d.pairs, p)
}

// SetThreshold replaces a profiled pair's learned threshold until it is profiled
// again. Zero leaves the pair undefended. An alarm that stands keeps its threshold.
func (d *Detector) SetThreshold(p Pair, threshold time.Duration) {
	if t := d.pairs[p]; t != nil && t.Profiled && !t.Alarmed {
		t.fixed, t.Undefended, t.Threshold = true, threshold == 0, cmp.Or(threshold, t.Largest+t.Surge)
	}
}

// Restore brings back a pair's profile from its Baseline, Largest, counts of windows and Last.
func (d *Detector) Restore(l Level) {
	if d.pairs[l.Pair] != nil || !d.makeRoom() {
		return
	}
	l.Profiled, l.Alarmed, l.Undefended, l.Surge = true, false, false, d.cfg.SurgeAbove(l.Largest)
	l.Threshold = l.Largest + l.Surge
	d.pairs[l.Pair] = &tracked{history: history{Level: l}}
	d.touch(d.pairs[l.Pair])
}

// Evictions counts the pairs forgotten and the windows turned away for lack of room.
func (d *Detector) Evictions() uint64 { return d.evictions }
