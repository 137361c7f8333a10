package ebpf

import (
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/cilium/ebpf"

	"outrider/node/rtt"
)

// The limits of Restrict.
const (
	MaxRestrictions = 4096
	MaxOnly         = 64 // address entries in one restriction, as in bpf/restrict.h
)

// maxRate is beyond any link, and keeps a bucket's sums within 63 bits.
const maxRate = 1 << 44

var _ rtt.Restrictor = (*Engine)(nil)

// pairKey, rule and bucket mirror the structs in bpf/restrict.h.
type (
	pairKey struct {
		Home, Version uint32
		Remote        [8]byte
	}
	rule struct {
		_         [4]byte // the lock
		OnlyCount uint32
		Rate      uint64
		Only      [MaxOnly]struct{ Address, Mask [16]byte }
	}
	bucket [24]byte
)

// Restrict implements rtt.Restrictor, on the interfaces given to Attach. A pair
// that stays in the set keeps its bucket. A set with a faulty entry changes nothing.
func (e *Engine) Restrict(set []rtt.Restriction) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return ErrClosed
	}
	wanted, err := e.byKey(set)
	if err != nil {
		return err
	}
	// One entry that the kernel refuses must not keep the others from being imposed or lifted.
	var errs []error
	for key, r := range e.restricted {
		if _, stays := wanted[key]; stays {
			continue
		}
		if err := e.lift(key); err != nil {
			errs = append(errs, fmt.Errorf("lifting the restriction of %s: %w", r.Pair, err))
		}
	}
	for key, r := range wanted {
		if err := e.impose(key, r); err != nil {
			errs = append(errs, fmt.Errorf("restricting %s: %w", r.Pair, err))
		}
	}
	return errors.Join(append(errs, e.loaded.Variables["any_rule"].Set(len(e.restricted) > 0))...)
}

func (e *Engine) byKey(set []rtt.Restriction) (map[pairKey]rtt.Restriction, error) {
	if len(set) > MaxRestrictions {
		return nil, fmt.Errorf("%d restrictions are too many: the eBPF engine holds %d", len(set), MaxRestrictions)
	}
	keyed := make(map[pairKey]rtt.Restriction, len(set))
	for _, r := range set {
		key, err := e.keyOf(r)
		if err != nil {
			return nil, fmt.Errorf("cannot restrict %s: %w", r.Pair, err)
		}
		if _, twice := keyed[key]; twice {
			return nil, fmt.Errorf("cannot restrict %s: it is named twice", r.Pair)
		}
		keyed[key] = r
	}
	return keyed, nil
}

// keyOf refuses what no packet could match.
func (e *Engine) keyOf(r rtt.Restriction) (pairKey, error) {
	home, known := e.homes.Load().Number(r.Pair.Home)
	remote := r.Pair.Remote
	switch {
	case !known:
		return pairKey{}, fmt.Errorf("%s is not a home prefix", r.Pair.Home)
	case !remote.IsValid() || remote != rtt.RemotePrefix(remote.Addr()):
		return pairKey{}, fmt.Errorf("%s is not a /%d of IPv4 or a /%d of IPv6", remote, rtt.RemoteBits4, rtt.RemoteBits6)
	case remote.Addr().Is4() != r.Pair.Home.Addr().Is4():
		return pairKey{}, errors.New("the prefixes are of different IP versions")
	case len(r.Only) > MaxOnly:
		return pairKey{}, fmt.Errorf("%d address entries are too many: the eBPF engine holds %d", len(r.Only), MaxOnly)
	}
	for _, only := range r.Only {
		if !only.Overlaps(remote) {
			return pairKey{}, fmt.Errorf("%s is outside the remote prefix", only)
		}
	}
	a := addressOf(remote)
	return pairKey{Home: home, Version: a.Version, Remote: [8]byte(a.Bytes[:])}, nil
}

func (e *Engine) impose(key pairKey, r rtt.Restriction) error {
	old, known := e.restricted[key]
	if known && old.Rate == r.Rate && slices.Equal(old.Only, r.Only) {
		return nil
	}
	if !known {
		if err := e.loaded.Maps["buckets"].Put(key, bucket{}); err != nil {
			return err
		}
	}
	value := rule{OnlyCount: uint32(len(r.Only)), Rate: min(r.Rate, maxRate)}
	for i, only := range r.Only {
		value.Only[i].Address = addressOf(only).Bytes
		copy(value.Only[i].Mask[:], net.CIDRMask(only.Bits(), only.Addr().BitLen()))
	}
	if err := e.loaded.Maps["rules"].Update(key, &value, ebpf.UpdateLock); err != nil {
		if !known {
			err = errors.Join(err, e.lift(key))
		}
		return err
	}
	r.Only = slices.Clone(r.Only)
	e.restricted[key] = r
	return nil
}

func (e *Engine) lift(key pairKey) error {
	for _, table := range []string{"rules", "buckets"} {
		if err := e.remove(table, key); err != nil {
			return err
		}
	}
	delete(e.restricted, key)
	return nil
}

// remove deletes a key, if the table has it.
func (e *Engine) remove(table string, key any) error {
	if err := e.loaded.Maps[table].Delete(key); !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	return nil
}
