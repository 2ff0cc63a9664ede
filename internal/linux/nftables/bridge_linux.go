package nftables

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"
)

// BridgeForward sees the frames that go from one port of a bridge to another.
var BridgeForward = &Hook{"filter", bridgeForwardHook, 0}

const bridgeForwardHook = 2 // NF_BR_FORWARD

// ReplaceBridge is Replace for the table in the bridge family.
func ReplaceBridge(chains ...Chain) Transaction { return replace(unix.NFPROTO_BRIDGE, chains) }

// BridgedFrom is Source for that table.
func BridgedFrom(addr netip.Addr) Rule { return bridgedAddress(addr, 12, 8) }

// BridgedTo is Destination for that table.
func BridgedTo(addr netip.Addr) Rule { return bridgedAddress(addr, 16, 24) }

func bridgedAddress(addr netip.Addr, offset4, offset6 int32) Rule {
	var etherType uint16 = unix.ETH_P_IP
	offset := offset4
	if addr.Is6() {
		etherType = unix.ETH_P_IPV6
		offset = offset6
	}
	return All(hasEtherType(etherType), headerHas(netip.PrefixFrom(addr, addr.BitLen()), offset))
}

func hasEtherType(etherType uint16) Rule {
	return All(loadMeta(unix.NFT_META_PROTOCOL), equals(binary.BigEndian.AppendUint16(nil, etherType)...))
}

// ARP is `meta protocol arp` for that table.
var ARP = hasEtherType(unix.ETH_P_ARP)

// NeighbourDiscovery is `icmpv6 type 133-137` for that table.
var NeighbourDiscovery = All(
	loadMeta(unix.NFT_META_L4PROTO), equals(unix.IPPROTO_ICMPV6),
	loadPayload(unix.NFT_PAYLOAD_TRANSPORT_HEADER, 0, 1), compare(unix.NFT_CMP_GTE, []byte{133}), compare(unix.NFT_CMP_LTE, []byte{137}))
