package testbed

import (
	"slices"
	"time"

	"outrider/testbed/bird"
)

// interception is a remote prefix that is hijacked at one PoP's ISP, and a flow that suffers from it.
type interception struct {
	hijack
	pop    string
	victim flow
}

var (
	bankAtA = interception{hijack{prefix: bank.v4, via: "isp-a"}, "a", acmeBank}
	mailAtA = interception{hijack{prefix: mail.v4, via: "isp-a"}, "a", acmeMail}
	newsAtA = interception{hijack{prefix: news.v4, via: "isp-a"}, "a", acmeNews}
	shopAtC = interception{hijack{prefix: shop.v4, via: "isp-c"}, "c", birchShop}
)

// bypassed waits until the attack has drawn packets, the flow has shifted, and the other conditions hold. No packet may reach the attacker after that.
func (i interception) bypassed(others ...condition) step {
	return inTurn(
		await(intercepted(i.hijack)),
		await(append([]condition{stands(i.hijack), shifted(i.victim), safe(i.hijack)}, others...)...),
		always(safe(i.hijack)),
	)
}

func (i interception) byOrder() condition { return ordered(i.pop, i.prefix) }

func (i interception) byItself() condition { return onItsOwn(i.pop, i.prefix) }

func coordinatorLoss() Scenario {
	before, during, without := bankAtA, shopAtC, mailAtA
	allShifted := []condition{shifted(acmeBank), shifted(birchShop), shifted(acmeMail)}
	return Scenario{
		Name:    "coordinator-loss",
		Summary: "the leader is killed, then all three coordinators; shifts hold, new attacks are handled, and all is handed back",
		adjust:  threeCoordinators,
		flows:   []flow{acmeBank, acmeShop, acmeMail, acmeNews, birchShop, birchNews},
		steps: []step{
			always(direct(acmeShop, acmeNews, birchNews), noUpdates()),
			announce(before.hijack),
			before.bypassed(before.byOrder()),

			killLeader(),
			announce(during.hijack),
			during.bypassed(during.byOrder()),
			timeTakeover(),

			killCoordinators(),
			announce(without.hijack),
			without.bypassed(without.byItself(), leaderless("a", "b", "c")),
			hold(time.Second, allShifted...),

			reviveCoordinators(),
			await(before.byOrder(), during.byOrder(), without.byOrder()),
			says(onRecord(without.prefix)),
			hold(holdDown+time.Second, allShifted...),

			withdraw(before.hijack),
			withdraw(during.hijack),
			withdraw(without.hijack),
			await(direct(acmeBank, birchShop, acmeMail), backboneIdle(), restored()),
		},
	}
}

func partition() Scenario {
	cedarMail := flow{client: cedar.host(10), server: mail.host(30), port: 5012}
	cedarNews := flow{client: cedar.host(10), server: news.host(30), port: 5013}
	// Each PoP has an attack, so that any of them may lead.
	attacks := []interception{bankAtA, {hijack{prefix: mail.v4, via: "isp-b"}, "b", cedarMail}, shopAtC}
	return Scenario{
		Name:    "partition",
		Summary: "the overlay splits with the leader on the small side, both sides are attacked, and it heals",
		adjust: func(t *topology) {
			threeCoordinators(t)
			t.customers = append(t.customers, customer{site: cedar, pop: "b", mitigation: "auto"})
			t.links = append(t.links, link{"isp-b", cedar.name, bird.Customer, time.Millisecond})
		},
		flows: []flow{acmeBank, acmeNews, cedarMail, cedarNews, birchShop, birchNews},
		steps: []step{
			always(direct(acmeNews, cedarNews, birchNews), noUpdates(), shiftedOnce(bank.v4, mail.v4, shop.v4), noConflict(bank.v4, mail.v4, shop.v4)),
			withLeader(func(leader string) []step {
				i := slices.IndexFunc(attacks, func(a interception) bool { return a.pop == leader })
				return splitAndHeal(attacks[i], attacks[(i+1)%3], attacks[(i+2)%3])
			}),
			await(direct(acmeBank, cedarMail, birchShop), backboneIdle(), restored()),
		},
	}
}

// splitAndHeal is the course of a partition. One attack comes before it, and then one on each side.
func splitAndHeal(small, large, earlier interception) []step {
	// These count what arrives, before it is dropped.
	byInternet, byBackbone := raft.byInternet(small.pop), raft.byBackbone(small.pop)
	return []step{
		announce(earlier.hijack),
		earlier.bypassed(earlier.byOrder()),

		split(small.pop),
		count(byInternet, byBackbone),
		announce(small.hijack),
		announce(large.hijack),
		large.bypassed(large.byOrder()),
		small.bypassed(small.byItself()),
		says(onRecord(earlier.prefix), small.byItself()),
		hold(time.Second, small.byItself(), shifted(small.victim), shifted(large.victim), shifted(earlier.victim)),
		overall(someIPv4(byInternet), someIPv4(byBackbone)),

		heal(),
		await(small.byOrder(), large.byOrder(), earlier.byOrder(), gossipMembers(3, "a", "b", "c")),
		clusterWhole(),
		says(onRecord(small.prefix)),
		says(onRecord(large.prefix)),
		says(onRecord(earlier.prefix)),
		hold(holdDown+time.Second, shifted(small.victim), shifted(large.victim), shifted(earlier.victim)),

		withdraw(small.hijack),
		withdraw(large.hijack),
		withdraw(earlier.hijack),
	}
}

