package config

import (
	"fmt"
	"net/netip"
	"slices"
)

var families = [...]family{ipv4, ipv6}

// publicSubnets are for derived addresses. The first is from RFC 2544's range. The second is
// a local one (RFC 4193), so that a name leads to IPv4, and through the NAT, by RFC 6724.
var publicSubnets = [...]netip.Prefix{netip.MustParsePrefix("198.18.0.0/16"), netip.MustParsePrefix("fd71::/64")}

// derivedLAN returns a router's address on the LAN of that number, from 1.
func derivedLAN(family, number int) netip.Prefix {
	if families[family] == ipv4 {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(number >> 8), byte(number), 1}), 24)
	}
	return netip.MustParsePrefix(fmt.Sprintf("fd71:0:0:%d::1/64", number))
}

func (f family) parseNodeAddress(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(text)
	if err != nil || addr.BitLen() != f.bits || addr.Is4In6() || addr.Zone() != "" || !addr.IsGlobalUnicast() || addr.Is4() && (addr.As4()[0] == 0 || addr.As4()[0] >= 240) {
		return netip.Addr{}, fmt.Errorf("%q is not a host's %s address without a subnet, like %q", text, f.name, netip.MustParsePrefix(f.example).Addr().Next())
	}
	return addr, nil
}

// parseSubnet returns the router's address in it: the one written, or else the first.
func (f family) parseSubnet(text string) (netip.Prefix, error) {
	if subnet, err := netip.ParsePrefix(text); err == nil && subnet == subnet.Masked() && subnet.Bits() < f.bits-1 {
		text = netip.PrefixFrom(subnet.Addr().Next(), subnet.Bits()).String()
	}
	own, err := f.parseOwnAddress(text)
	if err == nil {
		_, err = f.parseNodeAddress(own.Addr().String())
	}
	return own, err
}

// giveAddresses takes interfaces that stand after their routers.
func giveAddresses(nodes []*Node) {
	for _, n := range nodes {
		n.ipv6 = n.ipv6 && (n.Behind == nil || n.Behind.ipv6)
		for _, key := range []string{"address6", "subnet6"} {
			if !n.ipv6 && n.table.has(key) && n.owner == nil {
				n.table.errorf(key, "has no effect: IPv6 is off here or above, by ipv6, an mtu below %d or the kernel", minIPv6MTU)
			}
		}
	}
	for family := range families {
		members := slices.DeleteFunc(slices.Clone(nodes), func(n *Node) bool { return families[family] == ipv6 && !n.ipv6 })
		giveSubnets(members, family)
		numberNodes(members, family)
	}
}

func giveSubnets(nodes []*Node, family int) {
	var routers []*Node
	var fixed []netip.Prefix // what a derived subnet has to avoid
	for _, n := range nodes {
		if given := n.given[family]; n.Behind == nil {
			fixed = append(fixed, netip.PrefixFrom(given.address, families[family].bits))
		}
		if n.IsRouter {
			routers = append(routers, n)
			fixed = append(fixed, n.given[family].lan)
		}
	}
	key, number := "subnet"+families[family].suffix, 0
	for i, r := range routers {
		lan := r.given[family].lan
		for !lan.IsValid() && number < 9999 {
			number++
			if !slices.ContainsFunc(fixed, derivedLAN(family, number).Overlaps) {
				lan = derivedLAN(family, number)
			}
		}
		r.LAN = append(r.LAN, lan)
		if !lan.IsValid() {
			r.table.errorf(key, "is missing, and the subnets that are given leave none to derive: add one")
		}
		if lan.Overlaps(publicSubnets[family]) {
			r.table.errorf(key, "%v overlaps the public network, %v: choose another", lan.Masked(), publicSubnets[family])
		}
		for _, other := range routers[:i] {
			if lan.Overlaps(other.LAN[family]) && (r.sees(other, family) || other.sees(r, family)) {
				r.table.errorf(key, "%v overlaps %v of %s, and no NAT keeps the two apart: choose another", lan.Masked(), other.LAN[family].Masked(), other.Name)
			}
		}
		for _, n := range nodes {
			if address := n.given[family].address; n.Behind == nil && lan.Contains(address) {
				n.table.errorf("address"+families[family].suffix, "%v is in the subnet of %s: choose another, or add behind = %[2]q", address, r.Name)
			}
		}
	}
}

// hides reports whether a router keeps what is behind it from being routed to.
func (n *Node) hides(family int) bool { return n.Translates && families[family] == ipv4 }

// sees reports whether a packet from behind n can be routed to the LAN of another router.
func (n *Node) sees(other *Node, family int) bool {
	for other != nil && !other.hides(family) {
		other = other.Behind
	}
	for n != nil && n != other {
		n = n.Behind
	}
	return n == other
}

func numberNodes(nodes []*Node, family int) {
	type place struct {
		behind  *Node
		address netip.Addr
	}
	subnetOf := func(n *Node) netip.Prefix {
		if n.Behind == nil {
			return publicSubnets[family]
		}
		return n.Behind.LAN[family]
	}
	key, owners := "address"+families[family].suffix, map[place]*Node{}
	for _, n := range nodes {
		if n.IsRouter {
			owners[place{n, n.LAN[family].Addr()}] = n
		}
		at, subnet := place{n.Behind, n.given[family].address}, subnetOf(n)
		switch {
		case !at.address.IsValid():
			continue
		case owners[at] != nil:
			n.table.errorf(key, "%v is the address of %s too: choose another", at.address, owners[at].Name)
		case n.Behind != nil && !isHost(at.address, subnet):
			n.table.errorf(key, "%v is no host of %v, the subnet of %s: choose one, or give that router another subnet%s", at.address, subnet.Masked(), n.Behind.Name, families[family].suffix)
		}
		owners[at] = n
	}
	latest := map[*Node]netip.Addr{}
	for _, n := range nodes {
		at, subnet := place{n.Behind, n.given[family].address}, subnetOf(n)
		if !at.address.IsValid() {
			at.address = latest[n.Behind]
			if !at.address.IsValid() {
				at.address = subnet.Masked().Addr()
			}
			for subnet.Contains(at.address) && (owners[at] != nil || !isHost(at.address, subnet)) {
				at.address = at.address.Next()
			}
			owners[at] = n
			latest[n.Behind] = at.address
			if subnet.IsValid() && !subnet.Contains(at.address) {
				n.table.errorf("behind", "%v has no address left: give %s a larger subnet%s", subnet.Masked(), n.Behind.Name, families[family].suffix)
			}
		}
		if !isHost(at.address, subnet) { // the public network takes any address
			subnet = netip.PrefixFrom(at.address, at.address.BitLen())
		}
		n.Addresses = append(n.Addresses, netip.PrefixFrom(at.address, subnet.Bits()))
	}
}

// Reached returns the subnets that are routed to a node's address: those behind it that no NAT hides.
func (n *Node) Reached(nodes []*Node) (subnets []netip.Prefix) {
	for _, r := range nodes {
		for family, lan := range r.LAN {
			at := r
			for at != nil && at != n && !at.hides(family) {
				at = at.Behind
			}
			if at == n && !n.hides(family) {
				subnets = append(subnets, lan.Masked())
			}
		}
	}
	return subnets
}
