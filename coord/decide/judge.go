package decide

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"outrider/api"
	"outrider/coord/fusion"
	"outrider/internal/ids"
	"outrider/internal/message"
	"outrider/internal/rules"
)

// Finding is the fusion's verdict, and what it is about.
type Finding struct {
	fusion.Finding
	Target message.Target
}

// Proto returns the API's form.
func (f Finding) Proto() *api.Finding {
	text := func(name ids.PoP) string { return string(name) }
	return &api.Finding{
		Rule: f.Rule, Verdict: string(f.Verdict), DataPlane: string(f.Plane), Direction: string(f.Direction), Confidence: string(f.Confidence),
		Fork: uint32(f.Fork), Stray: uint32(f.Stray), Affected: message.Map(f.Affected, text), Clean: message.Map(f.Clean, text),
		Explanation: f.Explanation, Prefix: f.Target.Prefix.String(), Host: f.Target.Host.String(),
	}
}

func (e *Engine) evidence(q *Inquiry) fusion.Evidence {
	evidence := fusion.Evidence{Target: q.Target, Protected: q.Protected}
	if c := e.caseAround(q); c != nil && c.alarmed() {
		evidence.Route = new(c.merged)
	}
	for _, name := range slices.Sorted(maps.Keys(e.pops)) {
		evidence.Views = append(evidence.Views, fusion.View{
			PoP: name, Operator: e.federation.Operators[name], Observation: e.view(q, name), Surge: q.surges[name],
		})
	}
	return evidence
}

// judge has the fusion read today's evidence, and keeps its finding if that tells more than the one before.
func (e *Engine) judge(q *Inquiry) {
	f := fusion.Judge(e.evidence(q))
	if f.Verdict != q.latest.Verdict || harmless(f) != harmless(q.latest) {
		q.changed = e.now
	}
	q.latest = f
	old := q.Finding
	if !supersedes(f, old) {
		return
	}
	q.Finding = f
	switch news := f.Verdict != old.Verdict || f.Plane != old.Plane || f.Confidence != old.Confidence; {
	case news && f.Verdict != fusion.Unclear:
		e.enter(q, cmp.Or(slices.Concat(f.Affected, f.Clean, e.onlinePoPs())...), KindVerdict, "%s", strings.TrimSuffix(f.Explanation[0], "."))
	case q.filed() && !slices.Equal(f.Affected, old.Affected):
		e.inquiries.dirty[q.ID] = true
	}
	if c := e.caseAround(q); c != nil && f.Verdict == fusion.Hijack && (c.Plane != f.Plane && f.Plane != "" || !c.Confirmed.AtLeast(f.Confidence)) {
		c.Plane, c.Confirmed, e.docket.dirty[c.Incident] = cmp.Or(f.Plane, c.Plane), f.Confidence, true
	}
}

// harmless says that what the PoPs see may become the usual.
func harmless(f fusion.Finding) bool {
	return f.Verdict == fusion.Benign || f.Verdict == fusion.Down || f.Rule == fusion.NewHost
}

// supersedes lets only a better account of a hijack replace one, since the evidence fades as the attack is cured or ends.
func supersedes(f, old fusion.Finding) bool {
	if old.Verdict != fusion.Hijack {
		return f.Verdict == fusion.Hijack || harmless(f) || !harmless(old)
	}
	return f.Verdict == fusion.Hijack && f.Confidence.AtLeast(old.Confidence) && (f.Plane != "" || old.Plane == "") && len(f.Affected) >= len(old.Affected)
}

// confirmedHijack says whether today's evidence is enough to act on.
func (q *Inquiry) confirmedHijack() bool {
	return q.latest.Verdict == fusion.Hijack && q.latest.Confidence.AtLeast(rules.Likely)
}

// rerouted says that probes account for a witness's delay: the way to the reference point grew as much.
func (e *Engine) rerouted(w *Witness) bool {
	q := e.inquiries.open[w.lead().Pair.Remote]
	return q != nil && q.latest.Verdict == fusion.Benign && slices.Contains(q.latest.Rerouted, w.PoP)
}

func reroutedReason(w *Witness) string {
	return "the way to " + w.lead().Pair.Remote.String() + " changed together with the way to its reference point, which no hijack of it would move"
}
