package main

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"outrider/internal/identity"
	"outrider/internal/identity/identitytest"
	"outrider/internal/testenv"
)

func TestAMemberJoinsRenewsAndIsRevoked(t *testing.T) {
	dir, home, answer := identitytest.Dir(t, "ams"), filepath.Join(t.TempDir(), "sfo"), filepath.Join(t.TempDir(), "answer.pem")
	federation := func(args ...string) outcome { return outrider(t, append([]string{"federation"}, args...)...) }
	sign := func(home string, flags ...string) outcome {
		return federation(append([]string{"sign", dir, identity.RequestFile(home), "--output", answer}, flags...)...)
	}
	listed := func() (all []string) {
		for _, r := range rows[certificateRow](t, federation("list", dir, "--json"))[1:] {
			all = append(all, fmt.Sprintf("%s %d %s %s %v %v", r.Member, r.Certificate, r.State, r.Operator, r.Roles, r.Prefixes))
		}
		return all
	}

	federation("request", home, "sfo", "--address", "198.18.0.2", "--operator", "ams", "--coordinator", "--raft-port", "9000",
		"--prefix", "198.18.1.0/24", "198.18.2.0/24").want(t, 0, "request.pem", "SHA-256")
	sign(home).want(t, exitFailed, "operator ams", "pop and coordinator", "198.18.1.0/24,198.18.2.0/24", "--as-asked")
	sign(home, "--as-asked", "--dry-run").want(t, 0, "Would sign", "pop,coordinator", "9000 (Raft)")
	sign(home, "--as-asked", "--output", filepath.Join(dir, "ca-key.pem")).want(t, exitUsage, "would overwrite")
	testenv.Equal(t, listed(), nil)
	sign(home, "--operator", "beta", "--roles", "pop", "--prefix", "198.18.1.0/24").want(t, 0, "Signed", "federation publish")
	federation("join", home, answer, "--fingerprint", identity.Fingerprint{1}.String()).want(t, exitFailed, "comes from the federation")
	federation("join", t.TempDir(), answer).want(t, exitFailed, "federation request")
	federation("join", home, answer).want(t, 0, "sfo is pop of operator beta")
	if _, err := os.Stat(identity.MemberDir(dir, "sfo")); err == nil {
		t.Error("the CA has a directory of the member's")
	}

	impostor := t.TempDir()
	federation("request", impostor, "sfo", "--address", "198.18.0.9", "--operator", "beta").want(t, 0)
	sign(impostor, "--as-asked").want(t, exitFailed, "--replace")

	// The renewal does not know of this grant, and must not undo it.
	federation("grant", dir, "sfo", "198.18.3.0/24").want(t, 0, "federation publish")
	federation("request", home, "other").want(t, exitFailed, "sfo's directory")
	federation("request", home, "sfo").want(t, 0, "198.18.0.2", "9000 (Raft)")
	sign(home).want(t, 0, "stay valid")
	federation("join", home, answer).want(t, 0, "SIGHUP")
	federation("revoke", dir, "sfo", "--certificate", "4").want(t, exitFailed, "no certificate 4")
	federation("revoke", dir, "sfo", "--certificate", "3").want(t, 0, "certificate 3")
	testenv.Equal(t, listed(), []string{"sfo 3 revoked beta [pop] [198.18.1.0/24 198.18.3.0/24]", "sfo 5 valid beta [pop] [198.18.1.0/24 198.18.3.0/24]"})

	federation("revoke", dir).want(t, exitUsage, "name either")
	federation("revoke", dir, "sfo").want(t, 0, "Removed sfo")
	federation("revoke", dir, "sfo").want(t, exitFailed, "no member named sfo")
	federation("rotate-gossip", dir).want(t, 0, "federation publish")
	testenv.Equal(t, listed(), []string{"sfo 3 revoked  [] []", "sfo 5 revoked  [] []"})
	federation("list", dir).want(t, 0, "bulletin 8", "pop,coordinator")
	federation("revoke", dir, "ams").want(t, 0, "ams is a coordinator")
}

func TestARevokedOwnerGetsNoNewDeed(t *testing.T) {
	dir, request := identitytest.Dir(t, "ams"), filepath.Join(t.TempDir(), "acme.request")
	outrider(t, "client", "request", filepath.Join(dir, "federation.yaml"), "--dir", t.TempDir(), "--name", "acme", "--pops", "ams",
		"--as", "65010", "--prefix", "198.18.1.0/24", "--output", request).want(t, 0)
	outrider(t, "federation", "vouch", dir, request).want(t, 0)
	outrider(t, "federation", "revoke", identitytest.Dir(t, "ams"), "--customer", request).want(t, exitFailed, "another federation")
	outrider(t, "federation", "revoke", dir, "--customer", request).want(t, 0, "acme's owner key")
	outrider(t, "federation", "list", dir).want(t, 0, "Revoked owner key")
	outrider(t, "federation", "vouch", dir, request).want(t, exitFailed, "is revoked")
}
