package locate

import (
	"net/netip"
	"testing"
	"time"

	"outrider/internal/message"
	"outrider/internal/testenv"
	"outrider/node/rtt"
)

var addr, prefix = netip.MustParseAddr, netip.MustParsePrefix

func hostOf(text string, ports ...uint16) message.Target {
	return message.Target{Prefix: rtt.RemotePrefix(addr(text)), Host: addr(text), Ports: ports}
}

func surge(about message.Target) message.Alarm {
	return message.Alarm{PoP: "b", Time: epoch, Raised: true, Pair: message.Pair{Remote: about.Prefix}, Peer: netip.AddrPortFrom(about.Host, 443)}
}

func TestScope(t *testing.T) {
	scope := Scope{PoP: "a", Protected: Prefixes{}.Add(prefix("198.18.0.0/22"), prefix("10.0.0.0/8"))}
	remote := hostOf("198.19.0.9", 21, 22, 443, 23)
	refused := func(s message.Survey, why string) {
		t.Helper()
		_, err := scope.Admit(epoch, s)
		testenv.WantError(t, err, why)
	}
	admitted := func(s message.Survey) message.Survey {
		t.Helper()
		s, err := scope.Admit(epoch, s)
		testenv.Equal(t, err, nil)
		return s
	}
	old := surge(remote)
	old.Raised, old.Time = false, epoch.Add(-message.MaxLease)
	refused(message.Survey{Target: remote}, "no alarm")
	refused(message.Survey{Target: remote, Grounds: old}, "no alarm")
	refused(message.Survey{Target: remote, Grounds: surge(hostOf("198.19.1.9"))}, "no alarm")
	refused(message.Survey{Target: message.Target{Prefix: prefix("198.18.0.0/15"), Host: remote.Host}, Grounds: surge(remote)}, "no alarm")
	for _, inner := range []string{"10.0.0.1", "127.0.0.1", "169.254.0.1", "224.0.0.1", "100.64.0.1", "0.0.0.1", "::1", "fe80::1", "fd00::1", "::ffff:198.18.0.1"} {
		refused(message.Survey{Target: hostOf(inner), Grounds: surge(hostOf(inner))}, "not a public address")
		s := message.Survey{Target: victim}
		s.Target.References = []netip.Addr{addr(inner), router("p1")}
		testenv.Equal(t, admitted(s).Target.References, []netip.Addr{router("p1")})
	}
	remote.TLSPort, remote.ServerName = 993, "mail.example"
	testenv.Equal(t, admitted(message.Survey{Target: remote, Grounds: surge(remote)}).Target, hostOf("198.19.0.9", 21, 443))
	testenv.Equal(t, admitted(message.Survey{Target: remote, Grounds: message.ProbeAlarm{Raised: true, Target: remote}}).Target, remote)
	testenv.Equal(t, admitted(message.Survey{Target: victim, Interval: 1, Conflict: prefix("198.18.0.128/25")}), message.Survey{Target: victim, Interval: Fast})

	https := serverTarget(remote.Prefix, netip.AddrPortFrom(remote.Host, 443))
	testenv.Equal(t, admitted(message.Survey{Target: https, Grounds: surge(remote)}).Target.TLSPort, 443)

	private := hostOf("10.0.0.1", 80)
	scope.Own = map[netip.Addr]message.Target{private.Host: private}
	testenv.Equal(t, admitted(message.Survey{Target: hostOf("10.0.0.1", 22, 23)}).Target, private)
}

func TestAnInquiryUsesThePrefixsConfiguredReferences(t *testing.T) {
	configured, elsewhere, asked := hostOf("198.19.0.80"), hostOf("198.19.1.80"), hostOf("198.19.0.9", 443)
	configured.References, elsewhere.References = []netip.Addr{addr("198.19.8.1"), addr("198.19.8.2")}, []netip.Addr{addr("198.19.8.3")}
	scope := Scope{PoP: "a", Own: map[netip.Addr]message.Target{configured.Host: configured, elsewhere.Host: elsewhere}}
	s, err := scope.Admit(epoch, message.Survey{Target: asked, Grounds: surge(asked)})
	testenv.Equal(t, err, nil)
	testenv.Equal(t, s.Target.References, configured.References)
}

