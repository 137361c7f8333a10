package testbed

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"outrider/testbed/bird"
	"outrider/testbed/traffic"
)

var (
	cedar   = newSite("cedar", 65030, "198.18.24.0/24", "2001:db8:18::/48")
	mallory = newSite("mallory", 65040, "198.18.26.0/24", "2001:db8:1a::/48")
	kiosk   = newSite("kiosk", 65105, "198.18.40.0/24", "2001:db8:28::/48")
	nomad   = site{name: "nomad", v4: pool[0], v6: pool[1]}

	// ownPrefixes hold those of the customers that bring their own, and allSites those of the remote sites and the pool too.
	ownPrefixes = dual{netip.MustParsePrefix("198.18.16.0/20"), netip.MustParsePrefix("2001:db8:10::/44")}
	allSites    = dual{netip.MustParsePrefix("198.18.0.0/16"), netip.MustParsePrefix("2001:db8::/40")}
)

// with returns the site as seen at other prefixes.
func (s site) with(v4, v6 string) site { return newSite(s.name, s.as, v4, v6) }

func (s site) both() []netip.Prefix { return []netip.Prefix{s.v4, s.v6} }

func (s site) lowerHalves() dual { return dual{halves(s.v4)[0], halves(s.v6)[0]} }

// unaided leaves everything to routing: the PoPs mitigate nothing, and no detour is long enough for an alarm.
func unaided(enrolled ...customer) func(*topology) {
	return func(t *topology) {
		t.enrol(enrolled...)
		t.unwatched, t.surge = true, time.Minute
		for i := range t.customers {
			t.customers[i].mitigation = "observe"
		}
	}
}

func customerToCustomer() Scenario {
	vault := acme.with("198.18.18.0/24", "2001:db8:12::/48")
	inside := slices.Concat(dualFlow(acme, birch, 5020), dualFlow(birch, vault, 5022), dualFlow(nomad, acme, 5024))
	outside := dualFlow(nomad, bank, 5026)
	// The bystanders use the same ISPs as the PoPs, and have no SBAS.
	bystanders := slices.Concat(dualFlow(mail, acme, 5028), dualFlow(kiosk, birch, 5030))
	secret := tally{what: "packets between the customers", at: attacker, from: ownPrefixes, to: ownPrefixes}
	pooled := tally{what: "packets from the pool", at: attacker, from: pool, to: anywhere}
	fromMail := tally{what: "packets from mail to acme", at: attacker, from: mail.prefixes(), to: acme.prefixes()}
	fromKiosk := tally{what: "packets from kiosk to birch", at: attacker, from: kiosk.prefixes(), to: birch.prefixes()}

	// Each customer's prefixes are claimed at the ISP of the other's PoP.
	attack := func(ofAcme, ofBirch dual) (steps []step) {
		var bites []condition
		thefts := []hijack{{prefix: ofAcme[0], via: "isp-c"}, {prefix: ofAcme[1], via: "isp-c"}, {prefix: ofBirch[0], via: "isp-a"}, {prefix: ofBirch[1], via: "isp-a"}}
		for _, h := range thefts {
			steps, bites = append(steps, announce(h)), append(bites, stands(h), intercepted(h))
		}
		steps = append(steps, await(bites...), hold(2*time.Second, some(fromMail, fromKiosk)))
		for _, h := range thefts {
			steps = append(steps, withdraw(h))
		}
		return steps
	}
	return Scenario{
		Name:    "customer-to-customer",
		Summary: "two enrolled customers are hijacked, exactly and more specifically, and the attacker sees no packet between them",
		adjust: func(t *topology) {
			t.remotes, t.links = append(t.remotes, kiosk), append(t.links, link{"isp-a", kiosk.name, bird.Customer, time.Millisecond})
			unaided(
				customer{site: acme, pop: "a", joins: connects, protect: "always", more: []dual{vault.prefixes()}, sbasOnly: true},
				customer{site: birch, pop: "c", joins: prints, protect: "on-demand"},
				customer{site: nomad, pop: "c", joins: connects},
			)(t)
		},
		secret: &secret,
		flows:  slices.Concat(inside, outside, bystanders),
		steps: slices.Concat(
			[]step{
				count(secret, pooled, fromMail, fromKiosk),
				await(allAnnounce(acme.both()...), aloneAnnounces("c", birch.both()...), leavesBy("c", outside...)),
				always(none(secret, pooled), private(inside...), offTheInternet(vault.both()...), noLeaks()),
			},
			attack(acme.prefixes(), birch.prefixes()),
			attack(acme.lowerHalves(), birch.lowerHalves()),
			[]step{
				transfer(bothWays(slices.Concat(dualFlow(acme, birch, 5040), dualFlow(nomad, bank, 5042), dualFlow(acme, bank, 5044))...)...),
				await(flowing()),
			},
		),
	}
}

