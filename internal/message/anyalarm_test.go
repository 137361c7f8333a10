package message

import (
	"net/netip"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"outrider/api"
	"outrider/internal/identity/identitytest"
	"outrider/internal/testenv"
)

func TestAProbeAlarmTravelsWholeButNotPadded(t *testing.T) {
	id := identitytest.Federation(t, "a")["a"]
	host := netip.MustParseAddr("2001:db8::1")
	alarm := ProbeAlarm{
		PoP: "a", Time: time.Unix(1, 0).UTC(), Raised: true, Symptom: Detour, Reason: string(make([]byte, maxText)),
		Target: Target{
			Prefix: netip.PrefixFrom(host, 48).Masked(), Host: host, Ports: []uint16{22, 443}, TLSPort: 443,
			ServerName: string(make([]byte, maxText)), Anycast: true, References: []netip.Addr{host.Next()},
		},
	}.Signed(id)
	signed := SignedForm(alarm)
	got, err := OpenAlarm(id, signed)
	testenv.Equal(t, err, nil)
	testenv.Equal(t, got, AnyAlarm(alarm))

	signed.Payload = protowire.AppendBytes(protowire.AppendTag(signed.Payload, 1999, protowire.BytesType), make([]byte, maxSmallAlarm))
	signed.Certificate, signed.Signature = id.Sign(signedContent(new(api.Alarm), signed.Payload))
	_, err = OpenAlarm(id, signed)
	testenv.WantError(t, err, "the limit for its kind")
}
