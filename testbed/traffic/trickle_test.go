package traffic

import (
	"strings"
	"testing"
	"time"
)

func TestOutage(t *testing.T) {
	// A dot arrived, an x was lost, and an l was lost after leaving late. The first two were sent before the start.
	for fates, want := range map[string]Outage{
		"x.....":                          {Gap: TrickleInterval, Since: 4},
		"...xxl..":                        {Gap: 4 * TrickleInterval, Lost: 3, Punctual: 2, Since: 2},
		"...xx..x.":                       {Gap: 3 * TrickleInterval, Lost: 3, Punctual: 3, Since: 1},
		".....xx":                         {Gap: TrickleInterval, Since: 3},
		"....." + strings.Repeat("x", 30): {Gap: TrickleInterval},
	} {
		var sent []datagram
		for i, fate := range fates {
			d := datagram{sent: time.Unix(1, 0).Add(time.Duration(i) * TrickleInterval), punctual: fate != 'l'}
			if fate == '.' {
				d.arrived = d.sent.Add(time.Millisecond)
			}
			sent = append(sent, d)
		}
		if got := outage(sent, sent[2].sent); got != want {
			t.Errorf("%s: got %+v, want %+v", fates, got, want)
		}
	}
}
