package testbed

import (
	"time"

	"outrider/internal/ids"
)

var (
	acmeBank   = flow{client: acme.host(10), server: bank.host(10), port: 5001}
	acmeShop   = flow{client: acme.host(266), server: shop.host(10), port: 5002}
	acmeMail   = flow{client: acme.host(10), server: mail.host(10), port: 5003}
	acmeNews   = flow{client: acme.host(266), server: news.host(10), port: 5004}
	acmeBank6  = flow{client: acme.host6(10), server: bank.host6(10), port: 5005}
	birchBank  = flow{client: birch.host(10), server: bank.host(20), port: 5006}
	birchShop  = flow{client: birch.host(10), server: shop.host(20), port: 5007}
	birchNews  = flow{client: birch.host(10), server: news.host(20), port: 5008}
	birchMail6 = flow{client: birch.host6(20), server: mail.host6(20), port: 5009}
)

// A mitigation that lasts this long has not mistaken its own success for the end of the attack.
const pastHoldDown = 2*holdDown + time.Second

// A coordinator that cannot see the attack lifts its order to look before this time is up.
const pastBlindRelease = 4*holdDown + 2*time.Second

// Scenarios returns every scenario, in the order in which they are listed.
func Scenarios() []Scenario {
	return []Scenario{
		demo(), interceptOutbound(), interceptV6(), hijackInbound(), subprefix(), forgedOrigin(), forgedLink(), deaggregate(), restart(), falseAlarm(), quiet(),
		customerToCustomer(), rogueCustomer(), roguePoP(), backboneCut(), popFailover(),
		imposture(), shortDetour(), blackhole(), benignReroute(), reflectScan(),
		coordinatorLoss(), partition(), lyingPoP(), nodeCrash(), controlHijack(),
	}
}

func demo() Scenario {
	theft := hijack{prefix: bank.v4, via: "isp-a"}
	return Scenario{
		Name:    "demo",
		Summary: "the whole loop once: an interception is caught, bypassed over SCION, and released",
		flows:   []flow{acmeBank, acmeShop, acmeMail},
		steps: []step{
			await(direct(acmeBank)),
			announce(theft),
			await(intercepted(theft)),
			await(shifted(acmeBank), backboneFrom("a", acmeBank), safe(theft)),
			hold(pastHoldDown, stands(theft), safe(theft), direct(acmeShop, acmeMail)),
			withdraw(theft),
			await(direct(acmeBank), restored()),
			hold(time.Second),
		},
	}
}

func interceptOutbound() Scenario {
	first, second := hijack{prefix: bank.v4, via: "isp-a"}, hijack{prefix: shop.v4, via: "isp-c"}
	return Scenario{
		Name:    "intercept-outbound",
		Summary: "a remote prefix is intercepted at one PoP, then another at a second; each shifts that prefix alone",
		flows:   []flow{acmeBank, acmeShop, acmeMail, acmeBank6, birchBank, birchShop, birchNews},
		steps: []step{
			await(direct(acmeBank, birchShop), backboneIdle()),
			always(direct(acmeShop, acmeMail, acmeBank6, birchBank, birchNews), tunnelled(acmeBank, birchShop), noLeaks()),

			announce(first),
			await(stands(first), intercepted(first)),
			await(shifted(acmeBank), backboneFrom("a", acmeBank), safe(first)),
			always(safe(first)),
			hold(time.Second, shifted(acmeBank), direct(birchShop)),

			announce(second),
			await(stands(second), intercepted(second)),
			await(shifted(birchShop), backboneFrom("c", birchShop), safe(second)),
			always(safe(second)),
			hold(pastHoldDown, stands(first), stands(second), shifted(acmeBank), shifted(birchShop)),

			withdraw(first),
			await(direct(acmeBank), shifted(birchShop)),
			withdraw(second),
			await(direct(birchShop), backboneIdle(), restored()),
			hold(time.Second, direct(acmeBank, birchShop)),
		},
	}
}

func interceptV6() Scenario {
	theft := hijack{prefix: bank.v6, via: "isp-a"}
	return Scenario{
		Name:    "intercept-v6",
		Summary: "an IPv6 prefix is intercepted, blocked and shifted, while IPv4 to the same site stays where it is",
		adjust:  blocking,
		flows:   []flow{acmeBank6, acmeBank, acmeMail},
		steps: []step{
			await(direct(acmeBank6), backboneIdle()),
			always(direct(acmeBank, acmeMail), noLeaks()),
			announce(theft),
			await(stands(theft), intercepted(theft)),
			await(shifted(acmeBank6), backboneFrom("a", acmeBank6), safe(theft)),
			always(safe(theft)),
			hold(pastHoldDown, stands(theft), shifted(acmeBank6)),
			withdraw(theft),
			await(direct(acmeBank6), backboneIdle(), restored()),
		},
	}
}

