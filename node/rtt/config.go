package rtt

import (
	"errors"
	"fmt"
	"net/netip"
	"time"
)

// maxEntries keeps table sizes and sample counts within what the kernel's tables can index.
const maxEntries = 1 << 26

// Config is shared by the engines and the Detector.
type Config struct {
	Home        []netip.Prefix // host bits are ignored
	HomeLater   bool           // Home may be empty until the engine is told of some
	Window      time.Duration  // the shortest window, to the microsecond
	MinSamples  int            // a window stretches until it has this many
	Profile     time.Duration  // how long each pair is watched before it is judged
	Surge       time.Duration  // how far above its profile a minimum must be to alarm
	SurgeShare  float64        // if set, the surge is this share of the largest profiled minimum instead
	MaxPrefixes int            // pairs remembered
	MaxFlows    int            // connections remembered
}

// DefaultConfig lacks only Home.
func DefaultConfig() Config {
	return Config{
		Window:      100 * time.Millisecond,
		MinSamples:  5,
		Profile:     5 * time.Second,
		Surge:       10 * time.Millisecond,
		MaxPrefixes: 1 << 16,
		MaxFlows:    1 << 20,
	}
}

// SurgeAbove returns the surge for a pair whose largest profiled minimum is given.
func (c Config) SurgeAbove(largest time.Duration) time.Duration {
	if c.SurgeShare > 0 {
		return time.Duration(c.SurgeShare * float64(largest))
	}
	return c.Surge
}

// Validate reports every setting that cannot work.
func (c Config) Validate() error {
	var errs []error
	if len(c.Home) == 0 && !c.HomeLater {
		errs = append(errs, errors.New("no home prefix: name the addresses on the inside of the link"))
	}
	for _, home := range c.Home {
		errs = append(errs, checkHome(home))
	}
	return errors.Join(append(errs,
		positive("window", c.Window),
		positive("profile", c.Profile),
		positive("surge", c.Surge),
		countInRange("samples per window", c.MinSamples),
		countInRange("prefix table size", c.MaxPrefixes),
		countInRange("flow table size", c.MaxFlows),
	)...)
}

func positive(name string, d time.Duration) error {
	if d <= 0 {
		return fmt.Errorf("%s must be longer than zero, not %s", name, d)
	}
	return nil
}

func countInRange(name string, n int) error {
	if n < 1 || n > maxEntries {
		return fmt.Errorf("%s must be from 1 to %d, not %d", name, maxEntries, n)
	}
	return nil
}

func checkHome(home netip.Prefix) error {
	switch {
	case !home.IsValid():
		return errors.New("a home prefix is not valid")
	case home.Addr().Is4In6():
		return fmt.Errorf("home prefix %s is IPv4-mapped: write it as IPv4", home)
	}
	return nil
}
