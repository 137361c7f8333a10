package kernel

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Kernel holds the claim on our tables and rules. It is not safe for concurrent use.
type Kernel struct {
	handle    *netlink.Handle
	lock      io.Closer
	families  []Family
	leftovers bool
	// used holds the tables that may have routes of ours, apart from the Internet table.
	used map[familyTable]bool
}

// Outcome says which parts of a State are in the kernel.
type Outcome struct {
	Routes map[Route]bool
	Rules  map[Rule]bool
	// Err joins all that went wrong.
	Err error
}

// Sync reads the kernel and makes it match want. It adds before it deletes, so
// that traffic meets no gap, and goes on past failures.
func (k *Kernel) Sync(want State) Outcome {
	outcome := Outcome{Routes: map[Route]bool{}, Rules: map[Rule]bool{}}
	var errs []error
	indexes := map[string]int{}
	for _, device := range want.Devices {
		index, err := device.Ensure()
		indexes[device.Name] = index
		errs = append(errs, err)
	}
	staleRoutes, routesErr := k.addRoutes(want.Routes, indexes, outcome.Routes)
	staleRules, rulesErr := k.addRules(want.Rules, outcome.Rules)
	errs = append(errs, routesErr, rulesErr)
	for _, rule := range staleRules {
		errs = append(errs, deleteRule(rule))
	}
	for slot := range staleRoutes {
		errs = append(errs, deleteRoute(k.handle, slot.table, slot.to))
	}
	outcome.Err = errors.Join(errs...)
	return outcome
}

type familyTable struct {
	family Family
	table  int
}

type routeSlot struct {
	table int
	to    netip.Prefix
}

func (k *Kernel) addRoutes(want []Route, indexes map[string]int, done map[Route]bool) (stale map[routeSlot]netlink.Route, err error) {
	var errs []error
	present := map[routeSlot]netlink.Route{}
	for used := range k.used {
		before := len(present)
		err := eachRoute(k.handle, used.family, used.table, func(route netlink.Route) {
			if isOwnRoute(route) {
				present[routeSlot{used.table, toPrefix(route.Dst)}] = route
			}
		})
		if errs = append(errs, err); err == nil && len(present) == before {
			delete(k.used, used)
		}
	}
	for _, route := range want {
		k.used[familyTable{FamilyOf(route.To.Addr()), route.Table}] = true
		slot := routeSlot{route.Table, route.To}
		have, exists := present[slot]
		delete(present, slot)
		index := indexes[route.Device]
		if route.Via.Address.IsValid() {
			index = route.Via.Link
		}
		if !exists || Action(have.Type) != route.Action || toAddr(have.Gw) != route.Via.Address || route.Action == Forward && have.LinkIndex != index {
			request := ownRoute(route.Table, route.To)
			request.Type, request.LinkIndex, request.Gw = int(route.Action), index, route.Via.Address.AsSlice()
			if err := k.handle.RouteReplace(request); err != nil {
				errs = append(errs, fmt.Errorf("adding the %s: %w", route, err))
				continue
			}
		}
		done[route] = true
	}
	return present, errors.Join(errs...)
}

func (k *Kernel) addRules(want []Rule, done map[Rule]bool) (stale []Rule, err error) {
	var errs []error
	wanted := make(map[Rule]bool, len(want))
	for _, rule := range want {
		wanted[rule] = true
		if !slices.Contains(k.families, rule.Family) {
			k.families = append(k.families, rule.Family)
		}
	}
	for _, family := range k.families {
		rules, err := listRules(family)
		errs = append(errs, err)
		for _, listed := range rules {
			if !isOwnRule(listed) {
				continue
			}
			if rule := ruleFromNetlink(listed); wanted[rule] && !done[rule] {
				done[rule] = true
			} else {
				stale = append(stale, rule)
			}
		}
	}
	for _, rule := range want {
		if done[rule] {
			continue
		}
		if err := netlink.RuleAdd(rule.toNetlink()); err != nil {
			if errors.Is(err, unix.EOPNOTSUPP) {
				err = fmt.Errorf("%w (the kernel lacks policy routing)", err)
			}
			errs = append(errs, fmt.Errorf("adding %s: %w", rule, err))
			continue
		}
		done[rule] = true
	}
	return stale, errors.Join(errs...)
}
