// Package tun creates TUN and TAP devices and moves packets through them. It may import
// attach, config, linux and the core.
package tun

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	wireguard "golang.zx2c4.com/wireguard/tun"

	"qrouter/internal/config"
	"qrouter/internal/linux/namespace"
)

const clonePath = "/dev/net/tun"

// KernelQueueLen is how many packets the kernel queues while the router is not scheduled: about 50
// ms at 1 Gbit/s, where the default gives 6 ms.
const KernelQueueLen = 4096

// Open creates a device and configures it. The device, its addresses and its routes all disappear
// with its descriptor, so a failure or a crash leaves nothing behind.
func Open(cfg config.Device) (*Device, error) {
	var ns *namespace.Net
	if cfg.Namespace != "" {
		var err error
		if ns, err = namespace.Open(cfg.Namespace); err != nil {
			return nil, fmt.Errorf("device %s: %w", cfg.Name, err)
		}
		defer ns.Close()
	}
	device := Adopt(cfg, -1)
	err := ns.Do(func() (err error) {
		if device.fd, err = create(cfg); err != nil {
			return err
		}
		link, err := netlink.LinkByName(cfg.Name)
		if err == nil {
			device.index = link.Attrs().Index
			err = configure(link, cfg)
		}
		if err != nil {
			device.Close()
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("device %s: %w", cfg.Name, err)
	}
	return device, nil
}

// Adopt takes over the descriptor of a device that another process has opened.
func Adopt(cfg config.Device, fd int) *Device {
	return &Device{cfg: cfg, fd: fd, offload: cfg.Offload, transfer: systemTransfer, batch: batchWriter{isUsable: cfg.Offload}}
}

// create lets wireguard-go create the device and negotiate offloads, and then keeps only a copy of
// the descriptor. The library's Read would split GSO packets, and its link watcher and Go's poller
// would cause needless wake-ups.
func create(cfg config.Device) (fd int, err error) {
	if err := Available(); err != nil {
		return 0, err
	}
	if _, err := netlink.LinkByName(cfg.Name); err == nil {
		return 0, errors.New("a device of that name exists: stop the router that owns it, or choose another name")
	}
	device, err := wireguard.CreateTUN(cfg.Name, cfg.MTU)
	if errors.Is(err, unix.EPERM) {
		return 0, errors.New("creating it needs CAP_NET_ADMIN: run as root, or in Docker add --cap-add NET_ADMIN")
	}
	if err != nil {
		return 0, fmt.Errorf("create: %w", err)
	}
	// Close races with the link watcher, and may return an error if that has ended first. It still
	// closes.
	defer func() { _ = device.Close() }()

	original := device.File().Fd()
	if !cfg.Offload {
		if err := unix.IoctlSetInt(int(original), unix.TUNSETOFFLOAD, 0); err != nil {
			return 0, fmt.Errorf("turn offloads off: %w", err)
		}
	}
	if cfg.Persistent {
		if err := unix.IoctlSetInt(int(original), unix.TUNSETPERSIST, 1); err != nil {
			return 0, err
		}
	}
	if err := unix.SetNonblock(int(original), true); err != nil {
		return 0, err
	}
	return unix.FcntlInt(original, unix.F_DUPFD_CLOEXEC, 0)
}

// Available returns an error that names the fix, if this process cannot open TUN devices.
func Available() error {
	file, err := os.OpenFile(clonePath, os.O_RDWR, 0)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ENODEV):
		return fmt.Errorf("%s is missing: run `modprobe tun`, or in Docker add --device %[1]s", clonePath)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("no permission to open %s: run as root, or give it its usual mode with `chmod 666 %[1]s`; in Docker add --device %[1]s",
			clonePath)
	case err != nil:
		return err
	}
	return file.Close()
}

func configure(link netlink.Link, cfg config.Device) error {
	if err := netlink.LinkSetTxQLen(link, KernelQueueLen); err != nil {
		return fmt.Errorf("set queue length: %w", err)
	}
	quietIPv6(link, cfg.NoIPv6)
	for _, peer := range cfg.Peers {
		err := netlink.AddrAdd(link, &netlink.Addr{IPNet: IPNet(peer), Flags: unix.IFA_F_NODAD})
		if errors.Is(err, unix.EACCES) && peer.Addr().Is6() {
			return fmt.Errorf("IPv6 is turned off for it, so it cannot have %v: set the sysctl net.ipv6.conf.default.disable_ipv6 to 0",
				peer)
		}
		if err != nil {
			return fmt.Errorf("add address %v: %w", peer, err)
		}
	}
	if err := netlink.LinkSetUp(link); err != nil {
		return fmt.Errorf("bring up: %w", err)
	}
	for _, to := range cfg.Routes {
		err := netlink.RouteAdd(&netlink.Route{LinkIndex: link.Attrs().Index, Dst: IPNet(to)})
		if errors.Is(err, unix.EEXIST) {
			return fmt.Errorf("namespace %q has a route to %v already: delete it, or use another namespace", cfg.Namespace, to)
		}
		if err != nil {
			return fmt.Errorf("add route to %v: %w", to, err)
		}
	}
	return nil
}

// quietIPv6 keeps the kernel from sending IPv6 packets of its own on a device.
func quietIPv6(link netlink.Link, disable bool) {
	// A link-local address would only make the kernel send router solicitations. Without IPv6 this
	// fails, harmlessly.
	const noLinkLocalAddress = 1 // IN6_ADDR_GEN_MODE_NONE
	_ = netlink.LinkSetIP6AddrGenMode(link, noLinkLocalAddress)
	if disable { // if this fails, the kernel's few IPv6 packets count as drops
		_ = os.WriteFile("/proc/sys/net/ipv6/conf/"+link.Attrs().Name+"/disable_ipv6", []byte("1"), 0)
	}
}

// IPNet returns a prefix as netlink takes it.
func IPNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}
