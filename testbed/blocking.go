package testbed

import (
	"context"
	"fmt"
	"time"

	"outrider/testbed/traffic"
	"outrider/testbed/wire"
)

// unblockWithin is part of what the local action promises, and several times what it takes.
const unblockWithin = time.Second

// blocking makes the PoPs block on an alarm.
func blocking(t *topology) { t.onAlarm = "block" }

// blockedDuringDelay holds back all that a flow's server sends, for every PoP alike, as
// a passing fault at its site would. Datagrams to the server must stop meanwhile, and come again soon after.
func blockedDuringDelay(f flow, by, length time.Duration) step {
	return func(ctx context.Context, l *lab) error {
		trickle, err := l.startTrickle(ctx, f)
		if err != nil {
			return err
		}
		if _, err := firstAfter(ctx, trickle, time.Now(), l.scenario.limit()); err != nil {
			return err
		}
		way := hop{from: f.server.site, to: l.topology.providerOf(f.server.site)}
		began := time.Now()
		l.timeline.notef(kindAction, "everything from %s is %v late, for %v", f.server.site, by, length)
		if err := l.alter(way, func(q *wire.Quality) { q.Delay += by }); err != nil {
			return err
		}
		if err := pause(ctx, length); err != nil {
			return err
		}
		ended := time.Now()
		l.timeline.notef(kindAction, "the delay is over")
		if err := l.alter(way, func(q *wire.Quality) { q.Delay -= by }); err != nil {
			return err
		}
		resumed, err := firstAfter(ctx, trickle, ended, l.scenario.limit())
		if err != nil {
			return err
		}
		stopped, _ := trickle.Around(ended)
		saw, met := judgeBlock(began, stopped, ended, resumed)
		if !met {
			return &unmetError{want: fmt.Sprintf("%s is blocked during the delay, and free within %v of its end", f, unblockWithin), saw: saw}
		}
		l.timeline.notef(kindCheck, "%s", saw)
		return nil
	}
}

// judgeBlock wants silence for at least the second half of the delay.
func judgeBlock(began, stopped, ended, resumed time.Time) (saw string, met bool) {
	saw = fmt.Sprintf("the last datagram passed %d ms into the delay, and the next %d ms after its end",
		stopped.Sub(began).Milliseconds(), resumed.Sub(ended).Milliseconds())
	return saw, stopped.After(began) && stopped.Sub(began) < ended.Sub(stopped) && resumed.Sub(ended) <= unblockWithin
}

func firstAfter(ctx context.Context, trickle *traffic.Trickle, at time.Time, limit time.Duration) (time.Time, error) {
	for time.Since(at) < limit {
		if _, arrival := trickle.Around(at); !arrival.IsZero() {
			return arrival, nil
		}
		if err := pause(ctx, 10*time.Millisecond); err != nil {
			return time.Time{}, err
		}
	}
	return time.Time{}, &unmetError{want: "datagrams pass", saw: fmt.Sprintf("none did for %v", limit)}
}
