package node

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"time"

	"outrider/internal/config"
	"outrider/internal/message"
	"outrider/internal/textfile"
	"outrider/node/rtt"
	"outrider/node/rtt/ebpf"
	"outrider/p4"
)

// engine is a live RTT engine.
type engine interface {
	rtt.Engine
	rtt.Restrictor
	io.Closer
	SetHome([]netip.Prefix) error
}

func (n *Node) openEngine() (engine, error) {
	if sw := n.Config.Detector.P4; n.Config.Detector.Engine == config.EngineP4 {
		opened, err := p4.Open(n.Detector, p4.Config{Address: sw.Address, DeviceID: sw.DeviceID, TLS: n.switchTLS, Logger: n.log})
		if err != nil {
			return nil, err
		}
		return opened, nil
	}
	opened, err := ebpf.Open(n.Detector)
	if err != nil {
		return nil, err
	}
	for _, name := range n.Config.Detector.Interfaces {
		if err := opened.Attach(name); err != nil {
			return nil, errors.Join(err, opened.Close())
		}
	}
	return opened, nil
}

// tapBackbone lets the eBPF engine follow traffic that a cure moves. A switch sees that traffic only encrypted.
func (n *Node) tapBackbone(ctx context.Context) error {
	kernel, ok := n.engine.(*ebpf.Engine)
	if !ok {
		return nil
	}
	select {
	case <-n.routing.Ready():
	case <-ctx.Done():
		return nil
	}
	for _, name := range n.routing.BackboneDevices() {
		if err := kernel.AttachBackbone(name); err != nil && ctx.Err() == nil {
			return err
		}
	}
	return nil
}

func (n *Node) activeHosts() []netip.Addr {
	n.mu.Lock()
	defer n.mu.Unlock()
	return message.Map(n.sentry.Hosts(time.Now()), netip.AddrPort.Addr)
}

// engineTrouble says why nothing is being measured, if so.
func (n *Node) engineTrouble() []string {
	if sw, ok := n.engine.(*p4.Engine); ok {
		if err := sw.Trouble(); err != nil {
			return []string{fmt.Sprintf("the P4 switch is not measuring: %v", err)}
		}
	}
	return nil
}

// loadSwitchTLS returns nil for a plain connection.
func loadSwitchTLS(sw config.P4) (*tls.Config, error) {
	if sw.CA == "" {
		return nil, nil
	}
	ca, err := textfile.Read(sw.CA)
	if err != nil {
		return nil, err
	}
	settings := &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: x509.NewCertPool()}
	if !settings.RootCAs.AppendCertsFromPEM(ca) {
		return nil, fmt.Errorf("%s holds no PEM certificate", sw.CA)
	}
	if sw.Cert == "" {
		return settings, nil
	}
	cert, certErr := textfile.Read(sw.Cert)
	key, keyErr := textfile.Read(sw.Key)
	if err := errors.Join(certErr, keyErr); err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair(cert, key)
	settings.Certificates = []tls.Certificate{pair}
	return settings, err
}
