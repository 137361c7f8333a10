package node

import (
	"context"
	"net/netip"
	"sync"
	"time"

	"outrider/internal/message"
	"outrider/node/locate"
	"outrider/node/probe"
	"outrider/node/routes"
)

const (
	// An answer is waited for four times as long as the last one took, within these bounds.
	minTraceWait, maxTraceWait = 500 * time.Millisecond, 1500 * time.Millisecond
	// reflectEvery spaces out a host's reflect-scans.
	reflectEvery = 10 * time.Second
)

// round is one round of probes. While they run, only the surveyor may touch the subject.
type round struct {
	subject   *subject
	situation locate.Situation
	urgent    bool
	plan      locate.Plan
	scan      *probe.ReflectScan
	hints     map[netip.Addr]probe.TraceHint

	findings locate.Findings
	// err says that the target could not be probed, which is not its silence.
	err error
}

// probeRound probes the target and its reference points at the same moment, so that they meet the same routes.
func (n *Node) probeRound(ctx context.Context, r *round) {
	target, way := r.situation.Survey.Target, probe.Unprotected
	switch r.situation.Vantage {
	case message.Masked:
		return
	case message.Inside:
		way = probe.Own
	case message.Outside:
	}
	// It counts the host's packets, so it goes alone.
	if r.scan != nil {
		r.findings.Reflection = n.reflect(ctx, *r.scan)
	}
	var probes sync.WaitGroup
	if r.plan.Fingerprint {
		probes.Go(func() {
			if seen, err := n.prober.Fingerprint(ctx, target, way); err == nil {
				r.findings.Print = &seen
			}
		})
	}
	addrs := append([]netip.Addr{target.Host}, r.plan.References...)
	traces, hints, errs := make([]locate.Trace, len(addrs)), make([]probe.TraceHint, len(addrs)), make([]error, len(addrs))
	for i, addr := range addrs {
		if hints[i] = r.hints[addr]; i == 0 {
			hints[i].Port = locate.Port(target)
		}
		probes.Go(func() { traces[i], errs[i] = n.trace(ctx, addr, way, &hints[i]) })
	}
	probes.Wait()
	r.findings.Target, r.findings.References, r.err = traces[0], traces[1:], errs[0]
	r.findings.Relationships = withChecker(n.routes, (*routes.Checker).Relationships)
	// Most rounds trace only one of the reference points.
	if r.hints == nil || len(r.hints) > 4*message.MaxReferences {
		r.hints = map[netip.Addr]probe.TraceHint{}
	}
	for i, addr := range addrs {
		r.hints[addr] = hints[i]
	}
}

// trace updates the hint. With an error the trace reaches nothing.
func (n *Node) trace(ctx context.Context, to netip.Addr, way probe.Way, hint *probe.TraceHint) (locate.Trace, error) {
	found, err := n.prober.Trace(ctx, to, way, *hint)
	if err != nil {
		return locate.Trace{To: to}, err
	}
	trace := locate.Trace{To: to, Reached: found.Reached, Hops: message.Map(found.Hops, func(h probe.Hop) locate.Hop {
		return locate.Hop{Address: h.Address, AS: n.originOf(h.Address)}
	})}
	if *hint = hint.After(found); found.Reached {
		trace.RTT = found.Hops[len(found.Hops)-1].RTT
		for _, hop := range found.Hops[:len(found.Hops)-1] {
			if hop.Address.IsValid() {
				trace.RouterRTT = hop.RTT
			}
		}
		hint.Wait = min(max(4*trace.RTT, minTraceWait), maxTraceWait)
	}
	return trace, nil
}

// reflectScan returns the scan that a conflict calls for, if the config and the operator's prefixes allow one.
func (n *Node) reflectScan(s locate.Situation, last time.Time) *probe.ReflectScan {
	current, suspect := n.settings.Load(), s.Survey.Target
	if !current.cfg.Probes.ReflectScan || !s.Survey.Conflict.IsValid() || s.Vantage != message.Inside || s.Now.Sub(last) < reflectEvery {
		return nil
	}
	own := current.cfg.Homes()
	for _, member := range current.members {
		if member.Operator == n.Identity.Operator {
			own = append(own, member.Prefixes...)
		}
	}
	reflector, ok := locate.Reflector(current.cfg.Probes.Targets, locate.Prefixes{}.Add(own...), suspect.Host, s.Survey.Conflict)
	if !ok {
		return nil
	}
	return &probe.ReflectScan{Suspect: suspect.Host, Reflector: reflector, Own: own}
}

func (n *Node) reflect(ctx context.Context, scan probe.ReflectScan) message.Reflection {
	reflection, err := n.prober.Reflect(ctx, scan)
	if err != nil && ctx.Err() == nil {
		n.log.Warn("the reflect-scan tells nothing", "host", scan.Suspect, "why", err)
	} else if err == nil && reflection == "" && scan.Suspect.Is4() {
		n.log.Warn("the reflect-scan is unclear; it needs a quiet host with a sequential IP ID, and accept_local=1 on the upstream device if the host is behind this PoP", "host", scan.Suspect)
	}
	return reflection
}
