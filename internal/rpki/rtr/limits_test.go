package rtr

import (
	"errors"
	"testing"
	"time"

	"golang.org/x/time/rate"

	"outrider/internal/testenv"
)

func TestAnswersAreBoundedInSizeAndTime(t *testing.T) {
	first := on(all, begin, add(1), add(2), end(1, late))
	for want, c := range map[string]struct {
		bounds
		script []exchange
	}{
		"more than 1 records":     {bounds{1, time.Hour}, []exchange{first}},
		"more than 2 VRPs in all": {bounds{2, time.Hour}, []exchange{first, on(since(1), begin, add(3), end(2, late))}},
		"its answer takes more":   {bounds{2, -1}, []exchange{first}},
	} {
		client := newClient(scriptedCache(t, c.script...))
		client.bounds = c.bounds
		testenv.WantError(t, client.connect(t.Context(), func(s *session) (err error) {
			for range c.script {
				err = s.sync()
			}
			return err
		}), want)
	}
}

func TestACacheThatAlwaysHasNewsIsAskedAtOurPace(t *testing.T) {
	client := newClient(scriptedCache(t, on(all, begin, add(1), end(1, late), notify(2))))
	client.queries = rate.NewLimiter(rate.Every(time.Hour), 1)
	follow(t, client)()
	testenv.Eventually(t, func() error {
		if client.queries.Tokens() >= 0 {
			return errors.New("the second query is not waiting for its turn")
		}
		return nil
	})
}
