package identity

import (
	"crypto/ed25519"
	"errors"
	"os"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"
)

// WriteWithoutBulletin makes a federation as releases before the bulletin did.
func WriteWithoutBulletin(dir string, gossipKey []byte, members ...Member) error {
	if err := Init(dir, Roster{}); err != nil {
		return err
	}
	ca, err := LoadAuthority(dir)
	if err != nil {
		return err
	}
	errs, dirs := []error{os.Remove(BulletinFile(dir))}, []string{dir}
	for i, m := range members {
		public, key, _ := ed25519.GenerateKey(nil)
		wireGuard, _ := wgtypes.GeneratePrivateKey()
		template, home := memberTemplate(m.Subject, 0), MemberDir(dir, m.Name)
		template.Subject.SerialNumber = ""
		cert, err := issue(template, ca.cert, public, ca.key)
		if err != nil {
			return err
		}
		m.Index, m.PublicKey, dirs = i+1, wireGuard.PublicKey(), append(dirs, home)
		errs = append(errs, ca.Roster.enter(m, i), os.MkdirAll(home, 0o700), writeCredentials(home, ca.cert, keyPair{cert, key}, wireGuard))
	}
	for _, dir := range dirs {
		errs = append(errs, writeFiles(dir, map[string][]byte{rosterFile: ca.Roster.marshal(), gossipKeyFile: gossipKey}))
	}
	return errors.Join(errs...)
}
