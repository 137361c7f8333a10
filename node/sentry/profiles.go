package sentry

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"time"

	"outrider/node/rtt"
)

const (
	// ProfilesFile is the profiles' name in state_dir.
	ProfilesFile   = "profiles.json"
	profilesFormat = 1
	// profileLife is how long a pair may be idle before its profile says too little about today's path.
	profileLife = 7 * 24 * time.Hour
)

// ErrDamaged marks a profiles file that no release can read.
var ErrDamaged = errors.New("damaged")

type storedProfiles struct {
	Format   int             `json:"format"`
	Profiles []storedProfile `json:"profiles"`
}

// storedProfile holds what was measured. Thresholds follow from it and the config of the day.
type storedProfile struct {
	Home          netip.Prefix  `json:"home"`
	Remote        netip.Prefix  `json:"remote"`
	Baseline      time.Duration `json:"baseline"`
	Largest       time.Duration `json:"largest"`
	Windows       int           `json:"windows"`
	ServerWindows int           `json:"server_windows"`
	Seen          time.Time     `json:"seen"`
}

// EncodeProfiles returns the content of ProfilesFile.
func EncodeProfiles(levels []rtt.Level) ([]byte, error) {
	stored := storedProfiles{Format: profilesFormat}
	for _, l := range levels {
		stored.Profiles = append(stored.Profiles, storedProfile{l.Pair.Home, l.Pair.Remote, l.Baseline, l.Largest, l.Windows, l.ServerWindows, l.Last.End})
	}
	return json.Marshal(stored)
}

// LoadProfiles reads ProfilesFile, the pair seen longest ago first. A missing file holds none.
func LoadProfiles(name string) ([]rtt.Level, error) {
	text, err := os.ReadFile(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var stored storedProfiles
	if err = json.Unmarshal(text, &stored); stored.Format > profilesFormat {
		return nil, fmt.Errorf("%s has format %d, and this Outrider reads up to %d; upgrade it", name, stored.Format, profilesFormat)
	} else if err != nil {
		return nil, fmt.Errorf("%s is %w: %w", name, ErrDamaged, err)
	}
	var levels []rtt.Level
	for _, p := range stored.Profiles {
		levels = append(levels, rtt.Level{
			Pair: rtt.Pair{Home: p.Home, Remote: p.Remote}, Profiled: true, Baseline: p.Baseline, Largest: p.Largest,
			Windows: p.Windows, ServerWindows: p.ServerWindows, Last: rtt.Window{Start: p.Seen, End: p.Seen, Min: p.Baseline},
		})
	}
	slices.SortStableFunc(levels, func(a, b rtt.Level) int { return a.Last.End.Compare(b.Last.End) })
	return levels, nil
}

// Restore brings back the profiles that are recent and about a present home prefix.
func (s *Sentry) Restore(now time.Time, levels []rtt.Level) {
	for _, level := range levels {
		if now.Sub(level.Last.End) < profileLife && s.homes[level.Pair.Home] {
			s.detector.Restore(level)
			s.markUntuned(level.Pair)
		}
	}
}

// Profiles returns the pairs whose profile is finished.
func (s *Sentry) Profiles() []rtt.Level {
	return slices.DeleteFunc(slices.Collect(s.detector.Levels()), func(l rtt.Level) bool { return !l.Profiled })
}

func (s *Sentry) markUntuned(pair rtt.Pair) {
	if len(s.untuned) < s.cfg.MaxPrefixes {
		s.untuned[pair] = true
	}
}

// Untuned returns the pairs whose profile was finished or dropped since the last call.
func (s *Sentry) Untuned() []rtt.Level {
	if len(s.untuned) == 0 {
		return nil
	}
	var levels []rtt.Level
	for pair := range s.untuned {
		level, _ := s.detector.Level(pair)
		level.Pair = pair
		levels = append(levels, level)
	}
	clear(s.untuned)
	return levels
}

// SetThreshold is as in rtt.Detector.
func (s *Sentry) SetThreshold(pair rtt.Pair, threshold time.Duration) {
	s.detector.SetThreshold(pair, threshold)
}
