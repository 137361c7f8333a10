package kernel

import (
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"sync"
	"time"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"
)

// ClampTable is our nftables table, of the inet family.
const ClampTable = "outrider-mtu"

const (
	clampRetry = time.Minute
	// Sync is on the way of every shift, so it looks for the table only this often.
	clampCheck = time.Second
)

// ClampState says what full-size packets need to pass our tunnels.
type ClampState struct {
	// MTUs holds the devices through which TCP is clamped, both ways.
	MTUs map[string]int
	// Homes are clamped to the least of MTUs on whatever device, since a
	// connection can be moved into a tunnel long after its SYNs have passed.
	Homes        []netip.Prefix
	ErrorSources []ErrorSource
}

// ErrorSource has our ICMP errors come from Public where the kernel chose Internal.
type ErrorSource struct{ Internal, Public netip.Addr }

// Clamp keeps ClampTable. Its zero value is ready for concurrent use.
type Clamp struct {
	mu      sync.Mutex
	state   ClampState
	synced  time.Time
	failure error
}

// Sync replaces the table in one step, if want is new or the table is gone.
// Most traffic passes without it, so a failure is only a warning.
func (c *Clamp) Sync(want ClampState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.synced.IsZero() && reflect.DeepEqual(want, c.state) && c.isSettled() {
		return
	}
	c.state, c.synced, c.failure = want, time.Now(), writeClamp(want)
	if len(want.MTUs) == 0 {
		c.failure = nil // there was only a crashed run's table to clear
	}
}

func (c *Clamp) isSettled() bool {
	if c.failure != nil {
		return time.Since(c.synced) < clampRetry
	}
	if len(c.state.MTUs) == 0 || time.Since(c.synced) < clampCheck {
		return true
	}
	c.synced = time.Now()
	return !clampIsGone()
}

// Warnings says why the table is not in force.
func (c *Clamp) Warnings() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.failure == nil {
		return nil
	}
	return []string{fmt.Sprintf("TCP is not clamped to the tunnels' MTU, and may stall where ICMP is filtered; the kernel needs nftables: %v", c.failure)}
}

// Close removes the table.
func (c *Clamp) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	inForce := c.failure == nil && len(c.state.MTUs) > 0
	c.state, c.synced, c.failure = ClampState{}, time.Time{}, nil
	if err := writeClamp(ClampState{}); err != nil && inForce {
		return fmt.Errorf("removing nftables table %s: %w", ClampTable, err)
	}
	return nil
}

// clampIsGone finds out whether a reload of the host's firewall took the table.
func clampIsGone() bool {
	_, err := new(nftables.Conn).ListTableOfFamily(ClampTable, nftables.TableFamilyINet)
	return errors.Is(err, unix.ENOENT)
}

func writeClamp(state ClampState) error {
	conn, err := nftables.New(nftables.WithSockOptions(enlargeBuffers))
	if err != nil {
		return err
	}
	table := &nftables.Table{Name: ClampTable, Family: nftables.TableFamilyINet}
	conn.DelTable(conn.AddTable(table)) // adding it first makes the deletion succeed
	if len(state.MTUs) > 0 {
		if err := (ruleset{conn, conn.AddTable(table)}).add(state); err != nil {
			return err
		}
	}
	return conn.Flush()
}
