package store

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"outrider/internal/ids"
)

// Found starts a new cluster. The caller makes sure that there is none.
func (s *Store) Found(voters []ids.PoP) error {
	if err := tryRoom(s.disk.dir, spareRoom); err != nil {
		return err
	}
	return s.raft.BootstrapCluster(configuration(voters)).Error()
}

func configuration(voters []ids.PoP) (c raft.Configuration) {
	for _, name := range voters {
		c.Servers = append(c.Servers, raft.Server{ID: raft.ServerID(name), Address: raft.ServerAddress(name)})
	}
	return c
}

// Voters returns the voters as far as this store knows.
func (s *Store) Voters() (names []ids.PoP) {
	for _, server := range s.raft.GetConfiguration().Configuration().Servers {
		if server.Suffrage == raft.Voter {
			names = append(names, ids.PoP(server.ID))
		}
	}
	return names
}

// Alone says that this store is a whole cluster.
func (s *Store) Alone() bool { return slices.Equal(s.Voters(), []ids.PoP{s.self}) }

// Elections receives a value after this store has won or lost the lead.
func (s *Store) Elections() <-chan bool { return s.raft.LeaderCh() }

// Leads says that this store takes itself for the leader.
func (s *Store) Leads() bool { return s.raft.State() == raft.Leader }

// Leader returns whom this store takes for the leader, if anyone.
func (s *Store) Leader() ids.PoP {
	_, id := s.raft.LeaderWithID()
	return ids.PoP(id)
}

// LastIndex is the number of the log's last entry; zero for a store that has never been part of a cluster.
func (s *Store) LastIndex() uint64 { return s.raft.LastIndex() }

// RaftTerm counts elections, also those that nobody won.
func (s *Store) RaftTerm() uint64 { return s.raft.CurrentTerm() }

// Knows says whether a store in that Raft term can have come from this cluster, and not from before a restore.
func (s *Store) Knows(raftTerm uint64) bool {
	s.state.mu.Lock()
	defer s.state.mu.Unlock()
	return s.state.since <= raftTerm && raftTerm <= s.RaftTerm()
}

// GiveWay hands the lead to another voter.
func (s *Store) GiveWay() error { return s.raft.LeadershipTransfer().Error() }

// AddVoter sends a coordinator the state, and gives it a vote once caughtUp has seen it reach an index.
func (s *Store) AddVoter(ctx context.Context, name ids.PoP, caughtUp func(ctx context.Context, index uint64) error) error {
	id, address := raft.ServerID(name), raft.ServerAddress(name)
	added := s.raft.AddNonvoter(id, address, 0, 0)
	if err := added.Error(); err != nil {
		return err
	}
	if err := caughtUp(ctx, added.Index()); err != nil {
		return errors.Join(fmt.Errorf("%s did not take the state: %w", name, err), s.raft.RemoveServer(id, 0, 0).Error())
	}
	if err := s.raft.AddVoter(id, address, 0, 0).Error(); err != nil {
		return err
	}
	// A founder that loses its disk must not replay a long log from the time when it was alone, and elect itself half-way.
	if s.raft.Barrier(0).Error() == nil {
		_ = s.raft.Snapshot().Error() // the next regular one does the same
	}
	return nil
}

// RemoveVoter takes a coordinator out of the cluster. A leader that removes itself steps down.
func (s *Store) RemoveVoter(name ids.PoP) error {
	return s.raft.RemoveServer(raft.ServerID(name), 0, 0).Error()
}
