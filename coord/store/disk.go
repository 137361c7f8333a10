package store

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
)

const (
	boltFile = "raft.db"
	// A disk that has failed counts as mended once it takes this much more than the write that failed.
	spareRoom = 1 << 20
)

// termKey is where hashicorp/raft keeps its term.
const termKey = "CurrentTerm"

// disk is the Raft log and vote, made to outlast a full disk.
type disk struct {
	*raftboltdb.BoltStore
	dir string
	log *slog.Logger

	mu sync.Mutex
	// unsavedTerm is a term that could not be written. No vote or entry is taken until it is.
	unsavedTerm uint64
	failure     error
	needed      int
	tried       time.Time
}

func openDisk(dir string, log *slog.Logger) (*disk, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	path := filepath.Join(dir, boltFile)
	if info, err := os.Stat(path); err != nil || info.Size() == 0 {
		// bbolt leaves a file that it can never open if its very first write fails half-way.
		if err := tryRoom(dir, spareRoom); err != nil {
			return nil, err
		}
	}
	bolt, err := raftboltdb.New(raftboltdb.Options{Path: path, BoltOptions: &bbolt.Options{Timeout: time.Second}})
	if errors.Is(err, bbolt.ErrTimeout) {
		return nil, errInUse
	} else if err != nil {
		return nil, err
	}
	return &disk{BoltStore: bolt, dir: dir, log: log}, nil
}

var errInUse = errors.New("another coordinator has it open")

func tryRoom(dir string, size int) error {
	name := filepath.Join(dir, "room")
	defer os.Remove(name)
	return os.WriteFile(name, make([]byte, size), 0o600)
}

// SetUint64 implements raft.StableStore. Raft panics if it cannot write its term, so that write is put off instead.
// That is safe: a term in which nothing was promised may be forgotten.
func (d *disk) SetUint64(key []byte, value uint64) error {
	if string(key) == termKey {
		d.mu.Lock()
		d.unsavedTerm = value
		d.mu.Unlock()
		_ = d.write(0, func() error { return nil })
		return nil
	}
	return d.write(0, func() error { return d.BoltStore.SetUint64(key, value) })
}

// StoreLog implements raft.LogStore.
func (d *disk) StoreLog(entry *raft.Log) error { return d.StoreLogs([]*raft.Log{entry}) }

// StoreLogs implements raft.LogStore.
func (d *disk) StoreLogs(entries []*raft.Log) error {
	size := 0
	for _, entry := range entries {
		size += len(entry.Data)
	}
	return d.write(size, func() error { return d.BoltStore.StoreLogs(entries) })
}

func (d *disk) write(size int, do func() error) error {
	d.mu.Lock()
	term := d.unsavedTerm
	d.mu.Unlock()
	var err error
	if term != 0 {
		err = d.saveTerm()
	}
	if err == nil {
		err = do()
	}
	if err != nil {
		d.fail(err, size)
	}
	return err
}

func (d *disk) saveTerm() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.unsavedTerm == 0 {
		return nil
	}
	err := d.BoltStore.SetUint64([]byte(termKey), d.unsavedTerm)
	if err == nil {
		d.unsavedTerm = 0
	}
	return err
}

func (d *disk) fail(err error, size int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.failure == nil {
		d.log.Error("cannot write the incident store; this coordinator does not lead until it can", "error", err)
	}
	d.failure, d.needed, d.tried = fmt.Errorf("its store cannot be written: %w", err), max(d.needed, size), time.Now()
}

// trouble returns the last failure, until there is room again.
func (d *disk) trouble() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.failure != nil && time.Since(d.tried) > time.Second {
		if d.tried = time.Now(); tryRoom(d.dir, d.needed+spareRoom) == nil {
			d.failure, d.needed = nil, 0
			d.log.Info("the incident store has room again")
		}
	}
	return d.failure
}
