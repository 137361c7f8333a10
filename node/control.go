package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"

	"outrider/api"
)

const (
	socketFile = "node.sock"
	// The control socket's limits.
	maxControlConnections, maxControlCalls = 16, 8
	maxControlRequest, maxControlAnswer    = 16 << 10, 16 << 20
	controlIdle                            = 30 * time.Second
)

// socketIn names the socket by way of its open directory, since a socket's path may have only 107 bytes.
func socketIn(dir *os.File) string { return fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), socketFile) }

// lockStateDir keeps a second node from the files and the socket until dir is closed.
func lockStateDir(name string) (dir *os.File, err error) {
	if err = os.MkdirAll(name, 0o700); err == nil {
		dir, err = os.Open(name)
	}
	if err != nil {
		return nil, fmt.Errorf("state_dir: %w", err)
	}
	// A file system without locks is no reason not to run.
	if errors.Is(unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
		return nil, errors.Join(fmt.Errorf("state_dir: another node is running with %s", name), dir.Close())
	}
	return dir, nil
}

// serveControl keeps trying where the socket cannot be made, as on a full disk.
func (n *Node) serveControl(ctx context.Context) error {
	server := grpc.NewServer(
		grpc.MaxRecvMsgSize(maxControlRequest), grpc.MaxConcurrentStreams(maxControlCalls), grpc.ConnectionTimeout(5*time.Second),
		grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionIdle: controlIdle}), grpc.WaitForHandlers(true),
	)
	api.RegisterNodeServer(server, controls{n: n})
	defer server.Stop()
	defer context.AfterFunc(ctx, server.Stop)()
	for ctx.Err() == nil {
		if listener, err := listenIn(n.stateDir); n.wrote(socketFile, err) == nil {
			if err := server.Serve(netutil.LimitListener(ownersOnly{listener}, maxControlConnections)); ctx.Err() == nil {
				n.log.Error("the control socket has failed", "error", err)
			}
		}
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
		}
	}
	return nil
}

func listenIn(dir *os.File) (*net.UnixListener, error) {
	name := socketIn(dir)
	if err := os.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: name})
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(name, 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

// ownersOnly admits root and the node's own user, whatever the socket's mode.
type ownersOnly struct{ *net.UnixListener }

func (l ownersOnly) Accept() (net.Conn, error) {
	for {
		conn, err := l.AcceptUnix()
		if err != nil {
			return nil, err
		}
		allowed := false
		if raw, err := conn.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { // a failure leaves it refused
				caller, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
				allowed = err == nil && (caller.Uid == 0 || int(caller.Uid) == os.Geteuid())
			})
		}
		if allowed {
			return conn, nil
		}
		conn.Close()
	}
}

// Dial connects to the node that runs on this host with a state_dir.
func Dial(stateDir string) (*grpc.ClientConn, error) {
	dial := func(ctx context.Context, _ string) (net.Conn, error) {
		dir, err := os.Open(stateDir)
		if err != nil {
			return nil, err
		}
		defer dir.Close()
		return new(net.Dialer).DialContext(ctx, "unix", socketIn(dir))
	}
	// gRPC would connect later, and bury the cause.
	switch conn, err := dial(context.Background(), ""); {
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("only root and the node's own user may call the node in %s", stateDir)
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ECONNREFUSED):
		return nil, fmt.Errorf("no node is running on this host with state_dir %s", stateDir)
	case err != nil:
		return nil, err
	default:
		conn.Close()
	}
	return grpc.NewClient("passthrough:///node", grpc.WithContextDialer(dial), grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxControlAnswer)))
}