func TestAReflectScanStaysInTheOperatorsPrefixes(t *testing.T) {
	configured := []message.Target{victim, hostOf("198.18.0.11", 80), hostOf("198.19.0.1", 80), hostOf("198.18.1.1"), hostOf("198.18.1.2", 443)}
	pick := func(own string, suspect netip.Addr) netip.AddrPort {
		reflector, ok := Reflector(configured, Prefixes{}.Add(prefix(own)), suspect, victim.Prefix)
		testenv.Equal(t, ok, reflector.IsValid())
		return reflector
	}
	testenv.Equal(t, pick("198.18.0.0/23", victim.Host), netip.MustParseAddrPort("198.18.1.2:443"))
	testenv.Equal(t, pick("198.18.0.0/24", victim.Host), netip.AddrPort{})
	testenv.Equal(t, pick("198.18.1.0/24", victim.Host), netip.AddrPort{})
	testenv.Equal(t, pick("198.18.0.0/23", addr("198.18.0.99")), netip.AddrPort{})
}

func TestTheTTLOfPassingTraffic(t *testing.T) {
	var p Passing
	now := epoch
	p.Watch(Prefixes{}.Add(victim.Prefix))
	send := func(remote, host, ttl byte, windows int) {
		for range windows {
			now = now.Add(10 * time.Millisecond)
			peer := netip.AddrFrom4([4]byte{198, 19, remote, host})
			p.Observe(rtt.Window{Pair: rtt.Pair{Home: victim.Prefix, Remote: rtt.RemotePrefix(peer)}, Peer: netip.AddrPortFrom(peer, 443), End: now, TTL: ttl})
		}
	}
	wantMoved := func(want bool) {
		t.Helper()
		last, moved := p.Read(now, victim.Prefix)
		testenv.Equal(t, []any{last, !moved.IsZero()}, []any{now, want})
	}
	send(0, 1, 57, 3)
	send(0, 1, 50, 2)  // a blip
	send(0, 2, 40, 5)  // another host
	send(0, 1, 121, 5) // another start
	send(0, 1, 0, 5)   // unknown
	wantMoved(false)
	send(0, 1, 55, 3)
	wantMoved(true)
	for remote := range byte(movedShare) {
		send(remote+1, 1, 60, 3)
	}
	wantMoved(false)
	send(1, 1, 59, 3)
	wantMoved(true)
	now = now.Add(ttlMemory)
	send(0, 1, 55, 1)
	wantMoved(false)
}

func TestServersKeepTheirPlaceUntilTheyAreGone(t *testing.T) {
	var s Servers
	never := func(netip.Addr) bool { return false }
	choose := func(after time.Duration, barred, pinned func(netip.Addr) bool, active ...string) []message.Target {
		s.Choose(epoch.Add(after), message.Map(active, netip.MustParseAddrPort), 1, barred, pinned)
		return s.Targets()
	}
	first, second := []message.Target{hostOf("198.19.0.1", 443)}, []message.Target{hostOf("198.19.1.1", 22)}
	first[0].TLSPort = 443
	testenv.Equal(t, choose(0, never, never, "10.0.0.1:80", "198.19.0.1:443", "198.19.1.1:22"), first)
	testenv.Equal(t, choose(time.Hour, never, never, "198.19.1.1:22", "198.19.0.2:80", "198.19.0.1:80"), first)
	testenv.Equal(t, choose(2*time.Hour, never, netip.Addr.IsValid, "198.19.1.1:22"), first)
	testenv.Equal(t, choose(2*time.Hour, never, never, "198.19.1.1:22"), second)
	testenv.Equal(t, choose(2*time.Hour, netip.Addr.IsValid, never, "198.19.1.1:22"), nil)
}
