package links

import (
	"slices"

	"outrider/internal/ids"
)

// record is what is known of one directed link.
//
// An AS is left of the link in every path of the window if the last path
// without it has left the window. So the intersection stays exact as the window
// slides, with no paths kept: only, for each AS, the day that it was last
// missed. For all but the ASes of the latest path that day is seen, so only they are listed.
type record struct {
	seen, verified day
	use
	left []companion
}

// companion is an AS that has been left of a link in every path since the day after missed.
type companion struct {
	as     ids.ASN
	missed day
}

func (r record) missed(as ids.ASN) day {
	for _, c := range r.left {
		if c.as == as {
			return c.missed
		}
	}
	return r.seen
}

// holds says that a path would add nothing, as with most. It costs far less than merge.
func (r *record) holds(seen, verified day, u use, left []ids.ASN) bool {
	for _, c := range r.left {
		if !slices.Contains(left, c.as) {
			return false
		}
	}
	return r.seen == seen && r.verified >= verified && r.prefixes.union(u.prefixes) == r.prefixes && r.peers.union(u.peers) == r.peers
}

// merge returns the record of both records' paths together, with its companions appended to buffer.
func (r record) merge(other record, buffer []companion) record {
	newer, older := r, other
	if other.seen > r.seen {
		newer, older = other, r
	}
	for _, c := range newer.left {
		if missed := max(c.missed, older.missed(c.as)); missed < newer.seen {
			buffer = append(buffer, companion{c.as, missed})
		}
	}
	return record{newer.seen, max(r.verified, other.verified), use{r.prefixes.union(other.prefixes), r.peers.union(other.peers)}, buffer}
}
