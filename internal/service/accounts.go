package service

import (
	"cmp"
	"net/netip"

	"qrouter/nat"
	"qrouter/packet"
)

// NameOf returns a host's name, or "". A device's is that of its MAC address, since one of its
// addresses may have been leased to another by now.
func (s *Status) NameOf(a nat.Account) string {
	if a.Device == nil {
		return s.Names[a.Host]
	}
	name := s.DeviceNames[[6]byte(a.Device.MAC)]
	for _, addr := range CurrentAddresses(a) {
		name = cmp.Or(name, s.Names[addr])
	}
	return name
}

// CurrentAddresses returns those that count for a device now.
func CurrentAddresses(a nat.Account) []netip.Addr {
	if a.Device == nil || a.Device.Gone {
		return nil
	}
	return a.Device.Addresses
}

// Bytes has a count for each direction.
type Bytes = [packet.NumDirections]uint64

// AccountBytes has the bytes of each account at one moment.
type AccountBytes map[netip.Addr]Bytes

// BytesOf returns them.
func BytesOf(accounts []nat.Account) AccountBytes {
	all := make(AccountBytes, len(accounts))
	for _, a := range accounts {
		all[a.Host] = a.Bytes
	}
	return all
}

// Growth returns what an account has carried since that moment.
func (earlier AccountBytes) Growth(a nat.Account) (growth Bytes) {
	for d := range growth {
		bytes := earlier[a.Host][d]
		for _, addr := range CurrentAddresses(a) { // an address brings its bytes along when it joins a device
			bytes += earlier[addr][d]
		}
		growth[d] = a.Bytes[d] - min(bytes, a.Bytes[d])
	}
	return growth
}
