package client

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"outrider/internal/parse"
	"outrider/internal/textfile"
)

// DefaultDir holds a customer's keys.
const DefaultDir = "/etc/outrider/client"

const (
	wireGuardKeyFile = "wireguard.key"
	ownerKeyFile     = "owner.key"
)

// Keys are a customer's secrets.
type Keys struct {
	// Owner signs requests.
	Owner     ed25519.PrivateKey
	WireGuard wgtypes.Key
}

// EnsureKeys reads the keys in dir, and first makes those that are missing.
func EnsureKeys(dir string) (Keys, error) {
	wireGuard, err := wgtypes.GeneratePrivateKey()
	if err != nil {
		return Keys{}, err
	}
	_, owner, err := ed25519.GenerateKey(nil)
	if err != nil {
		return Keys{}, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(owner)
	if err != nil {
		return Keys{}, err
	}
	if err = os.MkdirAll(dir, 0o700); err == nil {
		err = createOnce(filepath.Join(dir, wireGuardKeyFile), []byte(wireGuard.String()+"\n"))
	}
	if err == nil {
		err = createOnce(filepath.Join(dir, ownerKeyFile), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}))
	}
	if err != nil {
		return Keys{}, fmt.Errorf("making the keys (--dir names another directory): %w", err)
	}
	var keys Keys
	if keys.WireGuard, err = readWireGuardKey(dir); err == nil {
		keys.Owner, err = readOwnerKey(dir)
	}
	return keys, err
}

// createOnce makes a whole file of mode 0600, and leaves one that exists alone.
func createOnce(name string, content []byte) error {
	if _, err := os.Lstat(name); err == nil {
		return nil
	}
	temp := fmt.Sprintf("%s.%d.new", name, os.Getpid())
	if err := textfile.Write(temp, content, 0o600); err != nil {
		return err
	}
	defer os.Remove(temp)
	if err := os.Link(temp, name); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

func readWireGuardKey(dir string) (wgtypes.Key, error) {
	name := filepath.Join(dir, wireGuardKeyFile)
	text, err := textfile.Read(name)
	if err != nil {
		return wgtypes.Key{}, err
	}
	key, err := parse.WireGuardKey(strings.TrimSpace(string(text)))
	if err != nil {
		return wgtypes.Key{}, fmt.Errorf("%s: %w", name, err)
	}
	return key, nil
}

func readOwnerKey(dir string) (ed25519.PrivateKey, error) {
	name := filepath.Join(dir, ownerKeyFile)
	text, err := textfile.Read(name)
	if err != nil {
		return nil, err
	}
	if block, _ := pem.Decode(text); block != nil {
		key, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		if owner, ok := key.(ed25519.PrivateKey); ok {
			return owner, nil
		}
	}
	return nil, fmt.Errorf("%s is not an Ed25519 private key in PEM form; restore it from a backup", name)
}

// privateKey reads the WireGuard key that the profile was made for.
func (p Profile) privateKey(dir string) (wgtypes.Key, error) {
	const fix = "give --dir the directory that `outrider client request` used"
	key, err := readWireGuardKey(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return wgtypes.Key{}, fmt.Errorf("%s holds no %s; %s", dir, wireGuardKeyFile, fix)
	case err == nil && key.PublicKey() != p.PublicKey:
		return wgtypes.Key{}, fmt.Errorf("the profile of %s was made for another key than the one in %s; %s", p.Name, dir, fix)
	}
	return key, err
}
