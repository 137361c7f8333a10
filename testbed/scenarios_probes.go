package testbed

import (
	"net/netip"
	"slices"
	"time"

	"outrider/internal/ids"
	"outrider/testbed/bird"
)

// impostor is the attacker's own site, behind its border router.
var impostor = newSite("impostor", 64667, "198.18.40.0/24", "2001:db8:28::/48")

// Under this a delay alarm could come from a busy machine. The scenarios that must do without one add at most 1 ms.
const calmSurge = 50 * time.Millisecond

// withImpostor brings the attacker as near as any ISP, and gives it a copy of each server.
func withImpostor(t *topology) {
	for i, l := range t.links {
		if l.neighbor == attacker {
			t.links[i].delay = time.Millisecond
		}
	}
	t.remotes = append(t.remotes, impostor)
	t.links = append(t.links, link{attacker, impostor.name, bird.Customer, time.Millisecond})
	for _, s := range t.servers {
		s.site = impostor.name
		t.servers = append(t.servers, s)
	}
}

func imposture() Scenario {
	www, parts := acme.host(80), halves(acme.v4)
	fromBank, fromMail := flow{client: bank.host(30), server: www, port: webPort}, flow{client: mail.host(30), server: www, port: otherWebPort}
	atB, atC := hijack{prefix: acme.v4, via: "isp-b", scope: "isp-b"}, hijack{prefix: acme.v4, via: "isp-c", scope: "isp-c"}
	found := hijacked(acme.v4, verdict{
		plane: "IM", direction: "inbound", affected: []string{"b", "c"}, forks: []ids.ASN{ispBAS, ispCAS}, detectors: []string{"probe"},
	})
	return Scenario{
		Name:    "imposture",
		Summary: "a nearby AS answers for a customer, unseen by the collector; other PoPs' probes find it, and all announce the /24s",
		adjust: func(t *topology) {
			t.watch(www)
			withImpostor(t)
			t.collectFrom("announce", "core", "isp-a")
			t.surge = calmSurge
		},
		flows:  []flow{acmeNews},
		visits: []flow{fromBank, fromMail},
		steps: []step{
			await(answeredBy(acme.name, fromBank, fromMail), noLeaks()),
			always(direct(acmeNews), noLeaks(parts...)),

			handOver(attacker, acme.v4, impostor.name),
			announce(atB),
			announce(atC),
			await(fooled(fromBank, fromMail), intercepted(atB), intercepted(atC)),
			await(allAnnounce(parts...), answeredBy(acme.name, fromBank, fromMail), safe(atB), safe(atC)),
			always(answeredBy(acme.name, fromBank, fromMail), safe(atB), safe(atC)),
			hold(holdDown+time.Second, reaches(atB), reaches(atC), allAnnounce(parts...)),

			withdraw(atB),
			withdraw(atC),
			await(noLeaks(), restored()),
			hold(time.Second, noUpdates()),
			says(found),
		},
	}
}

func shortDetour() Scenario {
	const ms = time.Millisecond
	theft := hijack{prefix: bank.v6, via: "isp-a"}
	return Scenario{
		Name:    "short-detour",
		Summary: "an IPv6 interception adds two hops and 1 ms; probes find it, and the flow is shifted",
		adjust: func(t *topology) {
			t.watch()
			t.transits = append(t.transits, transit{"relay", 64620})
			t.links = append(slices.DeleteFunc(t.links, func(l link) bool { return l.neighbor == attacker }),
				link{"isp-a", attacker, bird.Dupe, ms}, link{"relay", attacker, bird.Customer, ms}, link{"core", "relay", bird.Customer, ms})
			t.surge = calmSurge
		},
		flows: []flow{acmeBank6, acmeBank},
		steps: []step{
			await(direct(acmeBank6), backboneIdle()),
			always(direct(acmeBank), noUpdates()),

			announce(theft),
			await(stands(theft), intercepted(theft)),
			await(shifted(acmeBank6), backboneFrom("a", acmeBank6), safe(theft)),
			always(safe(theft)),
			hold(pastHoldDown, stands(theft), shifted(acmeBank6)),

			withdraw(theft),
			await(direct(acmeBank6), backboneIdle(), restored()),
			says(hijacked(bank.v6, verdict{plane: "MM", direction: "outbound", affected: []string{"a"}, forks: []ids.ASN{ispAAS}, detectors: []string{"probe"}})),
		},
	}
}

func blackhole() Scenario {
	theft, remote, home := hijack{prefix: bank.v4, via: "isp-a"}, news.host(80), acme.host6(80)
	return Scenario{
		Name:    "blackhole",
		Summary: "two hosts go down, which causes no order; then a remote prefix is blackholed, and shifted",
		adjust:  func(t *topology) { t.watch(remote, home) },
		flows:   []flow{acmeBank, acmeMail},
		steps: []step{
			always(direct(acmeMail), noUpdates()),
			shutDown(remote, home),
			says(down(news.v4), untouched()),
			says(down(acme.v6), untouched()),
			hold(holdDown, untouched(), direct(acmeBank)),

			discard(),
			announce(theft),
			await(stands(theft), intercepted(theft)),
			await(shifted(acmeBank), safe(theft)),
			always(safe(theft)),
			overall(delayed(acmeBank, 500*time.Millisecond, 0.01)),
			hold(holdDown+time.Second, stands(theft), shifted(acmeBank)),

			withdraw(theft),
			await(direct(acmeBank), backboneIdle(), restored()),
			says(hijacked(bank.v4, verdict{plane: "BH", direction: "outbound", affected: []string{"a"}, forks: []ids.ASN{ispAAS}})),
		},
	}
}

