package config

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"qrouter/router"
)

// side is [wan] or one [[lan]].
type side struct {
	router.Side
	table  *table
	device Device
	real   Interface // if Kernel is set
}

// subnets returns the side's networks of both versions.
func (s *side) subnets() []netip.Prefix {
	return slices.DeleteFunc([]netip.Prefix{s.Address.Masked(), s.Address6.Masked()}, func(p netip.Prefix) bool { return !p.IsValid() })
}

// family is an IP version, and the keys and examples that go with it.
type family struct {
	name, suffix, example string
	bits                  int
}

var (
	ipv4 = family{"IPv4", "", "10.0.0.1/24", 32}
	ipv6 = family{"IPv6", "6", "fd00::1/64", 128}
)

const (
	defaultMTU     = 1500
	minMTU, maxMTU = 68, 65535 // RFC 791
	minIPv6MTU     = 1280      // RFC 8200
	maxNameLen     = 15        // IFNAMSIZ
)

// readSides returns the WAN and then the LANs.
func readSides(root *table) []*side {
	sides := []*side{readSide(root.table("wan"), 0, "wan0", "198.51.100.1/24")}
	for _, lan := range root.tables("lan") {
		s := readSide(lan, len(sides), "lan0", "10.0.0.1/24")
		for _, other := range sides {
			s.checkAgainst(other)
		}
		sides = append(sides, s)
	}
	return sides
}

func readSide(t *table, index int, exampleName, exampleAddress string) *side {
	s := &side{table: t}
	if key := t.either("interface", "subnet"); key != "" || t.has("subnet") {
		s.readInterface(index)
		return s
	}
	s.device.Name, _ = required(t, "tun", parseDeviceName, exampleName)
	s.Address, _ = required(t, "address", ipv4.parseOwnAddress, exampleAddress)
	s.Address6, _ = optional(t, "address6", ipv6.parseOwnAddress)
	s.device.Namespace, _ = optional(t, "netns", parseText)
	s.readPeer(ipv4, s.Address)
	s.readPeer(ipv6, s.Address6)
	s.MTU = get(t, "mtu", intIn(minMTU, maxMTU), defaultMTU)
	if s.Address6.IsValid() && s.MTU < minIPv6MTU {
		t.errorf("mtu", "IPv6 needs at least %d: raise it, or remove address6", minIPv6MTU)
	}
	s.MRU = s.MTU
	s.device.MTU = s.MTU
	s.device.Offload = get(t, "offload", parseBool, true)
	return s
}

// readInterface leaves the addresses and the MTU to be found when the router starts.
func (s *side) readInterface(index int) {
	t := s.table
	s.Kernel = true
	s.MTU = defaultMTU
	s.real.Name, _ = optional(t, "interface", parseDeviceName)
	s.real.Subnet, _ = optional(t, "subnet", ParseNetwork)
	s.device = Device{Name: TUNName(index), MTU: maxMTU, Offload: get(t, "offload", parseBool, true)}
	for _, key := range []string{"tun", "address", "address6", "netns", "peer", "peer6", "mtu"} {
		if t.has(key) {
			t.errorf(key, "is for a TUN device: a real interface is used as the host has set it up, so remove this key")
		}
	}
}

func (s *side) readPeer(f family, own netip.Prefix) {
	t, addressKey, peerKey := s.table, "address"+f.suffix, "peer"+f.suffix
	peer, hasPeer := peek(t, peerKey, parseAddr)
	if hasPeer && !t.has(addressKey) {
		t.errorf(peerKey, "needs %s, for its subnet", addressKey)
	}
	if !own.IsValid() || !hasPeer && s.device.Namespace == "" {
		return
	}
	usable := firstOtherHost(own)
	if !hasPeer {
		peer = usable
	}
	switch {
	case !usable.IsValid():
		t.errorf(addressKey, "%v leaves no room for a peer: use /%d or a larger subnet", own, f.bits-1)
	case !isHost(peer, own) || peer == own.Addr():
		t.errorf(peerKey, `%v is not another host of %v: use one such as "%v"`, peer, own.Masked(), usable)
	}
	t.out.record(peerKey, literal(peer))
	s.device.Peers = append(s.device.Peers, netip.PrefixFrom(peer, own.Bits()))
}

