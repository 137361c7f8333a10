package testbed

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"github.com/google/nftables"
)

// tally is a count, by a host's kernel, of the packets from some prefixes to others.
type tally struct {
	what     string // names the packets
	at       string
	from, to dual
	sent     bool   // those that the host puts into its tunnel, instead of those that reach it
	only     string // a further condition, in nft's words
}

// counts has a number for IPv4 and one for IPv6.
type counts [2]int

var anywhere = dual{netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)}

func (t tally) String() string {
	if t.sent {
		return t.at + " sends " + t.what
	}
	return t.at + " sees " + t.what
}

// count starts tallies.
func count(tallies ...tally) step {
	return func(ctx context.Context, l *lab) error {
		for _, t := range tallies {
			if err := l.addTally(ctx, t); err != nil {
				return fmt.Errorf("counting whether %s: %w", t, err)
			}
		}
		return nil
	}
}

func (l *lab) addTally(ctx context.Context, t tally) error {
	table := &nftables.Table{Family: nftables.TableFamilyINet, Name: fmt.Sprintf("tally%d", len(l.counters))}
	hook, device := "prerouting", ""
	if t.sent {
		hook, device = "postrouting", fmt.Sprintf("oifname %q", tunnelDevice)
	}
	device += " " + t.only
	// It comes before any filter of the product's.
	rules := fmt.Sprintf(`table inet %[1]s {
		counter four {}
		counter six {}
		chain passing {
			type filter hook %[2]s priority -500
			%[3]s ip saddr %[4]s ip daddr %[5]s counter name four
			%[3]s ip6 saddr %[6]s ip6 daddr %[7]s counter name six
		}
	}`, table.Name, hook, device, t.from[0], t.to[0], t.from[1], t.to[1])
	h := l.hosts[t.at]
	if _, err := h.output(ctx, l.programs["nft"], rules); err != nil {
		return err
	}
	read4, err4 := l.counterReader(h, table, "four")
	read6, err6 := l.counterReader(h, table, "six")
	if err := errors.Join(err4, err6); err != nil {
		return err
	}
	l.counters[t] = func() (counts, error) {
		four, err4 := read4()
		six, err6 := read6()
		return counts{four, six}, errors.Join(err4, err6)
	}
	return nil
}

func (l *lab) counterReader(h *host, table *nftables.Table, name string) (read func() (int, error), err error) {
	conn, err := nftables.New(nftables.WithNetNSFd(h.ns.FD()), nftables.AsLasting())
	if err != nil {
		return nil, err
	}
	l.cleanups = append(l.cleanups, conn.CloseLasting)
	return func() (int, error) {
		object, err := conn.GetObject(&nftables.CounterObj{Table: table, Name: name})
		counter, ok := object.(*nftables.CounterObj)
		if !ok {
			return 0, fmt.Errorf("reading a counter of %s: got %T: %w", h.name, object, err)
		}
		return int(counter.Packets), nil
	}, nil
}

// some: each tally rises, for both families.
func some(tallies ...tally) condition {
	return tallied(list(tallies), tallies, func(c counts) bool { return c[0] > 0 && c[1] > 0 })
}

// someIPv4: the tally rises for IPv4.
func someIPv4(t tally) condition {
	return tallied(t.String(), []tally{t}, func(c counts) bool { return c[0] > 0 })
}

// none: each tally stands still.
func none(tallies ...tally) condition {
	var texts []string
	for _, t := range tallies {
		t.what = "no " + t.what
		texts = append(texts, t.String())
	}
	return tallied(list(texts), tallies, func(c counts) bool { return c == counts{} })
}

func tallied(want string, tallies []tally, fits func(counts) bool) condition {
	return condition{want, func(s span) (string, bool) {
		for _, t := range tallies {
			after, counted := s.after.tallies[t]
			if !counted {
				return fmt.Sprintf("nothing counts whether %s", t), false
			}
			if rise := (counts{after[0] - s.before.tallies[t][0], after[1] - s.before.tallies[t][1]}); !fits(rise) {
				return fmt.Sprintf("%s: %d over IPv4 and %d over IPv6", t, rise[0], rise[1]), false
			}
		}
		return want, true
	}}
}
