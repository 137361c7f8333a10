package node

import (
	"context"
	"errors"
	"os"
	"time"

	"outrider/node/restraint"
	"outrider/node/rtt"
	"outrider/node/sentry"
)

const (
	// Profiles are written this soon after one is finished, and otherwise only to keep their ages true.
	saveProfilesSoon, saveProfilesEvery = 5 * time.Second, 10 * time.Minute
)

// restoreProfiles lets a node that restarts during an attack still know what is normal.
func (n *Node) restoreProfiles() error {
	name := n.statePath(sentry.ProfilesFile)
	levels, err := sentry.LoadProfiles(name)
	if errors.Is(err, sentry.ErrDamaged) {
		n.log.Error("learning all profiles anew", "error", err, "kept_as", name+".damaged")
		err = os.Rename(name, name+".damaged")
	}
	n.sentry.Restore(time.Now(), levels)
	n.tune()
	return err
}

// tune gives each newly profiled pair its threshold, and says whether there was any.
// Geography is slow beside a window, so it is worked out away from the detector's lock.
func (n *Node) tune() bool {
	n.mu.Lock()
	levels := n.sentry.Untuned()
	n.mu.Unlock()
	tuner, _ := n.engine.(rtt.Tuner)
	for _, level := range levels {
		tuning := rtt.Tuning{Pair: level.Pair, Surge: level.Surge, OnAlarm: restraint.For(n.Config.OnAlarm, level.Pair)}
		if level.Profiled {
			tuning.Threshold = n.planner.Assess(level).Threshold
		}
		if level.Profiled && n.Config.Geography != nil {
			n.mu.Lock()
			n.sentry.SetThreshold(level.Pair, tuning.Threshold)
			n.mu.Unlock()
		}
		if tuner != nil {
			tuner.Tune(tuning)
		}
	}
	return len(levels) > 0
}

func (n *Node) saveProfiles() error {
	n.mu.Lock()
	levels := n.sentry.Profiles()
	n.mu.Unlock()
	text, err := sentry.EncodeProfiles(levels)
	return n.save(sentry.ProfilesFile, text, err)
}

// tendProfiles tunes and saves until ctx ends, and saves once more then.
func (n *Node) tendProfiles(ctx context.Context) error {
	ticker := time.NewTicker(n.Detector.Window)
	defer ticker.Stop()
	var saved time.Time
	for unsaved := false; ; {
		select {
		case <-ctx.Done():
			_ = n.saveProfiles() // the disk has noted it
			return nil
		case <-ticker.C:
		}
		unsaved = n.tune() || unsaved
		if age := time.Since(saved); unsaved && age >= saveProfilesSoon || age >= saveProfilesEvery {
			saved, unsaved = time.Now(), n.saveProfiles() != nil
		}
	}
}
