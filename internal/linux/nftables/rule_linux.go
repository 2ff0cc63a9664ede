package nftables

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A Rule is a list of the kernel's expressions. Each function here returns a part of a rule, and All joins them.
type Rule []*nl.RtAttr

// All returns the rule that has these conditions, and then a verdict.
func All(parts ...Rule) Rule { return slices.Concat(parts...) }

func text(kind int, value string) *nl.RtAttr { return nl.NewRtAttr(kind, nl.ZeroTerminated(value)) }

func number(kind int, value int32) *nl.RtAttr {
	return nl.NewRtAttr(kind, nl.BEUint32Attr(uint32(value)))
}

func nested(kind int, children ...*nl.RtAttr) *nl.RtAttr {
	parent := nl.NewRtAttr(kind|unix.NLA_F_NESTED, nil)
	for _, child := range children {
		parent.AddChild(child)
	}
	return parent
}

func data(kind int, value []byte) *nl.RtAttr {
	return nested(kind, nl.NewRtAttr(unix.NFTA_DATA_VALUE, value))
}

func expression(name string, attributes ...*nl.RtAttr) Rule {
	return Rule{nested(unix.NFTA_LIST_ELEM, text(unix.NFTA_EXPR_NAME, name), nested(unix.NFTA_EXPR_DATA, attributes...))}
}

// register holds the value that a condition tests.
const register = unix.NFT_REG_1

func loadMeta(key int32) Rule {
	return expression("meta", number(unix.NFTA_META_KEY, key), number(unix.NFTA_META_DREG, register))
}

func loadConntrack(key int32) Rule {
	return expression("ct", number(unix.NFTA_CT_KEY, key), number(unix.NFTA_CT_DREG, register))
}

func loadPayload(header, offset, length int32) Rule {
	return expression("payload",
		number(unix.NFTA_PAYLOAD_DREG, register),
		number(unix.NFTA_PAYLOAD_BASE, header),
		number(unix.NFTA_PAYLOAD_OFFSET, offset),
		number(unix.NFTA_PAYLOAD_LEN, length))
}

func compare(operator int32, value []byte) Rule {
	return expression("cmp", number(unix.NFTA_CMP_SREG, register), number(unix.NFTA_CMP_OP, operator), data(unix.NFTA_CMP_DATA, value))
}

func equals(value ...byte) Rule { return compare(unix.NFT_CMP_EQ, value) }

func mask(bits []byte) Rule { return bitwise(bits, make([]byte, len(bits))) }

func bitwise(and, xor []byte) Rule {
	return expression("bitwise",
		number(unix.NFTA_BITWISE_SREG, register),
		number(unix.NFTA_BITWISE_DREG, register),
		number(unix.NFTA_BITWISE_LEN, int32(len(and))),
		data(unix.NFTA_BITWISE_MASK, and),
		data(unix.NFTA_BITWISE_XOR, xor))
}

func word(value uint32) []byte { return binary.NativeEndian.AppendUint32(nil, value) }

func anyBitSet(bits uint32) Rule { return All(mask(word(bits)), compare(unix.NFT_CMP_NEQ, word(0))) }

func interfaceName(name string) []byte {
	padded := make([]byte, unix.IFNAMSIZ)
	copy(padded, name)
	return padded
}

// In is `iifname NAME`. It still matches after the interface has been recreated.
func In(name string) Rule {
	return All(loadMeta(unix.NFT_META_IIFNAME), equals(interfaceName(name)...))
}

// NotIn is `iifname != NAME`.
func NotIn(name string) Rule {
	return All(loadMeta(unix.NFT_META_IIFNAME), compare(unix.NFT_CMP_NEQ, interfaceName(name)))
}

// Out is `oifname NAME`.
func Out(name string) Rule {
	return All(loadMeta(unix.NFT_META_OIFNAME), equals(interfaceName(name)...))
}

// InIndex is `iif INDEX`.
func InIndex(index int) Rule { return indexIs(unix.NFT_META_IIF, index) }

