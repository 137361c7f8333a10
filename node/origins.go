package node

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/oschwald/maxminddb-golang/v2"

	"outrider/internal/geo"
	"outrider/internal/ids"
	"outrider/internal/textfile"
)

// loadOrigins reads the whole file, so that an update cannot change it under us. No name gives nil.
func loadOrigins(name string) (*maxminddb.Reader, error) {
	if name == "" {
		return nil, nil
	}
	content, err := textfile.ReadRaw(name, geo.MaxDatabaseSize)
	if err != nil {
		return nil, err
	}
	reader, err := maxminddb.OpenBytes(content)
	switch {
	case bytes.HasPrefix(content, []byte("\x1f\x8b")):
		err = errors.New("is compressed; unpack it and name the .mmdb file")
	case err != nil:
		err = fmt.Errorf("not an MMDB file, or an incomplete one: %w", err)
	default:
		kind := strings.ToUpper(reader.Metadata.DatabaseType)
		if strings.Contains(kind, "ASN") || strings.Contains(kind, "ISP") {
			return reader, nil
		}
		err = fmt.Errorf("is a %q database; use one of AS numbers, such as GeoLite2-ASN", reader.Metadata.DatabaseType)
	}
	return nil, fmt.Errorf("%s: %w", name, err)
}

// originOf maps an address to its AS: by the upstreams' routes, or else by the database. Zero is unknown.
func (n *Node) originOf(addr netip.Addr) (as ids.ASN) {
	if !addr.IsValid() {
		return 0
	}
	if n.routing != nil {
		as = n.routing.Origin(addr)
	}
	if database := n.origins.Load(); as == 0 && database != nil {
		var number uint32
		if database.Lookup(addr).DecodePath(&number, "autonomous_system_number") == nil {
			as = ids.ASN(number)
		}
	}
	return as
}
