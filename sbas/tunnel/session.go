package tunnel

import (
	"crypto/ecdh"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"
)

// What both ends of a customer's tunnel agree on.
const (
	// HoldTime is the shortest that BGP allows, since it is how long a dead PoP goes unnoticed.
	HoldTime = 3 * time.Second
	// Keepalive shows a PoP that a customer without BGP is still there.
	Keepalive = time.Second
	// SBASOnly ends the large community AS:1:SBASOnly, with the federation's AS, which keeps a route off the Internet.
	SBASOnly = 1
)

// SessionPassword returns the TCP-MD5 password for BGP inside a tunnel. Each end
// derives it from its own private key and the other's public one, so it never travels.
func SessionPassword(private, peer wgtypes.Key) (string, error) {
	// Neither fails for 32 bytes.
	own, _ := ecdh.X25519().NewPrivateKey(private[:])
	other, _ := ecdh.X25519().NewPublicKey(peer[:])
	secret, err := own.ECDH(other)
	if err != nil {
		return "", fmt.Errorf("%s is not a usable WireGuard key", peer)
	}
	password, err := hkdf.Key(sha256.New, secret, nil, "outrider bgp password", 16)
	return hex.EncodeToString(password), err
}