func (s *side) checkAgainst(other *side) {
	checkSubnets := func(key string, ours, theirs netip.Prefix) {
		if ours.Overlaps(theirs) {
			s.table.errorf(key, "subnet %v overlaps %v of %v: give each side a subnet of its own", ours.Masked(), theirs.Masked(), other.table.out.path)
		}
	}
	if s.Kernel && s.real == other.real {
		s.table.errorfAny([]string{"interface", "subnet"}, "is that of %v too: each side needs an interface of its own", other.table.out.path)
	}
	checkSubnets("address", s.Address, other.Address)
	checkSubnets("address6", s.Address6, other.Address6)
	if s.device.Name != "" && s.device.Name == other.device.Name && s.device.Namespace == other.device.Namespace {
		s.table.errorf("tun", "%q is the device of %v too: choose another name", s.device.Name, other.table.out.path)
	}
}

func parseDeviceName(text string) (string, error) {
	if text == "" || text == "." || text == ".." || len(text) > maxNameLen ||
		strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || strings.ContainsRune("/:%", r) }) {
		return "", fmt.Errorf("%q is not a device name: use 1 to %d characters, and no space, slash, colon or percent sign", text, maxNameLen)
	}
	return text, nil
}

func (f family) parseOwnAddress(text string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(text)
	addr := prefix.Addr()
	if bare, bareErr := parseAddr(text); bareErr == nil && bare.BitLen() == f.bits {
		return prefix, fmt.Errorf(`%q lacks the subnet: write it like "%v/%d"`, text, bare, netip.MustParsePrefix(f.example).Bits())
	}
	if err != nil || addr.BitLen() != f.bits || addr.Is4In6() || prefix.Bits() == 0 {
		return prefix, fmt.Errorf("%q is not an %s address with its subnet, like %q; address is for IPv4 and address6 for IPv6", text, f.name, f.example)
	}
	if !addr.IsGlobalUnicast() && (addr.Is6() || !addr.IsLinkLocalUnicast()) {
		return prefix, fmt.Errorf("%q is not a host's routable address: use one like %q", text, f.example)
	}
	if !isHost(prefix.Addr(), prefix) {
		return prefix, fmt.Errorf(`%q names the subnet as a whole: give the router's own address, such as "%v/%d"`, text, firstOtherHost(prefix), prefix.Bits())
	}
	return prefix, nil
}

// isHost reports whether addr is in the subnet, and neither its network nor its broadcast address.
func isHost(addr netip.Addr, subnet netip.Prefix) bool {
	pointToPoint := subnet.Bits() >= addr.BitLen()-1 // RFC 3021
	return subnet.Contains(addr) && (pointToPoint || subnet.Contains(addr.Prev()) && (addr.Is6() || subnet.Contains(addr.Next())))
}

func firstOtherHost(own netip.Prefix) netip.Addr {
	for addr := own.Masked().Addr(); own.Contains(addr); addr = addr.Next() {
		if addr != own.Addr() && isHost(addr, own) {
			return addr
		}
	}
	return netip.Addr{}
}

func (s *side) attachment(device Device) Side {
	if s.Kernel {
		return Side{Mode: Routes, Device: device, Interface: s.real}
	}
	return Side{Mode: TUN, Device: device}
}

// attachments adds the routes that lead into the router, but only in namespaces
// that the config names: the host's own routes are not ours to change.
func attachments(sides []*side, translated bool) []Side {
	all := []Side{sides[0].attachment(sides[0].device)}
	for _, lan := range sides[1:] {
		device := lan.device
		for _, subnet := range lan.subnets() {
			if device.Namespace != "" {
				device.Routes = append(device.Routes, netip.PrefixFrom(subnet.Addr(), 0).Masked())
			}
		}
		all = append(all, lan.attachment(device))
		for _, behind := range append(lan.subnets(), lan.Routes...) {
			visible := behind.Addr().Is4() && !translated || behind.Addr().Is6() && sides[0].Address6.IsValid()
			if visible && all[0].Device.Namespace != "" {
				all[0].Device.Routes = append(all[0].Device.Routes, behind)
			}
		}
	}
	return all
}
