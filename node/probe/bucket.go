package probe

import (
	"context"
	"sync"
	"time"
)

// allowance is a token bucket's arithmetic. It starts full.
type allowance struct {
	rate, burst float64
	spent       float64
	at          time.Time
}

// due returns how long it is until there is a token.
func (a *allowance) due(now time.Time) time.Duration {
	a.spent, a.at = max(0, a.spent-now.Sub(a.at).Seconds()*a.rate), now
	return time.Duration(max(0, a.spent+1-a.burst) / a.rate * float64(time.Second))
}

// bucket limits all of a Prober's packets.
type bucket struct {
	// turn queues those who are not urgent.
	turn chan struct{}

	mu sync.Mutex
	allowance
}

func newBucket(rate int) *bucket {
	return &bucket{turn: make(chan struct{}, 1), allowance: allowance{rate: float64(rate), burst: float64(max(1, rate/4))}}
}

// take waits for a token. The urgent book theirs ahead, so the others get only what is left.
func (b *bucket) take(ctx context.Context, urgent bool) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if urgent {
		err := sleep(ctx, b.charge(1))
		if err != nil {
			b.charge(-1)
		}
		return err
	}
	select {
	case b.turn <- struct{}{}:
		defer func() { <-b.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	for wait := b.try(); wait > 0; wait = b.try() {
		if err := sleep(ctx, wait); err != nil {
			return err
		}
	}
	return nil
}

// charge books tokens, on credit if need be, and returns when the first is due.
func (b *bucket) charge(tokens float64) time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	wait := b.due(time.Now())
	b.spent += tokens
	return wait
}

// try takes a token, or returns when there may be one.
func (b *bucket) try() time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	wait := b.due(time.Now())
	if wait == 0 {
		b.spent++
	}
	return wait
}

func sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return nil
	}
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
