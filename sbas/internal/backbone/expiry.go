package backbone

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/scionproto/scion/pkg/addr"
	"github.com/scionproto/scion/pkg/daemon"
	controlplane "github.com/scionproto/scion/pkg/proto/control_plane"
	"github.com/scionproto/scion/pkg/scrypto/cppki"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/protobuf/types/known/timestamppb"
)

const (
	day         = 24 * time.Hour
	warnBefore  = 30 * day
	trustPeriod = 10 * time.Minute
	// Public SCION networks issue certificates for a few days and renew them by machine.
	shortLived = 7 * day
)

// trust holds how long our AS can take part in its network.
type trust struct{ certificate, trc cppki.Validity }

func (t trust) warning(ia addr.IA, now time.Time) string {
	what, validity := fmt.Sprintf("the trust root (TRC) of SCION ISD %d", ia.ISD()), t.trc
	if !isDue(t.trc, now) || isDue(t.certificate, now) && !t.certificate.NotAfter.After(t.trc.NotAfter) {
		what, validity = fmt.Sprintf("the certificate of SCION AS %s", ia), t.certificate
	}
	if !isDue(validity, now) {
		return ""
	}
	verb := "expires"
	if now.After(validity.NotAfter) {
		verb = "expired"
	}
	return fmt.Sprintf("%s %s on %s, and the backbone stops with it: have it renewed, or make a new private network with `outrider federation scion`",
		what, verb, validity.NotAfter.UTC().Format("2006-01-02 15:04 MST"))
}

func isDue(v cppki.Validity, now time.Time) bool {
	notice := warnBefore
	if life := v.NotAfter.Sub(v.NotBefore); life <= shortLived {
		notice = life / 4
	}
	return !v.NotAfter.IsZero() && v.NotAfter.Sub(now) <= notice
}

// watchTrust keeps the warning about expiry current until ctx ends. It remembers
// the last dates that it read, since the control service hides what has expired.
func (b *scionBackbone) watchTrust(ctx context.Context) {
	var known trust
	started := time.Now()
	for wait := time.Duration(0); pause(ctx, wait); {
		err := b.readTrust(ctx, &known)
		text := known.warning(b.local.IA, time.Now())
		wait = trustPeriod
		if err != nil {
			wait = min(max(time.Since(started)/4, time.Second), time.Minute)
			if text == "" && known.certificate.NotAfter.IsZero() && time.Since(started) > patience {
				text = fmt.Sprintf("cannot tell when the certificate of SCION AS %s expires: %v", b.local.IA, err)
			}
		}
		if ctx.Err() == nil && b.expiry.set(text) {
			b.log.Warn(text)
		}
	}
}

// readTrust asks the control service that the daemon names.
func (b *scionBackbone) readTrust(ctx context.Context, into *trust) error {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	connector, err := daemon.Service{Address: b.daemon}.Connect(ctx)
	if err != nil {
		return err
	}
	defer connector.Close()
	services, err := connector.SVCInfo(ctx, []addr.SVC{addr.SvcCS})
	if err != nil {
		return err
	}
	err = errors.New("the daemon names no control service")
	for _, address := range services[addr.SvcCS] {
		if err = into.read(ctx, address, b.local.IA); err == nil {
			break
		}
	}
	return err
}

func (t *trust) read(ctx context.Context, controlService string, ia addr.IA) error {
	conn, err := grpc.NewClient("passthrough:///"+controlService, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
	if err != nil {
		return err
	}
	defer conn.Close()
	client := controlplane.NewTrustMaterialServiceClient(conn)
	latest, err := client.TRC(ctx, &controlplane.TRCRequest{Isd: uint32(ia.ISD())})
	if err != nil {
		return err
	}
	signed, err := cppki.DecodeSignedTRC(latest.GetTrc())
	if err != nil {
		return err
	}
	t.trc = signed.TRC.Validity
	now := timestamppb.Now()
	valid, err := client.Chains(ctx, &controlplane.ChainsRequest{IsdAs: uint64(ia), AtLeastValidSince: now, AtLeastValidUntil: now})
	if err != nil {
		return err
	}
	if len(valid.GetChains()) == 0 {
		return errors.New("its control service holds none that is valid now")
	}
	var longest cppki.Validity
	for _, chain := range valid.GetChains() {
		// A CA's certificate always outlasts those that it issued.
		certificate, err := x509.ParseCertificate(chain.GetAsCert())
		if err != nil {
			return err
		}
		if certificate.NotAfter.After(longest.NotAfter) {
			longest = cppki.Validity{NotBefore: certificate.NotBefore, NotAfter: certificate.NotAfter}
		}
	}
	t.certificate = longest
	return nil
}