func lyingPoP() Scenario {
	old, genuine, honest := bankAtA, mailAtA, []string{"a", "b"}
	knocks := []tally{knocksAt("a"), knocksAt("b")}
	return Scenario{
		Name:    "lying-pop",
		Summary: "a member lies about others' prefixes, replays and floods; nothing moves, a real attack is handled, and it is revoked",
		adjust: func(t *topology) {
			t.customers[1].pop = "b"
			t.asked, t.flooded, t.surge = true, true, calmSurge // the flood keeps the machine busy
		},
		flows: []flow{acmeBank, acmeShop, acmeMail, birchShop, birchNews},
		steps: []step{
			always(direct(acmeShop, birchShop, birchNews), noUpdates("c"), noLeaks()),
			count(knocks...),
			turnLiar("c"),
			announce(old.hijack),
			old.bypassed(old.byOrder()),
			withdraw(old.hijack),
			await(direct(acmeBank), restored()),

			always(direct(acmeBank)),
			throughout(unmoved(honest...),
				lie(acmeBank, acmeShop, birchShop),
				hold(holdDown+time.Second),
				await(gossipHas(true, honest...), hasDropped("replayed", honest...), hasDropped("forged", honest...)),
				flood(),
				await(hasDropped("flood", honest...)),
				leaderCounts("forged", "oversized"),
			),
			announce(genuine.hijack),
			genuine.bypassed(genuine.byOrder(), someIPv4(knocks[0]), someIPv4(knocks[1])),

			revokeLiar(),
			await(none(knocks...), gossipHas(false, honest...), hasDropped("revoked", honest...)),
			shutOut(),
			hold(time.Second, none(knocks...), shifted(acmeMail)),
			withdraw(genuine.hijack),
			await(direct(acmeMail), unshifted(mail.v4)),
		},
	}
}

func nodeCrash() Scenario {
	inbound, outbound, parts := hijack{prefix: acme.v4, via: "isp-b"}, mailAtA, halves(acme.v4)
	mitigated := []condition{allAnnounce(parts...), entersBy("b", acmeBank, acmeShop), safe(inbound), shifted(acmeMail)}
	return Scenario{
		Name:    "node-crash",
		Summary: "nodes are killed under a shift and an announcement, with and without a coordinator; the routes return, once, and go",
		adjust:  func(t *topology) { t.beside, t.asked, t.insistent = true, true, true },
		flows:   []flow{acmeBank, acmeShop, acmeMail, acmeNews},
		steps: []step{
			always(noLeaks(parts...), shiftedOnce(mail.v4)),
			announce(inbound),
			await(stands(inbound), intercepted(inbound)),
			await(allAnnounce(parts...), safe(inbound)),
			announce(outbound.hijack),
			await(intercepted(outbound.hijack)),
			await(append(mitigated, safe(outbound.hijack), outbound.byOrder())...),
			always(unseen(outbound.hijack)),

			crash("b"),
			await(append(mitigated, asBeforeCrash("b"), following("b"))...),

			killCoordinators(),
			await(append(mitigated, leaderless("a", "b", "c"))...),
			crash("a"),
			await(append(mitigated, asBeforeCrash("a"), leaderless("a"))...),
			hold(time.Second, append(mitigated, stands(inbound), stands(outbound.hijack), asBeforeCrash("a"))...),

			withdraw(inbound),
			withdraw(outbound.hijack),
			hold(time.Second, mitigated...),
			releaseAll("a"),
			await(restoredAt("a"), direct(acmeMail)),
			reviveCoordinators(),
			await(restored(), entersBy("a", acmeBank, acmeShop), backboneIdle()),
		},
	}
}

func controlHijack() Scenario {
	// Probes leave from a PoP's public address, so their answers come back only from news, whose provider is not duped.
	theft, all := newsAtA, []string{"a", "b", "c"}
	swallowed := []tally{gossip.byInternet(attacker), gRPC.byInternet(attacker)}
	carried := []tally{gossip.byBackbone("a"), gossip.byBackbone("b"), gRPC.byBackbone("b")}
	missing := []tally{gossip.byInternet("a"), gossip.byInternet("b"), gossip.byInternet("c"), gRPC.byInternet("b")}
	return Scenario{
		Name:    "control-hijack",
		Summary: "the PoPs' own addresses are hijacked and blackholed; gossip, alarms and orders go over the backbone",
		adjust:  func(t *topology) { t.asked, t.customers[1].mitigation = true, "observe" },
		flows:   []flow{acmeNews, acmeBank, acmeMail, birchShop},
		steps: []step{
			always(direct(acmeBank, acmeMail, birchShop), noUpdates()),
			count(slices.Concat(swallowed, missing)...),
			blackholePoPs(),
			await(popsBlackholed(), someIPv4(swallowed[0]), none(missing...)),
			hold(shortestSpan),
			always(popsBlackholed(), none(missing...)),
			count(carried...),
			hold(3 * time.Second),
			await(following(all...), gossipHas(false, "a", "b")),
			askFrom("a"),

			// An alarm that is cured may be gone before anyone has looked. birch only observes, so this one stands.
			lengthen(shop.name, "isp-b", 80*time.Millisecond),
			await(gossipHas(true, "a", "b")),
			lengthen(shop.name, "isp-b", -80*time.Millisecond),

			announce(theft.hijack),
			theft.bypassed(theft.byOrder()),
			hold(holdDown+time.Second, shifted(acmeNews), gossipMembers(3, all...)),
			withdraw(theft.hijack),
			await(direct(acmeNews), backboneIdle(), restored()),
			overall(someIPv4(swallowed[1]), someIPv4(carried[0]), someIPv4(carried[1]), someIPv4(carried[2])),
		},
	}
}
