// Package store keeps the coordinators' state in a Raft log.
//
// The log holds results, not inputs, so a later release with other rules still
// reads the same state from it.
package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"outrider/coord/decide"
	"outrider/coord/registry"
	"outrider/internal/ids"
	"outrider/internal/message"
)

const (
	keptSnapshots = 2
	// patience is how long a leader and its followers go without each other's word.
	// Followers notice a death after one to three times this.
	patience = 600 * time.Millisecond
	// An entry can be megabytes, so the log is kept short.
	snapshotEntries, trailingEntries = 256, 64
	snapshotInterval                 = 30 * time.Second
)

// Store is one coordinator's durable copy of the state.
type Store struct {
	self  ids.PoP
	raft  *raft.Raft
	disk  *disk
	state *state
	// term is the one that Lead last returned.
	term atomic.Uint64
}

// Cluster places a store among the coordinators.
type Cluster struct {
	Self ids.PoP
	// Alone says that the federation has no other coordinator, so an empty store need ask nobody before it starts.
	Alone bool
	// Network is closed with the store.
	Network Network
}

// Open opens or makes the store in dir. It waits for no other coordinator, but a lone voter has read everything when it returns.
func Open(ctx context.Context, dir string, cluster Cluster, log *slog.Logger) (*Store, error) {
	disk, err := openDisk(dir, log)
	if err != nil {
		return nil, fmt.Errorf("incident store %s: %w", dir, err)
	}
	s := &Store{self: cluster.Self, disk: disk, state: newState()}
	if err = checkFormat(disk); err == nil {
		err = s.start(cluster, log)
	}
	if err == nil {
		err = s.checkOwner()
	}
	if err == nil && s.Alone() {
		err = s.catchUp(ctx)
	}
	if fault := s.state.fault(); err != nil || fault != nil {
		return nil, fmt.Errorf("incident store %s: %w", dir, errors.Join(fault, err, s.Close()))
	}
	return s, nil
}

func (s *Store) start(cluster Cluster, log *slog.Logger) error {
	config := raft.DefaultConfig()
	config.LocalID, config.ShutdownOnRemove = raft.ServerID(s.self), false
	config.HeartbeatTimeout, config.ElectionTimeout, config.LeaderLeaseTimeout = patience+1, patience+1, patience
	config.SnapshotThreshold, config.TrailingLogs, config.SnapshotInterval = snapshotEntries, trailingEntries, snapshotInterval
	// Raft reports each missed heartbeat as an error.
	config.Logger = hclog.FromStandardLogger(slog.NewLogLogger(log.Handler(), slog.LevelDebug), &hclog.LoggerOptions{Name: "raft", Level: hclog.Info})
	snapshots, err := raft.NewFileSnapshotStoreWithLogger(s.disk.dir, keptSnapshots, config.Logger)
	if err != nil {
		return err
	}
	transport := newTransport(s, cluster.Network, config.Logger)
	if s.raft, err = raft.NewRaft(config, s.state, s.disk, s.disk, snapshots, transport); err != nil {
		return errors.Join(err, transport.Close())
	}
	if cluster.Alone && s.LastIndex() == 0 {
		return s.Found([]ids.PoP{s.self})
	}
	return nil
}

var ownerKey = []byte("OutriderOwner")

func (s *Store) checkOwner() error {
	owner, err := s.disk.Get(ownerKey)
	if err != nil {
		// A store from before there were several voters names its owner as the only one.
		owner = []byte(append(s.Voters(), s.self)[0])
	}
	if ids.PoP(owner) != s.self {
		return fmt.Errorf("it belongs to coordinator %s, not %s; give each its own state_dir", owner, s.self)
	}
	if err != nil {
		return s.disk.Set(ownerKey, owner)
	}
	return nil
}

func (s *Store) catchUp(ctx context.Context) error {
	// A shorter timeout makes Raft look at once, and a lone voter has nobody to wait for.
	timing := s.raft.ReloadableConfig()
	timing.HeartbeatTimeout = patience
	if err := s.raft.ReloadConfig(timing); err != nil {
		return err
	}
	for !s.Leads() && s.Problem() == nil {
		select {
		case <-s.raft.LeaderCh():
		case <-time.After(patience):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if err := s.raft.Barrier(0).Error(); s.disk.trouble() == nil {
		return err
	}
	return nil // it leads once there is room
}

// Contents is the whole state.
type Contents struct {
	decide.Changes
	Registry registry.Change `json:"registry,omitzero"`
}

// Lead begins a term on a store that has won an election. The term is above that of every earlier leader.
func (s *Store) Lead(now time.Time) (ids.Term, error) {
	term, err := s.append(entry{header: header{Format: formatWithoutRegistry}, Elected: ids.Term(max(now.Unix(), 1))})
	if err == nil {
		s.term.Store(uint64(term))
	}
	return term, err
}

// Load returns a copy of the whole state.
func (s *Store) Load() (Contents, error) { return s.state.whole().decode() }

func (s *Store) header() header { return header{Format: format, Term: ids.Term(s.term.Load())} }

// Save returns once the changes are on the disks of most voters.
func (s *Store) Save(changes decide.Changes) error {
	if len(changes.Inquiries)+len(changes.Audit)+len(changes.Holds) > 0 {
		if err := s.raiseFormat(); err != nil {
			return err
		}
	}
	_, err := s.append(struct {
		header
		decide.Changes
	}{s.header(), changes})
	return err
}

func (s *Store) raiseFormat() error {
	if found, err := s.disk.GetUint64(formatKey); err != nil || found == format {
		return err
	}
	return s.disk.SetUint64(formatKey, format)
}

// SaveRegistry is Save for customers.
func (s *Store) SaveRegistry(change registry.Change) error {
	if err := s.raiseFormat(); err != nil {
		return err
	}
	_, err := s.append(struct {
		header
		Registry registry.Change `json:"registry"`
	}{s.header(), change})
	return err
}

// SaveBulletin passes a bulletin to the other coordinators.
func (s *Store) SaveBulletin(bulletin message.Seal) error {
	_, err := s.append(entry{header: s.header(), Bulletin: &bulletin})
	return err
}

// Bulletin returns the last that a leader saved, or nil.
func (s *Store) Bulletin() *message.Seal {
	s.state.mu.Lock()
	defer s.state.mu.Unlock()
	return s.state.bulletin
}

func (s *Store) append(entry any) (ids.Term, error) {
	encoded, err := json.Marshal(entry)
	if err != nil {
		return 0, err
	}
	future := s.raft.Apply(encoded, 0)
	if err := future.Error(); err != nil {
		return 0, err
	}
	result := future.Response().(applied)
	return result.term, result.err
}

// Problem says why this store cannot lead, if it cannot.
func (s *Store) Problem() error {
	if err := s.state.fault(); err != nil {
		return err
	}
	return s.disk.trouble()
}

// Close stops the store.
func (s *Store) Close() error {
	var err error
	if s.raft != nil {
		err = s.raft.Shutdown().Error()
	}
	return errors.Join(err, s.disk.Close())
}
