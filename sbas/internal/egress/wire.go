package egress

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"net/netip"
	"time"

	"outrider/internal/ids"
)

// Each side starts with the greeting and the version. docs/egress.md has the format.
const (
	greeting = "OREG"
	version  = 1
)

type recordKind byte

const (
	kindKeepalive recordKind = iota
	kindComplete
	kindWithdrawal
	kindOffer
	kindChangedOffer
)

// An IPv6 prefix's length is sent with this added.
const ipv6Lengths = 64

func writeGreeting(w io.Writer) error {
	_, err := w.Write(append([]byte(greeting), version))
	return err
}

func readGreeting(r io.Reader) error {
	var got [len(greeting) + 1]byte
	if _, err := io.ReadFull(r, got[:]); err != nil {
		return err
	}
	if string(got[:len(greeting)]) != greeting {
		return fmt.Errorf("it is not an Outrider node: it begins with %q", got)
	}
	if theirs := got[len(greeting)]; theirs != version {
		return fmt.Errorf("it speaks format %d and we speak %d: upgrade the older node", theirs, version)
	}
	return nil
}

func appendUpdate(b []byte, u Update, now time.Time) []byte {
	kind := kindOffer
	if u.Withdrawn {
		kind = kindWithdrawal
	} else if u.Change != nil && now.Sub(u.Change.At) <= MaxDistrust {
		kind = kindChangedOffer
	}
	bits, full := u.Prefix.Bits(), u.Prefix.Addr().As16()
	if u.Prefix.Addr().Is4() {
		b = append(append(b, byte(kind), byte(bits)), full[12:][:(bits+7)/8]...)
	} else {
		b = append(append(b, byte(kind), byte(bits+ipv6Lengths)), full[:(bits+7)/8]...)
	}
	if kind >= kindOffer {
		b = binary.BigEndian.AppendUint32(append(b, u.Length), uint32(u.Origin))
	}
	if kind == kindChangedOffer {
		// An age needs no common clock.
		for _, word := range []uint32{uint32(u.Change.First), uint32(u.Change.Last), uint32(max(0, now.Sub(u.Change.At).Milliseconds()))} {
			b = binary.BigEndian.AppendUint32(b, word)
		}
	}
	return b
}

// readRecord returns an update unless the kind is kindKeepalive or kindComplete.
func readRecord(r *bufio.Reader, now func() time.Time) (kind recordKind, u Update, err error) {
	first, err := r.ReadByte()
	if kind = recordKind(first); err != nil || kind <= kindComplete {
		return kind, u, err
	}
	if kind > kindChangedOffer {
		return kind, u, fmt.Errorf("it sent a record of the unknown kind %d", kind)
	}
	if u.Prefix, err = readPrefix(r); err != nil || kind == kindWithdrawal {
		u.Withdrawn = true
		return kind, u, err
	}
	b, err := next(r, 5)
	if err != nil {
		return kind, u, err
	}
	u.Length, u.Origin = b[0], ids.ASN(binary.BigEndian.Uint32(b[1:]))
	if kind == kindChangedOffer {
		if b, err = next(r, 12); err != nil {
			return kind, u, err
		}
		u.Change = &Change{
			First: ids.ASN(binary.BigEndian.Uint32(b)), Last: ids.ASN(binary.BigEndian.Uint32(b[4:])),
			At: now().Add(-time.Duration(binary.BigEndian.Uint32(b[8:])) * time.Millisecond),
		}
	}
	return kind, u, nil
}

func readPrefix(r *bufio.Reader) (netip.Prefix, error) {
	code, err := r.ReadByte()
	if err != nil {
		return netip.Prefix{}, err
	}
	bits := int(code)
	if code >= ipv6Lengths {
		bits -= ipv6Lengths
	}
	b, err := next(r, (bits+7)/8)
	if err != nil {
		return netip.Prefix{}, err
	}
	var full [16]byte
	copy(full[:], b)
	address := netip.AddrFrom16(full)
	if code < ipv6Lengths {
		address = netip.AddrFrom4([4]byte(full[:]))
	}
	prefix := netip.PrefixFrom(address, bits)
	if !prefix.IsValid() || prefix != prefix.Masked() || address.Is4In6() {
		return netip.Prefix{}, fmt.Errorf("it sent the malformed prefix %s/%d", address, bits)
	}
	return prefix, nil
}

// next returns n bytes, which last until the next read.
func next(r *bufio.Reader, n int) ([]byte, error) {
	b, err := r.Peek(n)
	if err == nil {
		_, err = r.Discard(n)
	}
	return b, err
}
