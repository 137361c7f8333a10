// Package rpki does route origin validation (RFC 6811) against a validator's export.
package rpki

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"outrider/internal/ids"
	"outrider/internal/parse"
	"outrider/internal/textfile"
)

// Validity is a route's state under origin validation.
type Validity string

// The states.
const (
	NotFound Validity = "not found"
	Valid    Validity = "valid"
	Invalid  Validity = "invalid"
)

// VRP is a validated ROA payload.
type VRP struct {
	Prefix    netip.Prefix
	MaxLength uint8
	AS        ids.ASN
}

// Set is an unchanging set of VRPs.
type Set struct{ sorted []VRP }

// NewSet takes over vrps.
func NewSet(vrps []VRP) *Set {
	slices.SortFunc(vrps, func(a, b VRP) int { return a.Prefix.Compare(b.Prefix) })
	return &Set{vrps}
}

// Len returns the number of VRPs.
func (s *Set) Len() int { return len(s.sorted) }

// Validate returns the state of a route.
func (s *Set) Validate(prefix netip.Prefix, origin ids.ASN) Validity {
	switch maxLength, covered := s.search(prefix, origin); {
	case maxLength >= prefix.Bits():
		return Valid
	case covered:
		return Invalid
	}
	return NotFound
}

// MaxLength returns the longest length at which origin may announce all of a prefix, or -1.
func (s *Set) MaxLength(prefix netip.Prefix, origin ids.ASN) int {
	maxLength, _ := s.search(prefix, origin)
	return maxLength
}

func (s *Set) search(prefix netip.Prefix, origin ids.ASN) (maxLength int, covered bool) {
	maxLength = -1
	for bits := range prefix.Bits() + 1 {
		covering := netip.PrefixFrom(prefix.Addr(), bits).Masked()
		first, _ := slices.BinarySearchFunc(s.sorted, covering, func(v VRP, p netip.Prefix) int { return v.Prefix.Compare(p) })
		for _, vrp := range s.sorted[first:] {
			if vrp.Prefix != covering {
				break
			}
			covered = true
			// AS 0 authorises nobody (RFC 6483).
			if vrp.AS == origin && origin != 0 {
				maxLength = max(maxLength, int(vrp.MaxLength))
			}
		}
	}
	return maxLength, covered
}

// rawVRP keeps numbers raw, because exports write them with and without quotes.
type rawVRP struct {
	Prefix         string          `json:"prefix"`
	ASN            json.RawMessage `json:"asn"`
	MaxLength      json.RawMessage `json:"maxLength"`
	MaxLengthSnake json.RawMessage `json:"max_length"`
}

// Load reads the JSON that rpki-client, Routinator and StayRTR export, or a bare list of VRPs.
func Load(name string) (*Set, error) {
	text, err := textfile.Read(name)
	if err != nil {
		return nil, err
	}
	if tooMany(text) {
		return nil, fmt.Errorf("%s: more than %d VRPs, which is the limit", name, MaxVRPs)
	}
	raws, err := decode(text)
	if err != nil {
		return nil, fmt.Errorf("%s: not a JSON export of VRPs: %w", name, err)
	}
	vrps := make([]VRP, len(raws))
	for i, raw := range raws {
		if vrps[i], err = raw.parse(); err != nil {
			return nil, fmt.Errorf("%s: VRP %d: %w", name, i+1, err)
		}
	}
	return NewSet(vrps), nil
}

// MaxVRPs is several times the whole RPKI.
const MaxVRPs = 5_000_000

// tooMany counts the entries without taking memory for them. Faults are left for decode to name.
func tooMany(text []byte) bool {
	if bytes.Count(text, []byte(",")) < MaxVRPs {
		return false
	}
	var export struct {
		ROAs []ignored `json:"roas"`
	}
	_ = unmarshalExport(text, &export, &export.ROAs)
	return len(export.ROAs) > MaxVRPs
}

type ignored struct{}

func (*ignored) UnmarshalJSON([]byte) error { return nil }

func unmarshalExport(text []byte, export, list any) error {
	if bytes.HasPrefix(bytes.TrimSpace(text), []byte("[")) {
		return json.Unmarshal(text, list)
	}
	return json.Unmarshal(text, export)
}

func decode(text []byte) ([]rawVRP, error) {
	var export struct {
		ROAs []rawVRP `json:"roas"`
	}
	err := unmarshalExport(text, &export, &export.ROAs)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return nil, fmt.Errorf("line %d: %w", 1+bytes.Count(text[:syntax.Offset], []byte("\n")), err)
	}
	if err == nil && export.ROAs == nil {
		return nil, errors.New(`it has no "roas" list`)
	}
	return export.ROAs, err
}

func (raw rawVRP) parse() (VRP, error) {
	unquoted := func(m json.RawMessage) string { return strings.Trim(string(m), `" `) }
	prefix, err := parse.Prefix(strings.TrimSpace(raw.Prefix))
	if err != nil {
		return VRP{}, err
	}
	as, err := ids.ParseASN(unquoted(raw.ASN))
	if err != nil {
		return VRP{}, err
	}
	maxLength := prefix.Bits()
	if text := cmp.Or(unquoted(raw.MaxLength), unquoted(raw.MaxLengthSnake)); text != "" && text != "null" {
		if maxLength, err = strconv.Atoi(strings.TrimSuffix(text, ".0")); err != nil || maxLength < prefix.Bits() || maxLength > prefix.Addr().BitLen() {
			return VRP{}, fmt.Errorf("maxLength %s is not a length from %d to %d, as %s needs", text, prefix.Bits(), prefix.Addr().BitLen(), prefix)
		}
	}
	return VRP{Prefix: prefix, MaxLength: uint8(maxLength), AS: as}, nil
}