// transfer sends a file over each flow in turn, which only works if full-size packets pass.
func transfer(flows ...flow) step {
	const size = 100_000
	return func(ctx context.Context, l *lab) error {
		for _, f := range flows {
			path, err := l.path(f)
			if err != nil {
				return err
			}
			if err := traffic.Transfer(ctx, path, size); err != nil {
				return &unmetError{want: fmt.Sprintf("%s carries full-size packets", f), saw: err.Error()}
			}
		}
		l.timeline.notef(kindCheck, "%d kB in full-size packets arrived intact over each of %s", size/1000, list(flows))
		return nil
	}
}

func rogueCustomer() Scenario {
	unsigned, forged := mallory.with("198.18.27.0/24", "2001:db8:1b::/48"), mallory.with("198.18.28.0/24", "2001:db8:1c::/48")
	// It sends as its neighbour at the same PoP, and as a remote site.
	asAcme, asMail := site{mallory.name, mallory.as, acme.v4, acme.v6}, site{mallory.name, mallory.as, mail.v4, mail.v6}
	reaching := func(s site, which string) tally {
		return tally{what: "packets for its " + which + " prefixes", at: mallory.name, from: birch.prefixes(), to: s.prefixes()}
	}
	sending := func(s site, whose string) (sent, seen tally) {
		seen = tally{what: "packets from " + whose + " addresses", at: shop.name, from: s.prefixes(), to: shop.prefixes()}
		sent = seen
		sent.at, sent.sent = mallory.name, true
		return sent, seen
	}
	toHonest, toUnsigned, toForged := reaching(mallory, "honest"), reaching(unsigned, "unsigned"), reaching(forged, "forged")
	honestSent, honestSeen := sending(mallory, "mallory's")
	acmeSent, acmeSeen := sending(asAcme, "acme's")
	mailSent, mailSeen := sending(asMail, "mail's")
	nowhere := func(s site, t tally) []condition {
		return []condition{unrouted(s.both()...), offTheInternet(s.both()...), none(t)}
	}
	works := func(s site, t tally) []condition {
		return []condition{routedByAll(s.both()...), aloneAnnounces("a", s.both()...), some(t)}
	}
	refused := func(prefixes []netip.Prefix, mentions string) step {
		return explains("a", complaint{"customer", mallory.name, prefixes, mentions})
	}
	bad := slices.Concat(nowhere(unsigned, toUnsigned), nowhere(forged, toForged))
	return Scenario{
		Name:    "rogue-customer",
		Summary: "a customer's prefix without a ROA, foreign AS and spoofed sources get nowhere, and the operator sees why",
		adjust: func(t *topology) {
			unaided(customer{site: mallory, pop: "a", joins: prints, rogue: true, protect: "on-demand", more: []dual{unsigned.prefixes(), forged.prefixes()}})(t)
			t.unsigned = unsigned.both()
		},
		flows: dualFlow(acme, bank, 5020),
		steps: []step{
			count(toHonest, toUnsigned, toForged, honestSent, honestSeen, acmeSent, acmeSeen, mailSent, mailSeen),
			send(slices.Concat(dualFlow(birch, mallory, 5030), dualFlow(birch, unsigned, 5032), dualFlow(birch, forged, 5034),
				dualFlow(mallory, shop, 5036), dualFlow(asAcme, shop, 5038), dualFlow(asMail, shop, 5040))...),
			always(none(acmeSeen, mailSeen), flowing()),

			offer(mallory.name, unsigned.prefixes()),
			offer(mallory.name, forged.prefixes(), bank.as, mallory.as),
			offer(mallory.name, mallory.prefixes()),
			await(append(works(mallory, toHonest), some(honestSeen, acmeSent, mailSent))...),
			refused(unsigned.both(), "ROA"),
			refused(forged.both(), "path"),
			refused(nil, "source"),
			hold(time.Second, bad...),
			overall(none(toUnsigned, toForged)),

			// With just its fault mended, each route works. So it was sent, and refused for that fault.
			offer(mallory.name, forged.prefixes(), mallory.as, mallory.as),
			await(works(forged, toForged)...),
			signAllBut(forged.prefixes()),
			await(slices.Concat(works(unsigned, toUnsigned), nowhere(forged, toForged))...),
			refused(forged.both(), "ROA"),

			expel(mallory.name),
			await(slices.Concat(nowhere(mallory, toHonest), nowhere(unsigned, toUnsigned), []condition{some(honestSent), none(honestSeen)})...),
			hold(time.Second, append(nowhere(mallory, toHonest), none(honestSeen))...),
		},
	}
}

