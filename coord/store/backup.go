package store

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/raft"
	"go.etcd.io/bbolt"

	"outrider/coord/decide"
	"outrider/coord/registry"
	"outrider/internal/ids"
)

const (
	backupFormat = 1
	// MaxBackupSize bounds a backup file. A full history takes far less.
	MaxBackupSize = 2 << 30
)

var errStillOpen = errors.New("a coordinator has it open; stop that first")

// label is the first line of a backup. The rest is a backupBody.
type label struct {
	Format uint64 `json:"outrider_backup"`
	SHA256 string `json:"sha256"`
}

type backupBody struct {
	Time       time.Time       `json:"time"`
	Federation string          `json:"federation"`
	State      json.RawMessage `json:"state"`
}

// Backup is a backup file that has been checked.
type Backup struct {
	Time time.Time
	// Federation is the fingerprint of the one that it was made in.
	Federation string
	state      entry
}

// Backup returns a file that holds all that was stored before the call. Only the leader can.
func (s *Store) Backup(now time.Time, federation string) ([]byte, error) {
	if err := s.raft.Barrier(0).Error(); err != nil {
		return nil, err
	}
	state, err := json.Marshal(s.state.whole())
	if err != nil {
		return nil, err
	}
	body, err := json.Marshal(backupBody{Time: now.UTC(), Federation: federation, State: state})
	if err != nil {
		return nil, err
	}
	first, err := json.Marshal(label{Format: backupFormat, SHA256: checksum(body)})
	return append(append(first, '\n'), body...), errors.Join(err, s.state.fault())
}

func checksum(body []byte) string {
	sum := sha256.Sum256(body)
	return hex.EncodeToString(sum[:])
}

// ReadBackup checks a backup's format, its checksum and every record.
func ReadBackup(from io.Reader) (Backup, error) {
	const labelSize = 256
	file, err := io.ReadAll(io.LimitReader(from, labelSize))
	if err != nil {
		return Backup{}, err
	}
	first, start, _ := bytes.Cut(file, []byte("\n"))
	var l label
	if json.Unmarshal(first, &l) != nil || l.Format == 0 {
		return Backup{}, errors.New("it is not a file that `outrider backup` made")
	} else if l.Format > backupFormat {
		return Backup{}, fmt.Errorf("it is a backup of format %d, and this Outrider reads up to %d; upgrade it", l.Format, backupFormat)
	}
	rest, err := io.ReadAll(io.LimitReader(io.MultiReader(bytes.NewReader(start), from), MaxBackupSize+1))
	switch {
	case err != nil:
		return Backup{}, err
	case len(rest) > MaxBackupSize:
		return Backup{}, fmt.Errorf("it is larger than the %d MiB that a backup may have", MaxBackupSize>>20)
	case checksum(rest) != l.SHA256:
		return Backup{}, errors.New("it is damaged or cut short: the checksum does not match")
	}
	var body backupBody
	if err := json.Unmarshal(rest, &body); err != nil {
		return Backup{}, err
	}
	b := Backup{Time: body.Time, Federation: body.Federation}
	if b.state, err = parseEntry(body.State); err != nil {
		return Backup{}, err
	}
	return checked(b)
}

// checked reads every record, so that a store made from them will open.
func checked(b Backup) (Backup, error) {
	contents, err := b.state.decode()
	if err == nil {
		err = registry.New().Apply(contents.Registry)
	}
	b.state.Counters = &contents.Counters
	return b, err
}

// Restore makes a store in dir, with self as its only voter. A store that is there is moved aside, and its new name returned.
func (b Backup) Restore(dir string, self ids.PoP, now time.Time) (aside string, err error) {
	if now.Before(b.Time.Add(-time.Minute)) {
		return "", fmt.Errorf("the backup is dated %s UTC, in the future; set this host's clock, which numbers the new orders", b.Time.Format(time.DateTime))
	}
	old, err := bbolt.Open(filepath.Join(dir, boltFile), 0o600, &bbolt.Options{ReadOnly: true, Timeout: time.Second})
	if errors.Is(err, bbolt.ErrTimeout) {
		return "", fmt.Errorf("%s: %w", dir, errStillOpen)
	} else if err == nil {
		defer old.Close()
	}
	if err := os.MkdirAll(filepath.Dir(dir), 0o700); err != nil {
		return "", err
	}
	fresh, err := os.MkdirTemp(filepath.Dir(dir), filepath.Base(dir)+".restoring-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(fresh)
	if err := b.write(fresh, self, now); err != nil {
		return "", err
	}
	aside = dir + ".before-" + now.UTC().Format("20060102-150405.000")
	if err := os.Rename(dir, aside); errors.Is(err, fs.ErrNotExist) {
		aside = ""
	} else if err != nil {
		return "", err
	}
	return aside, os.Rename(fresh, dir)
}

func (b Backup) write(dir string, self ids.PoP, now time.Time) error {
	// Nobody knows which numbers were given out after the backup, but they came slower than a thousand a second.
	state, floor := b.state, now.UnixMilli()
	c := *state.Counters
	c.Incident, c.Order = max(c.Incident, ids.Incident(floor)), max(c.Order, ids.Order(floor))
	c.Witness, c.Audit = max(c.Witness, decide.WitnessID(floor)), max(c.Audit, decide.AuditID(floor))
	if state.Term > ids.Term(now.Add(24*time.Hour).Unix()) {
		state.Term = 0 // it comes from a clock that was wrong, and no node has accepted it
	}
	state.Counters, state.Since, state.Term = &c, 0, max(state.Term, ids.Term(now.Unix()))

	d, err := openDisk(dir, slog.New(slog.DiscardHandler))
	if err != nil {
		return err
	}
	defer d.Close()
	snapshots, err := raft.NewFileSnapshotStore(dir, keptSnapshots, io.Discard)
	if err != nil {
		return err
	}
	// The Raft term and index are above the old cluster's, so its logs cannot pass for this one's.
	term, index := uint64(now.Unix()), uint64(floor)
	_, encoder := raft.NewInmemTransport("")
	sink, err := snapshots.Create(raft.SnapshotVersionMax, index, term, configuration([]ids.PoP{self}), index, encoder)
	if err != nil {
		return err
	}
	return errors.Join(snapshot(state).Persist(sink), d.SetUint64(formatKey, format), d.BoltStore.SetUint64([]byte(termKey), term))
}
