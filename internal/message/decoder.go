package message

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"outrider/internal/ids"
)

// decoder keeps the first fault in a message, so that conversions read as plain literals.
type decoder struct{ err error }

func (d *decoder) fail(err error) {
	if d.err == nil {
		d.err = err
	}
}

func (d *decoder) result(what string) error {
	if d.err != nil {
		return fmt.Errorf("%s: %w", what, d.err)
	}
	return nil
}

func (d *decoder) prefix(text string) netip.Prefix {
	p, err := netip.ParsePrefix(text)
	d.fail(err)
	if p != p.Masked() {
		d.fail(fmt.Errorf("prefix %s has host bits set", p))
	}
	return p
}

func (d *decoder) addr(text string) netip.Addr { return decoded(d, netip.ParseAddr)(text) }

// decoded makes a parser report to d.
func decoded[T any](d *decoder, parse func(string) (T, error)) func(string) T {
	return func(text string) T {
		value, err := parse(text)
		d.fail(err)
		return value
	}
}

func (d *decoder) time(t *timestamppb.Timestamp) time.Time {
	d.fail(t.CheckValid())
	return t.AsTime()
}

func (d *decoder) duration(wire *durationpb.Duration) time.Duration {
	value := wire.AsDuration()
	if value < 0 {
		d.fail(fmt.Errorf("negative duration %s", value))
	}
	return value
}

func (d *decoder) optionalPrefix(text string) netip.Prefix {
	if text == "" {
		return netip.Prefix{}
	}
	return d.prefix(text)
}

// PrefixText writes a prefix, or nothing for the zero one.
func PrefixText(p netip.Prefix) string {
	if !p.IsValid() {
		return ""
	}
	return p.String()
}

// maxText bounds free text in a message.
const maxText = 1000

// wireText makes text from a config, a feed or an error fit for protobuf, which takes only UTF-8.
func wireText(text string) string { return strings.ToValidUTF8(text[:min(len(text), maxText)], "?") }

// Clip bounds free text as messages do.
func Clip(text string) string { return wireText(text) }

func wireASes(ases []ids.ASN) []uint32 {
	return Map(ases, func(as ids.ASN) uint32 { return uint32(as) })
}

func asesOf(wire []uint32) []ids.ASN {
	return Map(wire, func(as uint32) ids.ASN { return ids.ASN(as) })
}

// Map converts each element of a slice. An empty slice gives nil.
func Map[From, To any](from []From, convert func(From) To) []To {
	var to []To
	for _, element := range from {
		to = append(to, convert(element))
	}
	return to
}
