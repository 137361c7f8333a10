// Package store keeps the coordinator's state in a Raft log with one voter.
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
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"

	"outrider/coord/decide"
	"outrider/coord/registry"
	"outrider/internal/ids"
)

const (
	keptSnapshots = 2
	// A lone voter has nobody to wait for before it elects itself.
	electionTimeout = 50 * time.Millisecond
)

// Store is a durable copy of the coordinator's state.
type Store struct {
	raft  *raft.Raft
	bolt  *raftboltdb.BoltStore
	state *state
}

// Open opens or makes the store in dir and waits until all of it is read.
func Open(ctx context.Context, dir string, voter ids.PoP, log *slog.Logger) (*Store, error) {
	s, err := open(ctx, dir, voter, log)
	if err != nil {
		return nil, fmt.Errorf("incident store %s: %w", dir, err)
	}
	return s, nil
}

func open(ctx context.Context, dir string, voter ids.PoP, log *slog.Logger) (*Store, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	bolt, err := raftboltdb.New(raftboltdb.Options{Path: filepath.Join(dir, "raft.db"), BoltOptions: &bbolt.Options{Timeout: time.Second}})
	if errors.Is(err, bbolt.ErrTimeout) {
		return nil, errors.New("another coordinator has it open")
	} else if err != nil {
		return nil, err
	}
	s := &Store{bolt: bolt, state: newState()}
	if err = checkFormat(bolt); err == nil {
		err = s.start(dir, voter, log)
	}
	if err == nil {
		err = s.catchUp(ctx, voter)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Store) start(dir string, voter ids.PoP, log *slog.Logger) error {
	config := raft.DefaultConfig()
	config.LocalID = raft.ServerID(voter)
	config.HeartbeatTimeout, config.ElectionTimeout, config.LeaderLeaseTimeout = electionTimeout, electionTimeout, electionTimeout
	// An entry can be megabytes, so the log is kept short.
	config.SnapshotThreshold, config.TrailingLogs, config.SnapshotInterval = 256, 64, 30*time.Second
	config.Logger = hclog.FromStandardLogger(slog.NewLogLogger(log.Handler(), slog.LevelError), &hclog.LoggerOptions{Name: "raft", Level: hclog.Error})
	snapshots, err := raft.NewFileSnapshotStoreWithLogger(dir, keptSnapshots, config.Logger)
	if err != nil {
		return err
	}
	address, transport := raft.NewInmemTransport(raft.ServerAddress(voter))
	exists, err := raft.HasExistingState(s.bolt, s.bolt, snapshots)
	if err == nil && !exists {
		err = raft.BootstrapCluster(config, s.bolt, s.bolt, snapshots, transport,
			raft.Configuration{Servers: []raft.Server{{ID: config.LocalID, Address: address}}})
	}
	if err != nil {
		return err
	}
	s.raft, err = raft.NewRaft(config, s.state, s.bolt, s.bolt, snapshots, transport)
	return err
}

func (s *Store) catchUp(ctx context.Context, voter ids.PoP) error {
	for _, server := range s.raft.GetConfiguration().Configuration().Servers {
		if server.ID != raft.ServerID(voter) {
			return fmt.Errorf("it belongs to coordinator %s, not %s; give each its own state_dir", server.ID, voter)
		}
	}
	select {
	case <-s.raft.LeaderCh():
	case <-ctx.Done():
		return ctx.Err()
	}
	if err := s.raft.Barrier(0).Error(); err != nil {
		return err
	}
	return s.state.fault()
}

// Contents is the whole state.
type Contents struct {
	decide.Changes
	Registry registry.Change `json:"registry,omitzero"`
}

// Load returns a copy of the whole state.
func (s *Store) Load() (Contents, error) {
	var whole Contents
	encoded, err := s.state.encode()
	if err == nil {
		err = json.Unmarshal(encoded, &whole)
	}
	return whole, err
}

// Save returns once the changes are on disk.
func (s *Store) Save(changes decide.Changes) error {
	if len(changes.Inquiries)+len(changes.Audit)+len(changes.Holds) > 0 {
		if err := s.raiseFormat(); err != nil {
			return err
		}
	}
	return s.append(changes)
}

func (s *Store) raiseFormat() error {
	if found, err := s.bolt.GetUint64(formatKey); err != nil || found == format {
		return err
	}
	return s.bolt.SetUint64(formatKey, format)
}

// SaveRegistry returns once the change is on disk.
func (s *Store) SaveRegistry(change registry.Change) error {
	if err := s.raiseFormat(); err != nil {
		return err
	}
	return s.append(map[string]registry.Change{"registry": change})
}

func (s *Store) append(entry any) error {
	encoded, err := json.Marshal(entry)
	if err != nil {
		return err
	}
	return s.raft.Apply(encoded, 0).Error()
}

// Close stops the store.
func (s *Store) Close() error {
	var err error
	if s.raft != nil {
		err = s.raft.Shutdown().Error()
	}
	return errors.Join(err, s.bolt.Close())
}
