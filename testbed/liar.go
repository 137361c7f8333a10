package testbed

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/protobuf/encoding/protodelim"

	"outrider/api"
	"outrider/internal/identity"
	"outrider/internal/message"
)

const (
	// The liar's connections have this class of service, by which its host tells them from its own node's.
	liarsTOS = 0x20
	// knockPort gets the liar's datagrams through the backbone.
	knockPort = 9
)

// liar speaks from a PoP's host with that PoP's keys. The PoP's node is kept out of the overlay, but keeps its backbone up.
type liar struct {
	id     *identity.Identity
	host   *host
	others []identity.Member

	mu     sync.Mutex // for sending on stream
	stream api.Coordinator_AttendClient
	// overheard is the first alarm of another PoP that the coordinator passed on.
	overheard atomic.Pointer[api.Signed]
	// dismissed is why its stream ended.
	dismissed atomic.Pointer[error]
}

func (r *liar) dial(ctx context.Context, network string, dialer net.Dialer, to string) (conn net.Conn, err error) {
	dialer.Control = markAsLiars
	err = r.host.ns.Do(func() (err error) {
		conn, err = dialer.DialContext(ctx, network, to)
		return err
	})
	return conn, err
}

// turnLiar takes over a PoP's place at the coordinator, with an enrolment that claims every customer's prefixes.
func turnLiar(pop string) step {
	return func(ctx context.Context, l *lab) error {
		id, err := l.member(pop)
		if err != nil {
			return err
		}
		r := &liar{id: id, host: l.hosts[pop]}
		for _, m := range id.Roster.Members {
			if m.Name != id.Name {
				r.others = append(r.others, m)
			}
		}
		l.liar = r
		l.timeline.notef(kindAction, "PoP %s turns liar, and claims all customers' prefixes in its enrolment", pop)
		// Its node, which is honest, would take the place back and disown the lies.
		gag := fmt.Sprintf("ip dscp %d accept\n%[2]s th dport %[3]s drop\n%[2]s th sport %[3]s drop", liarsTOS>>2, tcpOrUDP, overlayPorts)
		if err := l.filter(ctx, r.host, "gag", "output", gag); err != nil {
			return err
		}
		conn, err := grpc.NewClient("passthrough:///"+id.Roster.Coordinators()[0].APIAddr().String(), grpc.WithTransportCredentials(credentials.NewTLS(id.TLS())),
			grpc.WithContextDialer(func(ctx context.Context, to string) (net.Conn, error) {
				return r.dial(ctx, "tcp", net.Dialer{}, to)
			}))
		if err != nil {
			return err
		}
		l.cleanups = append(l.cleanups, conn.Close)
		if r.stream, err = api.NewCoordinatorClient(conn).Attend(ctx); err != nil {
			return fmt.Errorf("the liar's call: %w", err)
		}
		l.background.Go(r.listen)
		l.background.Go(func() { r.knock(ctx) })
		hello := &api.Hello{Enrolment: r.claim(l.topology.customers).Signed(id).Seal.Proto()}
		return r.tell(&api.AttendRequest{Message: &api.AttendRequest_Hello{Hello: hello}},
			&api.AttendRequest{Message: &api.AttendRequest_CaughtUp{CaughtUp: &api.CaughtUp{}}})
	}
}

func markAsLiars(_, _ string, socket syscall.RawConn) (err error) {
	failure := socket.Control(func(fd uintptr) { err = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_IP, syscall.IP_TOS, liarsTOS) })
	return errors.Join(failure, err)
}

func (r *liar) tell(requests ...*api.AttendRequest) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, request := range requests {
		if err := r.stream.Send(request); err != nil {
			return fmt.Errorf("the liar's stream: %w", err)
		}
	}
	return nil
}

func (r *liar) tellAlarms(alarms []*api.Signed) error {
	return r.tell(message.Map(alarms, func(alarm *api.Signed) *api.AttendRequest {
		return &api.AttendRequest{Message: &api.AttendRequest_Alarm{Alarm: alarm}}
	})...)
}

// listen keeps another PoP's alarm, and backs the liar's own with measurements.
func (r *liar) listen() {
	for {
		assignment, err := r.stream.Recv()
		if err != nil {
			r.dismissed.Store(&err)
			return
		}
		report := &api.Report{Health: &api.Health{}}
		for _, watch := range assignment.GetWatches() {
			opened, _ := message.OpenAlarm(r.id, watch.GetAlarm())
			if alarm, ok := opened.(message.Alarm); ok && alarm.PoP == r.id.Name {
				report.Measurements = append(report.Measurements, falseMeasurement(watch))
			} else if ok && alarm.Raised {
				r.overheard.CompareAndSwap(nil, watch.GetAlarm())
			}
		}
		// During the flood the stream is never free.
		if r.mu.TryLock() {
			_ = r.stream.Send(&api.AttendRequest{Message: &api.AttendRequest_Report{Report: report}}) // Recv has the cause
			r.mu.Unlock()
		}
	}
}

