package sim

import (
	"net/netip"
	"slices"
	"testing"

	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rpki"
	"outrider/node/guard"
)

// safeguard is one that the simulation's wiring can go round. The product has no such switch.
type safeguard string

const (
	nothing          safeguard = ""
	enrolmentCheck   safeguard = "enrolment"
	modeCheck        safeguard = "mode"
	ownershipCheck   safeguard = "ownership"
	rpkiCheck        safeguard = "RPKI"
	announceEvidence safeguard = "announcement-evidence"
	shiftEvidence    safeguard = "shift-evidence"
	signatures       safeguard = "signatures"
	revocation       safeguard = "revocation"
	leaseExpiry      safeguard = "lease"
	termFence        safeguard = "term"
	replayCheck      safeguard = "replay"
	mitigationCap    safeguard = "cap"
	leaderPace       safeguard = "leader-interval"
	nodePace         safeguard = "node-interval"
	resendAtHello    safeguard = "resend"
	catchUp          safeguard = "caught-up"
)

// blind changes what the guard is shown, so that one of its checks always passes.
func (s safeguard) blind(g guard.Guard, o message.Order) (guard.Guard, message.Order) {
	retell := func(change func([]message.EnrolledPrefix) []message.EnrolledPrefix) {
		if o.Announce != nil {
			o.Announce = new(*o.Announce)
			o.Announce.Enrolment.Prefixes = change(slices.Clone(o.Announce.Enrolment.Prefixes))
		}
		g.Own.Prefixes = change(slices.Clone(g.Own.Prefixes))
	}
	switch s {
	case enrolmentCheck:
		retell(func(all []message.EnrolledPrefix) []message.EnrolledPrefix {
			return append(all, message.EnrolledPrefix{Prefix: o.Homes()[0], Origin: all[0].Origin, Mode: message.Auto, MaxLength: 23})
		})
	case modeCheck:
		retell(func(all []message.EnrolledPrefix) []message.EnrolledPrefix {
			for i := range all {
				all[i].Mode = message.Auto
			}
			return all
		})
	case ownershipCheck:
		g.Delivers = func(ids.PoP, netip.Prefix) bool { return true }
	case rpkiCheck:
		g.VRPs = rpki.NewSet(nil)
	case announceEvidence:
		g.Quorum = 0
	case shiftEvidence:
		if o.Shift != nil {
			o.Evidence = []message.Alarm{{PoP: g.Own.PoP, Raised: true, Pair: message.Pair{Remote: o.Shift.Remote}}}
		}
	default:
	}
	return g, o
}

func TestEachSafeguardIsMissed(t *testing.T) {
	for without, want := range map[safeguard]fault{
		enrolmentCheck: unenrolled, modeCheck: unallowed, ownershipCheck: unentitled, rpkiCheck: invalid,
		announceEvidence: unwitnessed, shiftEvidence: unalarmed, signatures: unwitnessed, revocation: stolen,
		leaseExpiry: expired, termFence: deposed, replayCheck: revived,
		mitigationCap: overCap, leaderPace: hastyLeader, nodePace: hastyNode, resendAtHello: unmitigated, catchUp: endless,
	} {
		t.Run(string(without), func(t *testing.T) {
			t.Parallel()
			for seed := range uint64(usualSeeds) {
				if b := play(seed, without).breach; b != nil && b.fault == want && play(seed, nothing).breach == nil {
					t.Logf("without %s, seed %d: %s: %s", without, seed, b.fault, b.detail)
					return
				}
			}
			t.Errorf("none of %d seeds shows that %s", usualSeeds, want)
		})
	}
}
