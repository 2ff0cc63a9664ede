package rig

import (
	"net"
	"os"
	"slices"
	"sync"

	"golang.org/x/sys/unix"
)

// Sniffer keeps the first bytes of the packets that arrive at a device.
type Sniffer struct {
	mu      sync.Mutex
	packets [][]byte
}

const sniffLimit = 100_000

func (h *Host) Sniff(device string) *Sniffer {
	h.T.Helper()
	const everyProtocol = unix.ETH_P_ALL << 8 // in network byte order
	var socket *os.File
	h.Do(func() error {
		link, err := net.InterfaceByName(device)
		if err != nil {
			return err
		}
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		socket = os.NewFile(uintptr(fd), device)
		if err := unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1); err != nil {
			return err
		}
		return unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: everyProtocol, Ifindex: link.Index})
	})
	h.T.Cleanup(func() { _ = socket.Close() })
	s := &Sniffer{}
	go func() {
		for range sniffLimit {
			head := make([]byte, 128)
			n, err := socket.Read(head)
			if err != nil {
				return
			}
			s.mu.Lock()
			s.packets = append(s.packets, head[:n])
			s.mu.Unlock()
		}
	}()
	return s
}

func (s *Sniffer) Seen() [][]byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.packets)
}

// CountBy counts the packets by a property.
func CountBy[K comparable](s *Sniffer, property func(head []byte) K) map[K]int {
	counts := map[K]int{}
	for _, head := range s.Seen() {
		counts[property(head)]++
	}
	return counts
}

// Inject sends packets out of a TUN device exactly as they are.
func (h *Host) Inject(device string, packets ...[]byte) {
	h.T.Helper()
	h.Do(func() error {
		link, err := net.InterfaceByName(device)
		if err != nil {
			return err
		}
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer func() { _ = unix.Close(fd) }()
		const ipv4 = unix.ETH_P_IP >> 8 // in network byte order; the router goes by the packet itself
		for _, b := range packets {
			if err := unix.Sendto(fd, b, 0, &unix.SockaddrLinklayer{Protocol: ipv4, Ifindex: link.Index}); err != nil {
				return err
			}
		}
		return nil
	})
}
