package testbed

import (
	"context"
	"fmt"
	"slices"
	"time"
)

// step is one line of a scenario: an action, or a demand on what is seen.
type step func(context.Context, *lab) error

// condition is a demand on a span. look says what it saw, whether or not that meets the demand.
type condition struct {
	want string
	look func(span) (saw string, met bool)
}

func judge(s span, conditions []condition) error {
	for _, c := range conditions {
		if saw, met := c.look(s); !met {
			return &unmetError{want: c.want, saw: saw}
		}
	}
	return nil
}

// unmetError is a scenario's verdict against the product, as opposed to a lab that broke.
type unmetError struct{ want, saw string }

func (e *unmetError) Error() string { return "expected that " + e.want + ", but " + e.saw }

func (l *lab) show(s span, lead string, conditions []condition) {
	for _, c := range conditions {
		saw, _ := c.look(s)
		l.timeline.notef(kindCheck, "%s%s", lead, saw)
	}
}

// await waits for a span that meets all the conditions.
func await(conditions ...condition) step {
	return func(ctx context.Context, l *lab) error {
		s, err := l.advanceUntil(ctx, l.scenario.limit(), conditions)
		if err == nil {
			l.show(s, "", conditions)
		}
		return err
	}
}

func (l *lab) advanceUntil(ctx context.Context, limit time.Duration, conditions []condition) (span, error) {
	deadline := time.Now().Add(limit)
	for {
		s, err := l.advance(ctx)
		if err != nil {
			return s, err
		}
		if err = judge(s, conditions); err == nil {
			return s, nil
		}
		if time.Now().After(deadline) {
			return s, fmt.Errorf("after %v: %w", limit, err)
		}
	}
}

// hold lets time pass, and requires every span of it to meet the conditions.
func hold(length time.Duration, conditions ...condition) step {
	return func(ctx context.Context, l *lab) error {
		whole, err := l.pass(ctx, length, conditions)
		if err == nil {
			l.show(whole, fmt.Sprintf("for %v: ", length), conditions)
		}
		return err
	}
}

func (l *lab) pass(ctx context.Context, length time.Duration, conditions []condition) (whole span, err error) {
	start := l.latest
	for l.latest.at.Sub(start.at) < length {
		s, err := l.advance(ctx)
		if err != nil {
			return s, err
		}
		if err := judge(s, conditions); err != nil {
			return s, err
		}
	}
	return l.since(start), nil
}

// always requires every span from here to the scenario's end to meet the conditions.
func always(conditions ...condition) step {
	return func(_ context.Context, l *lab) error {
		l.standing = append(l.standing, conditions...)
		for _, c := range conditions {
			l.timeline.notef(kindWatch, "from now on: %s", c.want)
		}
		return nil
	}
}

// inTurn makes one step of several.
func inTurn(steps ...step) step {
	return func(ctx context.Context, l *lab) error { return l.playAll(ctx, steps) }
}

// throughout requires every span of some steps, up to their very end, to meet a condition.
func throughout(c condition, steps ...step) step {
	return func(ctx context.Context, l *lab) error {
		start, index := l.latest, len(l.standing)
		l.standing = append(l.standing, c)
		if err := l.playAll(ctx, steps); err != nil {
			return err
		}
		if _, err := l.advance(ctx); err != nil {
			return err
		}
		l.standing = slices.Delete(l.standing, index, index+1)
		l.show(l.since(start), "throughout: ", []condition{c})
		return nil
	}
}

// overall requires the run so far, taken as one span, to meet the conditions.
func overall(conditions ...condition) step {
	return func(_ context.Context, l *lab) error {
		s := l.since(l.first)
		if err := judge(s, conditions); err != nil {
			return err
		}
		l.show(s, "overall: ", conditions)
		return nil
	}
}
