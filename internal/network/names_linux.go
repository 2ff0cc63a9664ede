package network

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"qrouter/internal/config"
	"qrouter/internal/linux/namespace"
	"qrouter/internal/service"
)

func hostsText(plan *config.Network) string {
	var text strings.Builder
	text.WriteString("127.0.0.1 localhost\n::1 localhost\n" + config.LabHostsHeading)
	for _, node := range plan.Nodes {
		for _, address := range node.Addresses {
			fmt.Fprintln(&text, address.Addr(), node.Name)
		}
	}
	return text.String()
}

// namesOf returns the host names for a router's status. Two LANs may use the same addresses, so
// each router gets its own table.
func namesOf(plan *config.Network, router *config.Node) service.Names {
	names := service.Names{}
	for _, node := range plan.Nodes {
		for _, address := range node.Addresses {
			if node.Behind == router || names[address.Addr()] == "" && router.IsAbove(node) {
				names[address.Addr()] = node.Name
			}
		}
	}
	return names
}

func memoryFile(text string) (*os.File, error) {
	fd, err := unix.MemfdCreate("hosts", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("keep the lab's names: %w", err)
	}
	file := os.NewFile(uintptr(fd), "hosts")
	_, err = file.WriteString(text)
	return file, err
}

// MountResolverFiles makes the lab's names, and no others, resolve in this mount namespace.
func (n *Network) MountResolverFiles() error { return mountResolverFiles(hostsText(n.Plan)) }

func mountResolverFiles(hosts string) error {
	for path, text := range map[string]string{
		"/etc/hosts":       hosts,
		"/etc/host.conf":   "multi on\n",
		"/etc/resolv.conf": "nameserver 127.0.0.1\n",         // nothing listens there, so other names fail at once
		"/etc/gai.conf":    "precedence ::ffff:0:0/96 100\n", // glibc would prefer IPv6, which bypasses the NAT
	} {
		if err := namespace.MountText(path, text); err != nil && (path == "/etc/hosts" || !errors.Is(err, fs.ErrNotExist)) {
			return fmt.Errorf("give the lab its own %s: %w", path, err)
		}
	}
	return nil
}