// OutIndex is `oif INDEX`.
func OutIndex(index int) Rule { return indexIs(unix.NFT_META_OIF, index) }

// indexIs flips a bit on both sides, so that nft lists the index as a number. It would list a plain
// one by name, and a saved ruleset would then fail to load as a whole while that interface is missing.
func indexIs(key int32, index int) Rule {
	const flipped = 1 << 30
	return All(loadMeta(key), bitwise(word(^uint32(0)), word(flipped)), equals(word(uint32(index)^flipped)...))
}

// Source is `ip saddr PREFIX` or `ip6 saddr PREFIX`.
func Source(prefix netip.Prefix) Rule { return addressIn(prefix, 12, 8) }

// Destination is `ip daddr PREFIX` or `ip6 daddr PREFIX`.
func Destination(prefix netip.Prefix) Rule { return addressIn(prefix, 16, 24) }

func addressIn(prefix netip.Prefix, offset4, offset6 int32) Rule {
	if prefix.Addr().Is6() {
		return All(IPv6, headerHas(prefix, offset6))
	}
	return All(IPv4, headerHas(prefix, offset4))
}

func headerHas(prefix netip.Prefix, offset int32) Rule {
	address := prefix.Masked().Addr().AsSlice()
	load := loadPayload(unix.NFT_PAYLOAD_NETWORK_HEADER, offset, int32(len(address)))
	return All(load, mask(net.CIDRMask(prefix.Bits(), 8*len(address))), equals(address...))
}

// These are from linux/netfilter.h, nf_conntrack_common.h and nf_tables.h.
const (
	verdictDrop   = 0
	verdictAccept = 1

	stateEstablished = 1 << 1
	stateRelated     = 1 << 2
	statusSourceNAT  = 1 << 4
	statusDestNAT    = 1 << 5
	directionOrigin  = 0
	directionReply   = 1

	routeHasXFRM = 4
)

// Conditions without a parameter.
var (
	IPv4 = All(loadMeta(unix.NFT_META_NFPROTO), equals(unix.NFPROTO_IPV4))
	IPv6 = All(loadMeta(unix.NFT_META_NFPROTO), equals(unix.NFPROTO_IPV6))

	// Established is `ct state established,related`. Like the next two, it turns conntrack on.
	Established = All(loadConntrack(unix.NFT_CT_STATE), anyBitSet(stateEstablished|stateRelated))
	// SourceNAT is `ct status snat ct direction original`.
	SourceNAT = translated(statusSourceNAT, directionOrigin)
	// ReplyToDestinationNAT is `ct status dnat ct direction reply`.
	ReplyToDestinationNAT = translated(statusDestNAT, directionReply)

	// IPsec is `rt ipsec exists`: the packet is about to be encrypted.
	IPsec = All(expression("rt", number(unix.NFTA_RT_KEY, routeHasXFRM), number(unix.NFTA_RT_DREG, register)), equals(1))
)

func translated(status uint32, direction byte) Rule {
	return All(loadConntrack(unix.NFT_CT_STATUS), anyBitSet(status), loadConntrack(unix.NFT_CT_DIRECTION), equals(direction))
}

func verdict(attributes ...*nl.RtAttr) Rule {
	return expression("immediate",
		number(unix.NFTA_IMMEDIATE_DREG, unix.NFT_REG_VERDICT),
		nested(unix.NFTA_IMMEDIATE_DATA, nested(unix.NFTA_DATA_VERDICT, attributes...)))
}

var (
	// Accept ends only this table's chain. The host's other tables still see the packet.
	Accept = verdict(number(unix.NFTA_VERDICT_CODE, verdictAccept))
	// Drop is `counter drop`.
	Drop = All(expression("counter"), verdict(number(unix.NFTA_VERDICT_CODE, verdictDrop)))
)

// Jump is `jump CHAIN`.
func Jump(chain string) Rule {
	return verdict(number(unix.NFTA_VERDICT_CODE, unix.NFT_JUMP), text(unix.NFTA_VERDICT_CHAIN, chain))
}
