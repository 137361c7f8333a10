package reach

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"

	"outrider/api"
	"outrider/internal/identity"
)

const (
	// searchTime outlasts an election.
	searchTime = 6 * time.Second
	redialWait = 250 * time.Millisecond
)

var errNewRoster = errors.New("the roster has changed")

func (h Host) connect(w way) (*grpc.ClientConn, error) {
	return h.ID.Dial(w.to, grpc.WithTransportCredentials(credentials.NewTLS(h.clientTLS(w.name))),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return w.dial(ctx) }))
}

// standing asks a coordinator whether it leads, and takes its bulletin if that is newer.
func (h Host) standing(ctx context.Context, conn *grpc.ClientConn, wait bool) (*api.StandingResponse, error) {
	response, err := api.NewCoordinatorClient(conn).Standing(ctx, &api.StandingRequest{Wait: wait, Serial: h.ID.Serial()})
	if status.Code(err) == codes.Unimplemented {
		// It is of a release that has only one coordinator.
		return &api.StandingResponse{Leads: true, LastIndex: 1}, nil
	}
	if bulletin := response.GetBulletin(); bulletin != nil {
		_, err = h.ID.Adopt(bulletin)
	}
	return response, err
}

// Standing asks one coordinator how it stands.
func (h Host) Standing(ctx context.Context, m identity.Member) (*api.StandingResponse, error) {
	return race(ctx, h.ways(m, m.APIAddr()), func(ctx context.Context, w way) (*api.StandingResponse, error) {
		conn, err := h.connect(w)
		if err != nil {
			return nil, err
		}
		defer conn.Close()
		return h.standing(ctx, conn, false)
	}, func(*api.StandingResponse) {})
}

// findLeader asks all coordinators by all ways at once, over new connections, so that no dead one holds it up.
func (h Host) findLeader(ctx context.Context) (*grpc.ClientConn, error) {
	limited, cancel := context.WithTimeout(ctx, searchTime)
	defer cancel()
	for {
		s := &search{Host: h, serial: h.ID.Serial(), verdicts: map[way]verdict{}}
		for _, m := range h.ID.Current().Coordinators() {
			s.all = append(s.all, h.ways(m, m.APIAddr())...)
		}
		if len(s.all) == 0 {
			return nil, identity.ErrNoCoordinator
		}
		round, stop := context.WithCancelCause(limited)
		s.stop = stop
		conn, err := race(round, s.all, s.court, func(loser *grpc.ClientConn) { _ = loser.Close() })
		stop(nil)
		switch {
		case err == nil:
			return conn, nil
		case errors.Is(ctx.Err(), context.Canceled):
			return nil, status.FromContextError(ctx.Err()).Err()
		case !errors.Is(context.Cause(round), errNewRoster):
			return nil, status.Error(codes.Unavailable, s.explain())
		}
	}
}

// search is one look for the leader among the coordinators of one roster.
type search struct {
	Host
	serial uint64
	all    []way
	stop   context.CancelCauseFunc

	mu       sync.Mutex
	verdicts map[way]verdict
}

// verdict is the last that was heard by one way.
type verdict struct {
	text string
	// answered is set where the coordinator runs, and hopeful where it may yet be elected.
	answered, hopeful bool
}

// court keeps asking by one way until the coordinator there leads.
func (s *search) court(ctx context.Context, w way) (*grpc.ClientConn, error) {
	for {
		conn, err := s.connect(w)
		if err != nil {
			return nil, err
		}
		if s.leads(ctx, conn, w) {
			return conn, nil
		}
		_ = conn.Close()
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(redialWait):
		}
	}
}

func (s *search) leads(ctx context.Context, conn *grpc.ClientConn, w way) bool {
	for wait := false; ; wait = true {
		response, err := s.standing(ctx, conn, wait)
		switch {
		case response.GetLeads():
			return true
		case ctx.Err() != nil || status.Code(err) == codes.DeadlineExceeded:
			return false
		case s.ID.Serial() != s.serial:
			s.stop(errNewRoster)
			return false
		case err != nil:
			s.note(w, verdict{text: status.Convert(err).Message(), answered: status.Code(err) != codes.Unavailable})
			return false
		case response.GetProblem() != "":
			s.note(w, verdict{text: response.GetProblem(), answered: true})
			return false
		case response.GetLeader() != "":
			s.note(w, verdict{"it follows " + response.GetLeader(), true, true})
			if bulletin := s.ID.Bulletin(); wait && bulletin != nil {
				// This member may refuse that leader by a bulletin that the followers lack. The next round shows what came of it.
				_, _ = api.NewCoordinatorClient(conn).PublishBulletin(ctx, &api.PublishBulletinRequest{Bulletin: bulletin})
			}
		case response.GetLastIndex() == 0:
			s.note(w, verdict{"it is in no cluster yet; a new federation forms once all its coordinators run", true, true})
		default:
			s.note(w, verdict{"it has no leader; most of the voters must run and reach each other", true, true})
		}
	}
}

// note ends the search once every way has failed.
func (s *search) note(w way, v verdict) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.verdicts[w] = v
	if len(s.verdicts) == len(s.all) && !slices.ContainsFunc(slices.Collect(maps.Values(s.verdicts)), func(v verdict) bool { return v.hopeful }) {
		s.stop(nil)
	}
}

// explain says a sentence about each coordinator.
func (s *search) explain() string {
	var sentences []string
	for _, public := range s.all {
		if public.backbone {
			continue
		}
		sentence := fmt.Sprintf("cannot reach coordinator %s at %s; is it running?", public.name, public.to)
		if text := s.verdicts[public].text; text != "" {
			sentence += " (" + text + ")"
		}
		for w, v := range s.verdicts {
			if w.name == public.name && v.answered {
				sentence = fmt.Sprintf("coordinator %s does not serve: %s.", w.name, v.text)
			}
		}
		sentences = append(sentences, sentence)
	}
	return strings.Join(sentences, " ")
}
