package network

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"qrouter/internal/config"
	"qrouter/internal/linux/namespace"
	"qrouter/internal/service"
)

// hostsText comments the nodes out if DNS is to resolve them. qrouter's own commands still find them there.
func hostsText(plan *config.Network) string {
	var text strings.Builder
	text.WriteString("127.0.0.1 localhost\n::1 localhost\n" + config.LabHostsHeading)
	for _, node := range plan.Nodes {
		for _, addr := range allAddressesOf(node) {
			if plan.NameServer != nil {
				text.WriteString("# ")
			}
			fmt.Fprintln(&text, addr, node.Name)
		}
	}
	return text.String()
}

// AllAddresses returns those of all its interfaces.
func (node *Node) AllAddresses() []netip.Addr { return allAddressesOf(node.Node) }

func allAddressesOf(node *config.Node) (addresses []netip.Addr) {
	for _, each := range node.Interfaces() {
		addresses = append(addresses, addressesOf(each.Addresses)...)
	}
	return addresses
}

// nameServerOf returns the address for resolv.conf. Without a DNS server nothing listens there, so other
// names than the lab's fail at once.
func nameServerOf(plan *config.Network) netip.Addr {
	if plan.NameServer == nil {
		return netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}
	return plan.NameServer.Addresses[0].Addr()
}

// namesOf returns the host names for a router's status. Two LANs may use the same addresses, so
// each router gets its own table.
func namesOf(plan *config.Network, router *config.Node) service.Names {
	names := service.Names{}
	for _, node := range plan.Nodes {
		for _, each := range node.Interfaces() {
			for _, address := range each.Addresses {
				if each.Behind == router || names[address.Addr()] == "" && router.IsAbove(each) {
					names[address.Addr()] = node.Name
				}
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
func (n *Network) MountResolverFiles() error {
	return mountResolverFiles(hostsText(n.Plan), nameServerOf(n.Plan))
}

func mountResolverFiles(hosts string, nameServer netip.Addr) error {
	for path, text := range map[string]string{
		"/etc/hosts":       hosts,
		"/etc/host.conf":   "multi on\n",
		"/etc/resolv.conf": fmt.Sprintln("nameserver", nameServer),
		"/etc/gai.conf":    "precedence ::ffff:0:0/96 100\n", // glibc would prefer IPv6, which bypasses the NAT
	} {
		if err := namespace.MountText(path, text); err != nil && (path == "/etc/hosts" || !errors.Is(err, fs.ErrNotExist)) {
			return fmt.Errorf("give the lab its own %s: %w", path, err)
		}
	}
	return nil
}
