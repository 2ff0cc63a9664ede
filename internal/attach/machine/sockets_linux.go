package machine

import (
	"iter"
	"net/netip"
	"os"
	"strconv"
	"strings"

	"qrouter/packet"
)

// A Socket is one of the host's own, in either version of IP.
type Socket struct {
	Port uint16
	// Serves is false for a connection.
	Serves     bool
	OnLoopback bool
}

// Sockets lists those of TCP or of UDP that listen or are connected.
func Sockets(proto packet.Proto) iter.Seq[Socket] {
	const (
		establishedState = "01"
		listenState      = "0A"
		unconnectedState = "07"
	)
	const (
		// as a little-endian machine prints them
		loopback  = "7F"
		loopback6 = "00000000000000000000000001000000"
	)
	return func(yield func(Socket) bool) {
		for _, version := range []string{"", "6"} {
			table, _ := os.ReadFile("/proc/self/net/" + proto.String() + version) // missing without IPv6
			for line := range strings.Lines(string(table)) {
				fields := strings.Fields(line)
				if len(fields) < 4 || fields[3] != establishedState && fields[3] != listenState && fields[3] != unconnectedState {
					continue
				}
				address, hex, _ := strings.Cut(fields[1], ":")
				port, err := strconv.ParseUint(hex, 16, 16)
				if err == nil && !yield(Socket{uint16(port), fields[3] != establishedState, address == loopback6 || version == "" && strings.HasSuffix(address, loopback)}) {
					return
				}
			}
		}
	}
}

// AddressesOf returns all of an interface's, link-local ones too.
func (s *Snapshot) AddressesOf(index int) (found []netip.Prefix) {
	for _, a := range s.addresses {
		if a.LinkIndex == index {
			found = append(found, PrefixOf(a.IPNet))
		}
	}
	return found
}
