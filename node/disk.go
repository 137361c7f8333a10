package node

import (
	"fmt"
	"maps"
	"slices"
	"sync"

	"outrider/internal/textfile"
)

// disk knows which files of state_dir are out of date. A failure to write stops nothing; each writer tries again.
type disk struct {
	mu     sync.Mutex
	failed map[string]error
}

// save writes what an encoder returned.
func (n *Node) save(file string, text []byte, err error) error {
	if err == nil {
		err = textfile.Write(n.statePath(file), text, 0o600)
	}
	return n.wrote(file, err)
}

// wrote notes how the writing of a file went, and returns err.
func (n *Node) wrote(file string, err error) error {
	d := &n.disk
	d.mu.Lock()
	defer d.mu.Unlock()
	switch failed := d.failed[file] != nil; {
	case err != nil && !failed:
		n.log.Error("cannot write "+file+"; the node goes on, and tries again", "error", err)
	case err == nil && failed:
		n.log.Info(file + " is written again")
	}
	if delete(d.failed, file); err != nil {
		if d.failed == nil {
			d.failed = map[string]error{}
		}
		d.failed[file] = err
	}
	return err
}

func (d *disk) failing(file string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.failed[file] != nil
}

func (d *disk) warnings() (warnings []string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, file := range slices.Sorted(maps.Keys(d.failed)) {
		warnings = append(warnings, fmt.Sprintf("%s cannot be written, so a restart would lose its changes: %v", file, d.failed[file]))
	}
	return warnings
}
