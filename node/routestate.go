package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"outrider/internal/textfile"
	"outrider/node/routes"
	"outrider/node/routes/links"
)

const (
	alarmsFile  = "route-alarms.json"
	scriptsFile = "scripts.json"
	// The alarms are written soon after each change; the much larger history seldom.
	saveAlarmsEvery, saveHistoryEvery = time.Second, time.Hour
	retryHistoryEvery                 = time.Minute
)

func (n *Node) statePath(name string) string { return filepath.Join(n.Config.StateDir, name) }

// restore brings back the alarms that stood before a restart, since no feed will repeat them.
func (r *routeWatch) restore() error {
	if err := r.mergeHistory(); err != nil {
		return err
	}
	name := r.n.statePath(alarmsFile)
	text, err := os.ReadFile(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err == nil {
		err = withChecker(r, func(c *routes.Checker) error { return c.Restore(time.Now(), text) })
	}
	if err != nil {
		return fmt.Errorf("%s: %w; move it away to start without the alarms in it", name, err)
	}
	// The first hello must carry them, or the coordinator would take them as ended.
	for _, alarm := range withChecker(r, (*routes.Checker).Raised) {
		r.publish(alarm)
	}
	return nil
}

// mergeHistory adds what is on disk, which `outrider history load` may have changed.
func (r *routeWatch) mergeHistory() error {
	onDisk, err := links.Load(r.n.statePath(links.FileName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	r.change(func(c *routes.Checker, _ time.Time) {
		if r.history == nil {
			r.history = onDisk
		} else {
			r.history.Merge(onDisk)
		}
		c.SetHistory(r.history)
	})
	return nil
}

func (r *routeWatch) saveHistory() error {
	if err := r.mergeHistory(); err != nil {
		return err
	}
	encoded := withChecker(r, func(*routes.Checker) []byte {
		if r.history == nil {
			return nil
		}
		return r.history.Marshal()
	})
	if encoded == nil {
		return nil
	}
	return textfile.Write(r.n.statePath(links.FileName), encoded, 0o644)
}

func (r *routeWatch) saveAlarms() (err error) {
	if !r.unsaved.Swap(false) {
		return nil
	}
	var encoded []byte
	r.change(func(c *routes.Checker, _ time.Time) { encoded, err = c.Snapshot() })
	if err = r.n.save(alarmsFile, encoded, err); err != nil {
		r.unsaved.Store(true)
	}
	return err
}

// keepSaving writes the state until ctx ends, and once more then. A failure stops nothing.
func (r *routeWatch) keepSaving(ctx context.Context) error {
	ticker := time.NewTicker(saveAlarmsEvery)
	defer ticker.Stop()
	for due := time.Now().Add(saveHistoryEvery); ; {
		last := false
		select {
		case <-ctx.Done():
			last = true
		case <-ticker.C:
		case <-r.saveNow:
		}
		_ = r.saveAlarms() // the disk has noted it
		if last || time.Now().After(due) {
			if due = time.Now().Add(saveHistoryEvery); r.n.wrote(links.FileName, r.saveHistory()) != nil {
				due = time.Now().Add(retryHistoryEvery)
			}
		}
		if last {
			return nil
		}
	}
}
