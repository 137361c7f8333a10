// Package script runs operators' mitigation scripts the way ARTEMIS does: with
// "-i JSON" to start, and with "-i JSON -e" to end.
package script

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/textfile"
)

const (
	format = 1
	// reportFor is how long an ending is reported, so that a coordinator that was away still hears it.
	reportFor = 10 * time.Minute
)

// Job is one order's script.
type Job struct {
	Order   ids.Order     `json:"order"`
	Program string        `json:"program"`
	Info    string        `json:"info"`
	Timeout time.Duration `json:"timeout"`
	Expires time.Time     `json:"expires"`
}

// begun is a job whose start was at least tried, and which therefore owes an end.
type begun struct {
	Job
	// Result is empty until the start has run to its end.
	Result string `json:"result,omitempty"`
	Failed bool   `json:"failed,omitempty"`
}

type stored struct {
	Format int     `json:"format"`
	Begun  []begun `json:"begun"`
}

type ending struct {
	outcome message.Outcome
	at      time.Time
}

// Runner runs each job's start once and its end once, across restarts. It runs
// one script at a time, ends before starts, so that no two work on a router at once.
type Runner struct {
	file string
	log  *slog.Logger
	news func()
	wake chan struct{}

	mu sync.Mutex
	// wanted is nil until the coordinator has been heard; until then only a lease's end ends a job.
	wanted map[ids.Order]Job
	begun  map[ids.Order]begun
	ended  []ending
	// unsaved is why the file is out of date.
	unsaved error
}

// Open reads the jobs that were begun before a restart. News is called when Outcomes changes.
func Open(file string, log *slog.Logger, news func()) (*Runner, error) {
	r := &Runner{file: file, log: log, news: news, wake: make(chan struct{}, 1), begun: map[ids.Order]begun{}}
	text, err := os.ReadFile(file)
	if errors.Is(err, fs.ErrNotExist) {
		return r, nil
	}
	var s stored
	if err == nil {
		err = json.Unmarshal(text, &s)
	}
	if err != nil {
		return nil, fmt.Errorf("%s, which lists the scripts still to be ended: %w", file, err)
	}
	if s.Format > format {
		return nil, fmt.Errorf("%s has format %d, and this Outrider reads up to %d; upgrade it", file, s.Format, format)
	}
	for _, b := range s.Begun {
		r.begun[b.Order] = b
	}
	return r, nil
}

// Want sets the jobs that should be in force. It never waits.
func (r *Runner) Want(jobs []Job) {
	wanted := map[ids.Order]Job{}
	for _, job := range jobs {
		wanted[job.Order] = job
	}
	r.mu.Lock()
	r.wanted = wanted
	r.mu.Unlock()
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// Outcomes returns how each start and each recent end went.
func (r *Runner) Outcomes() []message.Outcome {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.ended = slices.DeleteFunc(r.ended, func(e ending) bool { return time.Since(e.at) > reportFor })
	outcomes := message.Map(r.ended, func(e ending) message.Outcome { return e.outcome })
	for _, b := range r.sorted() {
		switch {
		case b.Failed:
			outcomes = append(outcomes, message.Outcome{Order: b.Order, Refusal: b.Result})
		case b.Result != "":
			outcomes = append(outcomes, message.Outcome{Order: b.Order, Note: b.Result})
		}
	}
	return outcomes
}

func (r *Runner) sorted() []begun {
	return message.Map(slices.Sorted(maps.Keys(r.begun)), func(order ids.Order) begun { return r.begun[order] })
}

// Run works until ctx ends. It ends no job then: the orders outlive the node.
func (r *Runner) Run(ctx context.Context) error {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		if r.step(ctx) {
			continue
		}
		select {
		case <-ctx.Done():
		case <-r.wake:
			continue
		case <-ticker.C:
		}
		if r.Unsaved() != nil {
			r.update(func() {})
		}
		if ctx.Err() != nil {
			return nil
		}
	}
}

// Unsaved says why the file is out of date, if it is.
func (r *Runner) Unsaved() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.unsaved
}

// step does the next thing that is due, and says whether there was one.
func (r *Runner) step(ctx context.Context) bool {
	job, end, due := r.next(time.Now())
	if !due || ctx.Err() != nil {
		return false
	}
	if !end {
		r.update(func() { r.begun[job.Order] = begun{Job: job} })
	}
	result, failed := r.execute(ctx, job, end)
	if ctx.Err() != nil {
		return false // cut short, so it runs again after the restart
	}
	r.update(func() {
		if end {
			delete(r.begun, job.Order)
			r.ended = append(r.ended, ending{message.Outcome{Order: job.Order, Note: result, Ended: true}, time.Now()})
		} else {
			r.begun[job.Order] = begun{job, result, failed}
		}
	})
	r.news()
	return true
}

func (r *Runner) next(now time.Time) (job Job, end, due bool) {
	r.mu.Lock()
	renewed := false
	defer func() {
		r.mu.Unlock()
		if renewed {
			r.update(func() {})
		}
	}()
	for _, b := range r.sorted() {
		wanted, ok := r.wanted[b.Order]
		if ok = ok && wanted.Program == b.Program && wanted.Info == b.Info; ok && !wanted.Expires.Equal(b.Expires) {
			b.Expires, renewed = wanted.Expires, true
			r.begun[b.Order] = b
		}
		if r.wanted != nil && !ok || now.After(b.Expires) {
			return b.Job, true, true
		}
	}
	for _, order := range slices.Sorted(maps.Keys(r.wanted)) {
		if job := r.wanted[order]; r.begun[order].Result == "" && now.Before(job.Expires) {
			return job, false, true
		}
	}
	return Job{}, false, false
}

// update changes the state and stores it. A full disk must not stop a cure, so it only logs.
func (r *Runner) update(change func()) {
	r.mu.Lock()
	change()
	text, err := json.Marshal(stored{Format: format, Begun: r.sorted()})
	r.mu.Unlock()
	if err == nil {
		err = textfile.Write(r.file, text, 0o600)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err != nil && r.unsaved == nil {
		r.log.Error("cannot record a script's run; after a restart it might not be ended", "error", err)
	}
	r.unsaved = err
}
