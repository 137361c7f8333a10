package traffic

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"io"
	"maps"
	"net"
	"net/netip"
	"sync"
	"time"

	"outrider/internal/netns"
)

const (
	visitPause = 40 * time.Millisecond
	// visitLimit ends a connection that a change of route has cut off.
	visitLimit = 2 * time.Second
	maxName    = 64
)

// Greeter is a port that tells each caller its name, and hangs up.
type Greeter struct {
	listener net.Listener
	name     string
}

// Listen opens a greeter. A secure one speaks TLS, with a key that no other has.
func Listen(ctx context.Context, in *netns.Namespace, at netip.AddrPort, name string, secure bool) (*Greeter, error) {
	g := &Greeter{name: name}
	var certificate tls.Certificate
	var err error
	if secure {
		if certificate, err = selfSigned(); err != nil {
			return nil, err
		}
	}
	if err := in.Do(func() (err error) {
		var config net.ListenConfig
		config.SetMultipathTCP(false)
		g.listener, err = config.Listen(ctx, "tcp", at.String())
		return err
	}); err != nil {
		return nil, err
	}
	if secure {
		g.listener = tls.NewListener(g.listener, &tls.Config{Certificates: []tls.Certificate{certificate}})
	}
	return g, nil
}

func selfSigned() (tls.Certificate, error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return tls.Certificate{}, err
	}
	template := &x509.Certificate{DNSNames: []string{"www.example.net"}, NotBefore: time.Now(), NotAfter: time.Now().Add(time.Hour)}
	signed, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	return tls.Certificate{Certificate: [][]byte{signed}, PrivateKey: private}, err
}

// Run serves until ctx ends, and closes the port.
func (g *Greeter) Run(ctx context.Context) error {
	var callers sync.WaitGroup
	defer callers.Wait()
	defer context.AfterFunc(ctx, func() { _ = g.listener.Close() })()
	for {
		conn, err := g.listener.Accept()
		if ctx.Err() != nil && err != nil {
			return nil
		} else if err != nil {
			_ = g.listener.Close()
			return err
		}
		callers.Go(func() {
			defer conn.Close()
			if conn.SetDeadline(time.Now().Add(visitLimit)) == nil {
				_, _ = io.WriteString(conn, g.name) // a probe does not stay to listen
			}
		})
	}
}

// Visitor calls a greeter again and again, each time on a new connection, and notes who answers.
type Visitor struct {
	Path Path

	mu      sync.Mutex
	answers map[string]int
}

// Run calls until ctx ends.
func (v *Visitor) Run(ctx context.Context) error {
	for {
		if name := v.visit(ctx); name != "" {
			v.mu.Lock()
			if v.answers == nil {
				v.answers = map[string]int{}
			}
			v.answers[name]++
			v.mu.Unlock()
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(visitPause):
		}
	}
}

// visit returns "" if nobody answered.
func (v *Visitor) visit(ctx context.Context) string {
	dialer := net.Dialer{Deadline: time.Now().Add(visitLimit)}
	var conn *net.TCPConn
	if v.Path.From.Do(func() (err error) {
		conn, err = dialer.DialTCP(ctx, "tcp", netip.AddrPortFrom(v.Path.Client, 0), v.Path.Server)
		return err
	}) != nil {
		return ""
	}
	defer abort(conn)
	if conn.SetDeadline(dialer.Deadline) != nil {
		return ""
	}
	name, _ := io.ReadAll(io.LimitReader(conn, maxName)) // it comes in one segment, or not at all
	return string(name)
}

// Answers counts the visits so far by who answered them.
func (v *Visitor) Answers() map[string]int {
	v.mu.Lock()
	defer v.mu.Unlock()
	return maps.Clone(v.answers)
}
