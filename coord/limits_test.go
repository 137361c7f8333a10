package coord

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"outrider/api"
	"outrider/internal/identity"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/reach"
	"outrider/internal/testenv"
)

func TestAFullLaneDelaysAnotherByOneJob(t *testing.T) {
	q := newQueue()
	var order []ids.PoP
	for _, name := range append(slices.Repeat([]ids.PoP{"liar"}, laneDepth), "honest") {
		q.put(nil, lane{member: name}, func() { order = append(order, name) })
	}
	gone := make(chan struct{})
	close(gone)
	testenv.Equal(t, q.put(gone, lane{member: "liar"}, nil), false)
	q.run(time.Hour)
	testenv.Equal(t, []int{slices.Index(order, "honest"), len(order)}, []int{1, laneDepth + 1})
}

func (f *federation) awaitDropped(from ids.PoP, want map[string]uint64) {
	client := f.client(f.members["a"])
	testenv.Eventually(f.t, func() error {
		response, err := client.Status(f.t.Context(), &api.StatusRequest{})
		for _, sender := range response.GetSenders() {
			if sender.GetName() == string(from) && fmt.Sprint(sender.GetDropped()) == fmt.Sprint(want) {
				return nil
			}
		}
		return errors.Join(err, fmt.Errorf("counted %v", response.GetSenders()))
	})
}

func TestBadMessagesAreCountedForTheirSender(t *testing.T) {
	f := newFederation(t)
	b := f.hello("b", "b")
	f.alarm(b, "c", "b")
	f.send(b, &api.AttendRequest{Message: &api.AttendRequest_Alarm{Alarm: &api.Signed{Payload: make([]byte, maxAlarmSize)}}})
	testenv.Equal(t, identity.Remove(f.dir, "c"), nil)
	testenv.Equal(t, f.members["a"].Reload(), nil)
	f.alarm(b, "c", "c")
	f.awaitDropped("b", map[string]uint64{"forged": 1, "oversized": 1, "revoked": 1})

	_ = b.Send(&api.AttendRequest{Message: &api.AttendRequest_Alarm{Alarm: &api.Signed{Payload: make([]byte, maxRequestSize)}}})
	testenv.WantError(t, ending(b), "larger than max")
	f.awaitDropped("b", map[string]uint64{"forged": 1, "oversized": 2, "revoked": 1})
}

func TestWhatANodePassesOnDoesNotStarveItsOwn(t *testing.T) {
	f := newFederation(t)
	f.coordinator.senders.of("b").relayed.SetBurst(0)
	b := f.hello("b", "b")
	f.alarm(b, "c", "c")
	f.alarm(b, "b", "b")
	testenv.Equal(t, message.Map(f.await(b, hasWatch).Watches, func(w message.Watch) ids.PoP { return w.Alarm.PoP }), []ids.PoP{"b"})
	f.awaitDropped("b", map[string]uint64{"flood": 1})
}

func TestAMemberOverALimitIsToldSoAndOthersAreServed(t *testing.T) {
	f := newFederation(t)
	ask := func(client api.CoordinatorClient) error {
		_, err := client.Status(t.Context(), &api.StatusRequest{})
		return err
	}
	refused := func(err error, words string) {
		t.Helper()
		testenv.Equal(t, status.Code(err), codes.ResourceExhausted)
		testenv.WantError(t, err, words)
		testenv.Equal(t, ask(f.client(f.members["a"])), nil)
	}
	f.alarm(f.hello("a", "a"), "a", "a")
	b := f.client(f.members["b"])
	ctx, hangUp := context.WithCancel(t.Context())
	defer hangUp()
	for range maxFollowers {
		must(must(b.FollowEvents(ctx, &api.FollowEventsRequest{})).Recv())
	}
	_, err := must(b.FollowEvents(ctx, &api.FollowEventsRequest{})).Recv()
	refused(err, "follows the events 16 times")

	for open := f.coordinator.senders.of("b").open; len(open) < maxCalls; {
		open <- struct{}{}
	}
	refused(ask(b), "calls open")
	f.coordinator.senders.of("b").calls.SetLimit(rate.Every(time.Hour))
	f.coordinator.senders.of("b").calls.SetBurst(0)
	refused(ask(b), "calls a second")

	for range reach.MaxPerMember {
		testenv.Equal(t, ask(f.client(f.members["c"])), nil)
	}
	// The refusal stays open only for a moment, which a busy machine may miss.
	testenv.Eventually(t, func() error {
		if err = ask(f.client(f.members["c"])); status.Code(err) == codes.Unavailable {
			return err
		}
		return nil
	})
	refused(err, "too many connections")
}

func TestTheAlarmsOfAMemberThatLeftWhileNobodyLedAreCleared(t *testing.T) {
	f := newFederation(t)
	order := f.shift()
	f.stop()
	testenv.Equal(t, identity.Remove(f.dir, order.Shift.PoP), nil)
	testenv.Equal(t, f.members["a"].Reload(), nil)
	f.start()
	testenv.Equal(t, len(must(f.client(f.members["c"]).Status(t.Context(), &api.StatusRequest{})).GetOrders()), 0)
}
