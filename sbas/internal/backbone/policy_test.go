package backbone

import (
	"strings"
	"testing"
	"time"

	"github.com/scionproto/scion/pkg/addr"
	"github.com/scionproto/scion/pkg/scrypto/cppki"
	"github.com/scionproto/scion/pkg/slayers/path"
	"github.com/scionproto/scion/pkg/slayers/path/scion"
	"github.com/scionproto/scion/pkg/snet"

	"outrider/internal/testenv"
)

func TestPolicy(t *testing.T) {
	var interfaces []snet.PathInterface
	for ia := range strings.FieldsSeq("1-10 2-20 2-20 3-30 3-30 4-40") {
		interfaces = append(interfaces, snet.PathInterface{IA: addr.MustParseIA(ia)})
	}
	hops := func(list string) (hops []Hop) {
		for text := range strings.FieldsSeq(list) {
			hop, err := ParseHop(text)
			if err != nil {
				t.Fatal(err)
			}
			hops = append(hops, hop)
		}
		return hops
	}
	for _, c := range []struct{ allow, deny, blamed string }{
		{"", "", ""}, {"2 3-30", "", ""}, {"", "2-21 5 1-20", ""},
		{"2", "", "3-30"}, {"2-21 3", "", "2-20"}, {"", "3", "3-30"}, {"2 3", "2-20", "2-20"}, {"", "4", "4-40"},
	} {
		err := Policy{hops(c.allow), hops(c.deny)}.check(interfaces)
		if (err == nil) != (c.blamed == "") || err != nil && !strings.HasPrefix(err.Error(), c.blamed) {
			t.Errorf("%+v gave %v", c, err)
		}
	}
}

func TestExitsBack(t *testing.T) {
	hop := func(ingress, egress uint16) path.HopField {
		return path.HopField{ConsIngress: ingress, ConsEgress: egress}
	}
	for name, c := range map[string]struct {
		infos []path.InfoField
		hops  []path.HopField
		want  exits
	}{
		"up, core, down": {[]path.InfoField{{}, {}, {ConsDir: true}}, []path.HopField{hop(1, 0), hop(0, 2), hop(3, 0), hop(0, 4), hop(0, 5), hop(6, 0)}, exits{6, 4, 2}},
		"shortcut":       {[]path.InfoField{{}, {ConsDir: true}}, []path.HopField{hop(1, 0), hop(9, 2), hop(9, 3), hop(4, 0)}, exits{4, 2}},
		"peering":        {[]path.InfoField{{Peer: true}, {Peer: true, ConsDir: true}}, []path.HopField{hop(1, 0), hop(3, 2), hop(4, 5), hop(6, 0)}, exits{6, 4, 2}},
	} {
		decoded := scion.Decoded{Base: scion.Base{NumINF: len(c.infos), NumHops: len(c.hops)}, InfoFields: c.infos, HopFields: c.hops}
		for i := range c.infos {
			decoded.PathMeta.SegLen[i] = 2
		}
		raw := snet.RawPath{PathType: scion.PathType, Raw: make([]byte, decoded.Len())}
		if err := decoded.SerializeTo(raw.Raw); err != nil {
			t.Fatal(name, err)
		}
		got, _ := exitsBack(raw)
		testenv.Equal(t, got, c.want)
		raw.Raw = raw.Raw[:len(raw.Raw)-1]
		if _, ok := exitsBack(raw); ok {
			t.Errorf("%s was read though cut short", name)
		}
	}
}

func TestWarnsOfWhatExpiresFirst(t *testing.T) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	left := func(life, left time.Duration) cppki.Validity {
		return cppki.Validity{NotBefore: now.Add(left - life), NotAfter: now.Add(left)}
	}
	const year = 365 * day
	for _, c := range []struct {
		trust
		want string
	}{
		{trust{}, ""},
		{trust{left(year, 31*day), left(year, 31*day)}, ""},
		{trust{left(year, 30*day), left(year, 31*day)}, "AS 1-ff00:0:110 expires on 2030-01-31"},
		{trust{left(year, 2*day), left(year, 3*day)}, "AS 1-ff00:0:110 expires on 2030-01-03"},
		{trust{left(year, 3*day), left(year, 2*day)}, "ISD 1 expires on 2030-01-03"},
		{trust{trc: left(year, -day)}, "ISD 1 expired on 2029-12-31"},
		{trust{left(3*day, day), left(year, 40*day)}, ""},
		{trust{left(3*day, day), left(year, 20*day)}, "ISD 1 expires"},
		{trust{left(3*day, day/2), left(year, 40*day)}, "AS 1-ff00:0:110 expires"},
	} {
		if got := c.warning(near.IA, now); (got == "") != (c.want == "") || !strings.Contains(got, c.want) {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}
