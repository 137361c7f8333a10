// Package ids holds the named identifiers that every other package shares.
package ids

import (
	"fmt"
	"strconv"
	"strings"
)

// PoP is a federation member's name, as written in its certificate.
type PoP string

// Operator is the organisation that runs one or more PoPs.
type Operator string

// Incident numbers incidents from 1, in the order in which they opened.
type Incident uint64

// Order numbers orders from 1, in the order in which they were issued.
type Order uint64

// ASN is an autonomous system number.
type ASN uint32

func (a ASN) String() string { return "AS" + strconv.FormatUint(uint64(a), 10) }

// ParseASN accepts 64500, AS64500, as64500 and the asdot form 1.10.
func ParseASN(s string) (ASN, error) {
	digits := strings.TrimSpace(strings.TrimPrefix(strings.ToUpper(strings.TrimSpace(s)), "AS"))
	if high, low, dotted := strings.Cut(digits, "."); dotted {
		h, errHigh := strconv.ParseUint(high, 10, 16)
		l, errLow := strconv.ParseUint(low, 10, 16)
		if errHigh == nil && errLow == nil {
			return ASN(h<<16 | l), nil
		}
	} else if n, err := strconv.ParseUint(digits, 10, 32); err == nil {
		return ASN(n), nil
	}
	return 0, fmt.Errorf("%q is not an AS number; write it like 64500 or AS64500", s)
}

// Term is a Raft term: each leader of the coordinators has a higher one than all before it.
type Term uint64