func benignReroute() Scenario {
	const ms = time.Millisecond
	theft := hijack{prefix: bank.v4, via: "isp-a"}
	return Scenario{
		Name:    "benign-reroute",
		Summary: "a site changes access router, and an upstream link fails; nothing is announced, and the new delay is learned",
		adjust: func(t *topology) {
			t.watch(acme.host(80), shop.host(80))
			t.probes.targets[1].references = []netip.Addr{t.routerOf("isp-b")[0].Addr(), t.routerOf("isp-c")[0].Addr()}
			t.transits = append(t.transits, transit{"longhaul", 64630})
			t.links = append(t.links, link{"isp-c", shop.name, bird.Customer, 2 * ms},
				link{"core", "longhaul", bird.Customer, 2 * ms}, link{"longhaul", "isp-a", bird.Customer, 20 * ms})
		},
		flows: []flow{acmeBank, acmeShop, acmeNews, acmeBank6},
		steps: []step{
			await(takes("isp-c", shop.name, acmeShop)),
			always(noUpdates()),

			failLink("isp-c", shop.name),
			await(takes("isp-b", shop.name, acmeShop)),
			hold(holdDown),

			failLink("core", "isp-a"),
			await(delayed(acmeBank, 35*ms, 1), delayed(acmeBank6, 35*ms, 1), delayed(acmeNews, 35*ms, 1)),
			says(overAndHarmless()),
			await(direct(acmeBank, acmeShop, acmeNews, acmeBank6), restored()),
			hold(2*time.Second, direct(acmeBank, acmeShop, acmeNews, acmeBank6), delayed(acmeBank, 35*ms, 1)),
			relearned(),

			// Only a PoP that has learned the new delay as usual can see this attack's delay come and go.
			announce(theft),
			await(intercepted(theft)),
			await(shifted(acmeBank), safe(theft)),
			says(hijacked(bank.v4, verdict{plane: "MM", direction: "outbound", affected: []string{"a"}, forks: []ids.ASN{ispAAS}, detectors: []string{"rtt", "probe"}}), safe(theft)),
			withdraw(theft),
			await(direct(acmeBank, acmeShop, acmeNews, acmeBank6), delayed(acmeBank, 35*ms, 1), restored()),
		},
	}
}

func reflectScan() Scenario {
	lower, upper := halves(acme.v4)[0], halves(acme.v4)[1]
	theft := hijack{prefix: lower, via: "edge", scope: "isp-a"}
	visit := flow{client: news.host(30), server: acme.host(90), port: webPort}
	borrowed := tally{what: "packets from acme to acme", at: "isp-a", from: acme.prefixes(), to: acme.prefixes()}
	return Scenario{
		Name:    "reflect-scan",
		Summary: "two providers each originate a /24 of a customer; a reflect-scan finds which of them is a hijack",
		adjust: func(t *topology) {
			t.watch(acme.host(80), acme.host(336))
			t.servers[0].sequential, t.servers[1].sequential = true, true
			t.servers = append(t.servers, webServer{endpoint: visit.server})
			t.probes.off = []string{"b", "c"} // their traces would give the attack away too
			t.distantAttacker("isp-a")
			withImpostor(t)
			t.collectFrom(byMode, "core", "isp-a", "edge")
			t.related, t.surge = true, calmSurge
		},
		flows:  []flow{acmeNews},
		visits: []flow{visit},
		steps: []step{
			count(borrowed),
			always(noLeaks(lower)),
			handOver("isp-a", upper, "a"),
			originate("isp-a", upper),
			says(suspected(upper), none(borrowed), noUpdates()),
			hold(2*time.Second, none(borrowed), noUpdates()),

			allowReflectScan("a"),
			await(someIPv4(borrowed)),
			says(reflected(upper), noUpdates()),
			hold(time.Second, noUpdates(), entersBy("a", acmeNews), answeredBy(acme.name, visit)),
			retract("isp-a", upper),

			handOver(attacker, lower, impostor.name),
			announce(theft),
			await(fooled(visit), intercepted(theft)),
			await(allAnnounce(lower), answeredBy(acme.name, visit), safe(theft)),
			always(answeredBy(acme.name, visit), safe(theft)),
			hold(holdDown+time.Second, reaches(theft), allAnnounce(lower)),
			says(hijacked(lower, verdict{plane: "IM", direction: "inbound", affected: []string{"a"}, rule: "reflection", hijackType: "S|0|IM|-"})),

			withdraw(theft),
			await(noLeaks(), restored()),
			hold(time.Second, noUpdates()),
		},
	}
}