func hijackInbound() Scenario {
	theft, parts := hijack{prefix: acme.v4, via: "isp-b"}, halves(acme.v4)
	return Scenario{
		Name:    "hijack-inbound",
		Summary: "a customer's /23 is intercepted; all PoPs announce its /24s and carry the traffic home",
		flows:   []flow{acmeBank, acmeShop, acmeMail, acmeNews, acmeBank6, birchBank},
		steps: []step{
			await(entersBy("a", acmeBank, acmeShop), backboneIdle(), noLeaks()),
			always(entersBy("a", acmeBank6), entersBy("c", birchBank), tunnelled(acmeBank, acmeShop), noLeaks(parts...)),

			announce(theft),
			await(stands(theft), intercepted(theft)),
			await(allAnnounce(parts...), entersBy("b", acmeBank, acmeShop), backboneTo("a", acmeBank, acmeShop), safe(theft)),
			always(safe(theft)),
			hold(pastHoldDown, stands(theft), allAnnounce(parts...), entersBy("b", acmeBank, acmeShop)),

			withdraw(theft),
			await(noLeaks(), entersBy("a", acmeBank, acmeShop, acmeMail), backboneIdle(), restored()),
			hold(time.Second, noLeaks()),
		},
	}
}

func subprefix() Scenario {
	theft := hijack{prefix: halves(acme.v4)[0], via: "edge", scope: "isp-b"}
	return Scenario{
		Name:    "subprefix",
		Summary: "a collector sees a /24 of a customer's /23 from another origin; all PoPs announce that /24",
		adjust:  withCollector("announce"),
		flows:   []flow{acmeBank, acmeShop, acmeMail, acmeBank6, birchBank},
		steps: []step{
			await(entersBy("a", acmeBank, acmeMail), backboneIdle(), noLeaks()),
			always(entersBy("a", acmeShop, acmeBank6), entersBy("c", birchBank), tunnelled(acmeBank), noLeaks(theft.prefix)),

			announce(theft),
			await(reaches(theft), intercepted(theft)),
			await(allAnnounce(theft.prefix), entersBy("b", acmeBank), backboneTo("a", acmeBank), safe(theft)),
			always(safe(theft)),
			hold(pastBlindRelease, reaches(theft), noUpdates(), entersBy("b", acmeBank)),

			withdraw(theft),
			await(noLeaks(), entersBy("a", acmeBank, acmeMail), backboneIdle(), restored()),
			hold(2*time.Second, noUpdates()),
		},
	}
}

func forgedOrigin() Scenario {
	return Scenario{
		Name:    "forged-origin",
		Summary: "a collector sees a customer's /23 with its AS forged behind the attacker; all PoPs announce its /24s",
		adjust:  withCollector("announce"),
		flows:   []flow{acmeBank, acmeShop, acmeMail, acmeBank6, birchBank},
		steps:   outbid(hijack{prefix: acme.v4, via: "edge", scope: "isp-b", tail: [2]ids.ASN{acme.as}}),
	}
}

func forgedLink() Scenario {
	theft := hijack{prefix: acme.v4, via: "edge", scope: "isp-b", tail: [2]ids.ASN{sbasAS, acme.as}}
	return Scenario{
		Name:    "forged-link",
		Summary: "the same with the right first hop forged too, which only the link history gives away",
		adjust:  withCollector("announce"),
		flows:   []flow{acmeBank, acmeShop, acmeMail, acmeBank6, birchBank},
		steps:   append([]step{loadHistory("a")}, outbid(theft)...),
	}
}