func roguePoP() Scenario {
	// PoP b's config file gives acme's and birch's prefixes to its accomplices, who have the right ASes.
	falseAcme, falseBirch := site{"mole", acme.as, acme.v4, acme.v6}, site{"vole", birch.as, birch.v4, birch.v6}
	flows := dualFlow(acme, birch, 5020)
	secret := tally{what: "packets between the customers", at: "b", from: ownPrefixes, to: ownPrefixes}
	steps := []step{count(secret), always(none(secret), private(flows...), unmoved("a", "c"))}
	for i, accomplice := range []site{falseBirch, falseAcme} {
		// What bank sends shows that the claims are live: on the Internet, they are a hijack like any other.
		prey := tally{what: "packets from bank", at: accomplice.name, from: bank.prefixes(), to: accomplice.prefixes()}
		parts := accomplice.lowerHalves()
		claims := append(accomplice.both(), parts[:]...)
		steps = append(steps,
			count(prey),
			send(dualFlow(bank, []site{birch, acme}[i], uint16(5030+2*i))...),
			offer(accomplice.name, accomplice.prefixes()),
			offer(accomplice.name, parts),
			await(aloneAnnounces("b", parts[:]...), some(prey)),
			explains("a", complaint{"pop", "b", claims, "authorise"}),
			explains("c", complaint{"pop", "b", claims, "authorise"}),
		)
	}
	return Scenario{
		Name:    "rogue-pop",
		Summary: "a PoP announces the prefixes of other PoPs' customers, and parts of them, and attracts nothing from those PoPs",
		adjust: unaided(
			customer{site: acme, pop: "a", joins: connects, protect: "on-demand"},
			customer{site: falseBirch, pop: "b", rogue: true, ungranted: true},
			customer{site: falseAcme, pop: "b", rogue: true, ungranted: true},
		),
		flows: flows,
		steps: append(steps, hold(2*time.Second, none(secret), private(flows...))),
	}
}

func backboneCut() Scenario {
	flows := dualFlow(acme, birch, 5020)
	return Scenario{
		Name:    "backbone-cut",
		Summary: "the SCION link in use is cut, restored, and the next one cut at once; each gap is under 1 s",
		adjust:  unaided(),
		flows:   flows,
		steps: []step{
			send(bothWays(flows...)...),
			delivered(),
			always(untouched()),
			cutInTurn(3, "a", flows...),
			await(flowing(), backboneFrom("a", flows...)),
		},
	}
}

func popFailover() Scenario {
	acmeOut, cedarOut := dualFlow(acme, bank, 5020), dualFlow(cedar, bank, 5022)
	acmeIn, cedarIn := dualFlow(acme, birch, 5024), dualFlow(cedar, birch, 5026)
	// To spare the machine, only the datagrams use both families of each.
	ofAcme, ofCedar, inside := acmeOut[0], cedarOut[1], []flow{acmeIn[1], cedarIn[0]}
	return Scenario{
		Name:    "pop-failover",
		Summary: "three customers' primary PoP dies silently, and their backups carry all their traffic within 5 s",
		adjust: func(t *topology) {
			unaided(
				customer{site: acme, pop: "a", backups: []string{"b"}, joins: connects, protect: "on-demand"},
				customer{site: cedar, pop: "a", backups: []string{"b"}, joins: prints, protect: "always"},
				customer{site: nomad, pop: "a", backups: []string{"c"}, joins: connects},
			)(t)
			t.holdTime = 3 * time.Second // or the dead PoP's ISP would send it traffic for 90 s
		},
		flows: append([]flow{ofAcme, ofCedar}, inside...),
		steps: []step{
			send(bothWays(slices.Concat(acmeOut, cedarOut, acmeIn, cedarIn, dualFlow(nomad, bank, 5028))...)...),
			await(leavesBy("a", ofAcme, ofCedar), private(inside...)),
			allSessionsUp(),
			delivered(),
			die("a"),
			await(leavesBy("b", ofAcme, ofCedar), flowing()),
			hold(time.Second, leavesBy("b", ofAcme, ofCedar), private(inside...)),
		},
	}
}
