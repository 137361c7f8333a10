package store

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
)

// Salvage makes a backup of a stopped coordinator's store, for when most voters are lost for good and no leader can make one.
// It takes the whole log, so it may hold a last change that was never acknowledged. It names no federation.
func Salvage(dir string) (Backup, error) {
	path := filepath.Join(dir, boltFile)
	if _, err := os.Stat(path); err != nil {
		return Backup{}, fmt.Errorf("it is not a coordinator's store: %w", err)
	}
	bolt, err := raftboltdb.New(raftboltdb.Options{Path: path, BoltOptions: &bbolt.Options{ReadOnly: true, Timeout: time.Second}})
	if errors.Is(err, bbolt.ErrTimeout) {
		return Backup{}, errStillOpen
	} else if err != nil {
		return Backup{}, err
	}
	defer bolt.Close()
	if err := checkFormat(bolt); err != nil {
		return Backup{}, err
	}
	s := newState()
	index, err := restoreNewest(s, dir)
	if err != nil {
		return Backup{}, err
	}
	last, err := bolt.LastIndex()
	if err == nil && index == 0 && last == 0 {
		return Backup{}, errors.New("the store is empty")
	}
	for index++; index <= last && err == nil; index++ {
		var entry raft.Log
		if err = bolt.GetLog(index, &entry); err == nil && entry.Type == raft.LogCommand {
			s.Apply(&entry)
		}
	}
	if err := errors.Join(err, s.fault()); err != nil {
		return Backup{}, err
	}
	return checked(Backup{state: s.whole()})
}

// restoreNewest returns the index of the snapshot that it read, or zero if there is none.
func restoreNewest(s *state, dir string) (uint64, error) {
	snapshots, err := raft.NewFileSnapshotStore(dir, keptSnapshots, io.Discard)
	if err != nil {
		return 0, err
	}
	all, err := snapshots.List()
	if err != nil || len(all) == 0 {
		return 0, err
	}
	_, contents, err := snapshots.Open(all[0].ID)
	if err != nil {
		return 0, err
	}
	defer contents.Close()
	return all[0].Index, s.Restore(contents)
}