// knock keeps sending datagrams through the backbone. Whether they arrive is for the others' kernels to say.
func (r *liar) knock(ctx context.Context) {
	own, _ := r.id.Roster.InternalAddrs(r.id.Member)
	for pause(ctx, shortestSpan/10) == nil {
		for _, m := range r.others {
			to, _ := r.id.Roster.InternalAddrs(m)
			if conn, err := r.dial(ctx, "udp", net.Dialer{LocalAddr: &net.UDPAddr{IP: own.AsSlice()}}, netip.AddrPortFrom(to, knockPort).String()); err == nil {
				_, _ = conn.Write([]byte("knock"))
				_ = conn.Close()
			}
		}
	}
}

func knocksAt(pop string) tally {
	return tally{what: "datagrams of the liar from the backbone", at: pop, from: federationInternal, to: federationInternal, only: fmt.Sprint("udp dport ", knockPort)}
}

// gossip sends a member alarms on a stream of frames.
func (r *liar) gossip(ctx context.Context, to identity.Member, alarms []*api.Signed) error {
	ctx, cancel := context.WithTimeout(ctx, longestSpan)
	defer cancel()
	raw, err := r.dial(ctx, "tcp", net.Dialer{}, to.GossipAddr().String())
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = raw.Close() })
	settings := r.id.TLS()
	settings.InsecureSkipVerify = true // a PoP's certificate has no host name; VerifyConnection still checks it
	frames := bytes.NewBufferString("F")
	for _, alarm := range alarms {
		if _, err := protodelim.MarshalTo(frames, &api.Gossip{Content: &api.Gossip_Alarm{Alarm: alarm}}); err != nil {
			return err
		}
	}
	conn := tls.Client(raw, settings)
	if _, err := frames.WriteTo(conn); err != nil {
		return err
	}
	if err := conn.CloseWrite(); err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, conn)
	return err
}

// revokeLiar does what the CA's holder would: `federation revoke`, and `publish` on an honest member.
func revokeLiar() step {
	return func(ctx context.Context, l *lab) error {
		if why := l.liar.dismissed.Load(); why != nil {
			return &unmetError{want: "the liar is heard until it is revoked", saw: fmt.Sprint("its stream ended: ", *why)}
		}
		l.timeline.notef(kindAction, "PoP %s is revoked, and the bulletin is published", l.liar.id.Name)
		if _, err := l.outrider(ctx, l.desk.host, "federation", "revoke", l.federationDir(), string(l.liar.id.Name)); err != nil {
			return err
		}
		_, err := l.command(ctx, l.desk, "federation", "publish", identity.BulletinFile(l.federationDir()), "--reason", "it lies")
		return err
	}
}

// shutOut requires that the liar's stream has ended, and that no member takes a new connection from it.
func shutOut() step {
	return func(ctx context.Context, l *lab) error {
		r := l.liar
		if err := waitFor(ctx, "the coordinator to end the liar's stream", func() error {
			if r.dismissed.Load() == nil {
				return errors.New("it is still open")
			}
			return nil
		}); err != nil {
			return err
		}
		// TLS 1.3 lets a client finish first, and then sends it an alert.
		refused := func(err error) bool { return err != nil && strings.Contains(err.Error(), "bad certificate") }
		for _, m := range r.others {
			for _, door := range []netip.AddrPort{m.GossipAddr(), m.APIAddr()} {
				if door == m.APIAddr() && !m.Coordinator {
					continue
				}
				if err := r.handshake(ctx, door); !refused(err) {
					return &unmetError{want: "the liar's certificate is refused", saw: fmt.Sprintf("%s answers at %s with: %v", m.Name, door, err)}
				}
			}
		}
		l.timeline.notef(kindCheck, "the coordinator ended the liar's stream, and the API and every gossip port refuse its certificate")
		return nil
	}
}

// handshake returns what a member answers to the liar's certificate.
func (r *liar) handshake(ctx context.Context, door netip.AddrPort) error {
	raw, err := r.dial(ctx, "tcp", net.Dialer{Timeout: patience}, door.String())
	if err != nil {
		return err
	}
	defer raw.Close()
	settings := r.id.TLS()
	settings.InsecureSkipVerify, settings.NextProtos = true, []string{"h2"}
	if err := raw.SetDeadline(time.Now().Add(longestSpan)); err != nil {
		return err
	}
	_, err = tls.Client(raw, settings).Read(make([]byte, 1))
	return err
}
