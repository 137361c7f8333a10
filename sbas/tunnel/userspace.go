package tunnel

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync"

	"outrider/sbas/internal/kernel"
)

// wgctrl and wg(8) look here for the control sockets of userspace devices.
const socketDir = "/var/run/wireguard"

func openUserspace(name string, spoofs *spoofCounter, log *slog.Logger) (remove func() error, err error) {
	listener, err := listenControl(name)
	if err != nil {
		return nil, fmt.Errorf("control socket of device %s: %w", name, kernel.Explain(err))
	}
	device, err := spoofs.start(name, log)
	if err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	ctx, hangUp := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	serving.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			serving.Go(func() {
				defer context.AfterFunc(ctx, func() { _ = client.Close() })()
				device.IpcHandle(client)
			})
		}
	})
	remove = func() error {
		err := listener.Close()
		hangUp()
		serving.Wait()
		device.Close()
		return err
	}
	// Only a device that is up binds its port when it is set, and so reports one in use.
	if _, err = (kernel.Device{Name: name, MTU: MTU}).Ensure(); err == nil {
		err = device.Up()
	}
	if err != nil {
		return nil, errors.Join(err, remove())
	}
	return remove, nil
}

func listenControl(name string) (net.Listener, error) {
	if err := os.MkdirAll(socketDir, 0o755); err != nil {
		return nil, err
	}
	path := filepath.Join(socketDir, name+".sock")
	if live, err := net.Dial("unix", path); err == nil {
		_ = live.Close()
		return nil, fmt.Errorf("%s is in use, perhaps from another network namespace: give each its own mount of %s", path, socketDir)
	}
	if err := os.Remove(path); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	listener, err := net.Listen("unix", path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}
