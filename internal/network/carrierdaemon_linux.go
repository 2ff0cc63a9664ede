package network

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"qrouter/internal/daemon"
	"qrouter/internal/daemon/control"
	"qrouter/packet"
	"qrouter/router"
)

// A host without a link still takes the key carrier, with all that `set` and steps can do. It gets a daemon for
// that whose router never sees a packet.

func (node *Node) startCarrierDaemon() (*daemon.Daemon, error) {
	n := node.network
	spec, err := node.CarrierConfig()
	if err != nil {
		return nil, err
	}
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	n.atClose(func() error { return unix.Close(fd) })
	d, err := node.openDaemon(spec, idleDevice(fd))
	if err == nil {
		err = d.Start(n.ctx, &control.Servers{})
	}
	if err != nil {
		return nil, err
	}
	n.group.Go(d.Wait)
	if !node.HasCarrierKeys() { // otherwise Start does it
		err = d.StartClock(n.ctx, time.Now())
	}
	return d, err
}

// idleDevice is a descriptor that never becomes readable. It is its own attach.Attachment.
type idleDevice int

func (idleDevice) Read([]byte) (int, packet.Offload, error)      { return 0, packet.Offload{}, nil }
func (idleDevice) Write(*packet.Packet) error                    { return errors.ErrUnsupported }
func (d idleDevice) Fd() int                                     { return int(d) }
func (d idleDevice) Side(int) (router.Device, string)            { return d, HostDevice }
func (idleDevice) Sync(cfg router.Config) (router.Config, error) { return cfg, nil }
func (idleDevice) Close(bool) error                              { return nil }