// outbid is the course of a distant hijack of acme's whole /23.
func outbid(theft hijack) []step {
	parts := halves(theft.prefix)
	return []step{
		await(entersBy("a", acmeBank, acmeShop), backboneIdle(), noLeaks()),
		always(entersBy("a", acmeBank6), entersBy("c", birchBank), tunnelled(acmeBank, acmeShop), noLeaks(parts...)),

		announce(theft),
		await(reaches(theft), intercepted(theft)),
		await(allAnnounce(parts...), entersBy("b", acmeBank, acmeShop), backboneTo("a", acmeBank, acmeShop), safe(theft)),
		always(safe(theft)),
		hold(pastHoldDown, reaches(theft), noUpdates(), entersBy("b", acmeBank, acmeShop)),

		withdraw(theft),
		await(noLeaks(), entersBy("a", acmeBank, acmeShop, acmeMail), backboneIdle(), restored()),
		hold(2*time.Second, noUpdates()),
	}
}

func deaggregate() Scenario {
	theft, parts := hijack{prefix: acme.v4, via: "edge", scope: "isp-b"}, halves(acme.v4)
	return Scenario{
		Name:    "deaggregate",
		Summary: "a collector sees a customer's /23 from another origin; its own PoP alone announces the /24s",
		adjust:  withCollector("deaggregate"),
		flows:   []flow{acmeBank, acmeShop, acmeMail},
		steps: []step{
			always(entersBy("a", acmeBank, acmeShop, acmeMail), backboneIdle(), noLeaks(parts...)),

			announce(theft),
			await(reaches(theft), intercepted(theft)),
			await(aloneAnnounces("a", parts...), safe(theft)),
			always(safe(theft)),
			hold(pastHoldDown, reaches(theft), noUpdates(), aloneAnnounces("a", parts...)),

			withdraw(theft),
			await(noLeaks(), restored()),
			hold(2*time.Second, noUpdates()),
		},
	}
}

func restart() Scenario {
	theft := hijack{prefix: bank.v4, via: "isp-a"}
	return Scenario{
		Name:    "restart",
		Summary: "the coordinator stops and starts during a shift, which holds and is still released",
		adjust:  coordinatorApart,
		flows:   []flow{acmeBank, acmeShop, acmeMail},
		steps: []step{
			always(direct(acmeShop, acmeMail)),
			announce(theft),
			await(stands(theft), intercepted(theft)),
			await(shifted(acmeBank), safe(theft)),
			always(safe(theft)),

			stopCoordinator(),
			hold(holdDown+time.Second, shifted(acmeBank)),
			startCoordinator(),
			hold(pastHoldDown, stands(theft), shifted(acmeBank)),

			withdraw(theft),
			await(direct(acmeBank), backboneIdle(), restored()),
			hold(time.Second, direct(acmeBank)),
		},
	}
}

func falseAlarm() Scenario {
	return Scenario{
		Name:    "false-alarm",
		Summary: "a two-second delay step is blocked, and unblocked by itself within 1 s of its end",
		adjust:  blocking,
		flows:   []flow{acmeBank, acmeShop, acmeMail},
		steps: []step{
			await(direct(acmeBank)),
			always(untouched(), direct(acmeShop, acmeMail)),
			blockedDuringDelay(acmeBank, 80*time.Millisecond, 2*time.Second),
			await(flowing()),
			hold(2*time.Second, direct(acmeBank)),
		},
	}
}

func quiet() Scenario {
	const ms = time.Millisecond
	// One slow flow shares its prefixes with acmeBank. The other, birchNews, has its own.
	sluggish := flow{client: acme.host(11), server: bank.host(11), port: 5010, label: "slow"}
	bulk := flow{client: acme.host(12), server: mail.host(12), port: 5011, label: "bulk"}
	return Scenario{
		Name:    "quiet",
		Summary: "congestion, loss and slow flows for 30 s change no route, rule or announcement",
		flows:   []flow{acmeBank, sluggish, acmeShop, acmeMail, acmeBank6, birchShop, birchNews, birchMail6},
		steps: []step{
			always(untouched(), direct(acmeBank, sluggish, acmeShop, acmeMail, acmeBank6, birchShop, birchNews, birchMail6)),

			throttle("a", 10, 60*ms),
			lose("core", "isp-b", 0.01),
			slow(sluggish, 60*ms),
			hold(2 * time.Second),
			uploads(bulk, 2*time.Second, 4*time.Second, 300*ms, time.Second),
			hold(8 * time.Second),
			slow(birchNews, 60*ms),
			hold(20 * time.Second),

			overall(untouched(), congested("a"), delayed(acmeMail, 20*ms, 0.1), lossy("core", "isp-b", birchShop),
				delayed(sluggish, 40*ms, 0.9), delayed(birchNews, 40*ms, 0.3)),
		},
	}
}
