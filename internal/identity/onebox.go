package identity

import (
	"errors"
	"io/fs"
	"net/netip"
	"path/filepath"
)

// oneBox is the only member of the federation that a node without an identity makes for itself.
var oneBox = Member{
	Subject: Subject{Name: "local", Operator: "local", PoP: true, Coordinator: true},
	Address: netip.AddrFrom4([4]byte{127, 0, 0, 1}), APIPort: DefaultAPIPort, RaftPort: DefaultRaftPort,
}

// OneBoxDir is where a node without an identity keeps the one that it makes.
func OneBoxDir(stateDir string) string {
	return MemberDir(filepath.Join(stateDir, "federation"), oneBox.Name)
}

// EnsureOneBox makes OneBoxDir unless it exists.
func EnsureOneBox(stateDir string) error {
	dir := filepath.Join(stateDir, "federation")
	roster, err := ReadRoster(filepath.Join(dir, rosterFile))
	if errors.Is(err, fs.ErrNotExist) {
		err = Init(dir, Roster{})
	}
	if err != nil || len(roster.Members) > 0 {
		return err
	}
	return Add(dir, oneBox)
}

// OneBoxOutline is what EnsureOneBox would make, without its keys.
func OneBoxOutline() *Identity {
	return &Identity{Member: oneBox, Roster: Roster{Members: []Member{oneBox}}}
}
