package rules

// MaxLinkUses is as far as the link history counts a link's prefixes and peers.
const MaxLinkUses = 4

// Filters are Hu and Mao's route filters. The zero value has none.
type Filters struct {
	// Relationships names the CAIDA file that Valleys and CustomerProvider go by.
	Relationships             string
	Valleys, CustomerProvider bool
	// A link is rare if fewer than MinPrefixes have used it, or fewer than MinPeers. Zeros turn the filter off.
	MinPrefixes, MinPeers int
	// MaxKm is how far apart two neighbours may be. Zero turns the filter off.
	MaxKm int
}
