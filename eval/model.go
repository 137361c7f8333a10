package eval

import "time"

// The model's assumptions, which docs/evaluation.md explains. Shares are from 0 to 1.
const (
	// Who takes part.
	collectorPeers = 100
	protectedShare = 0.5 // of targets; the rest are remote prefixes that PoPs talk to
	talkerShare    = 0.5 // of the PoPs after the first have traffic with a target
	operatorShare  = 0.2 // of PoPs have the operator of the one before

	// What traceroute meets.
	silentRouterShare    = 0.10
	silentASShare        = 0.03
	unmappedShare        = 0.05
	borrowedAddressShare = 0.5 // of border routers answer from their neighbour's address space
	probeLoss            = 0.01

	// Targets.
	configuredShare   = 0.5 // of protected prefixes list a reference point for each provider
	tlsShare          = 0.5
	oldStackShare     = 0.2 // of hosts count their IP IDs up and keep one TCP clock
	balancedShare     = 0.1 // of addresses have several hosts behind them anyway
	numberedOutShare  = 0.5 // of victims number their routers from another prefix of theirs
	forewarnedShare   = 0.5 // of planned changes are in the owner's config beforehand
	congestionDelay   = 30 * time.Millisecond
	transitDelay      = 15 * time.Millisecond // the mean round trip across an AS with largeAS customers or more
	localDelay        = 2 * time.Millisecond
	largeAS           = 50
	longestTransit    = 4 // routers in a large AS; a small one has at most longestLocal
	longestLocal      = 2
	changesPerTarget  = 5 // attacks, and as many benign changes
	attackersPerPlace = 4

	// The file of AS relationships. It never has a provider that the victim has just added.
	missingProviderShare = 0.05
	missingPeerShare     = 0.3
	mistakenLinkShare    = 0.02 // of providers are listed as peers

	// Attackers.
	providerShare = 0.1 // of near attackers are a provider of the victim
	nearShare     = 0.3
	withheldShare = 0.3  // of attacks reach no collector
	covertShare   = 0.25 // of attackers silence their routers and, intercepting, tunnel the traffic back
	mimicShare    = 0.5  // of impostors copy the victim's stack and open ports
)
