package wire

import (
	"encoding/binary"
	"net/netip"

	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// The fields of struct __sk_buff, from linux/bpf.h.
type field int16

const (
	packetType     field = 4
	etherType      field = 16
	vlanPresent    field = 20
	vlanTag        field = 24
	ingressIfindex field = 36
	tcIndex        field = 44
	flowHash       field = 68
)

func (f field) load() action { return emit(asm.LoadMem(asm.R0, asm.R6, int16(f), asm.Word)) }

func (f field) is(value uint32) condition { return after(f.load(), registerIs(asm.R0, value)) }

// The stack. Headers are copied there: without CAP_PERFMON, Linux before 6.6 allows no direct access.
const (
	ipHeader    slot = -40
	transport   slot = ipHeader - 40 // as far as the addresses that an ICMP error quotes, and room to read the last as a long one
	source      slot = transport - 16
	destination slot = source - 16
	frameHeader slot = destination - 16
	scratch     slot = frameHeader - 64

	quotedDestination = transport + 24
)

const ethernetLen = 14

// The verdicts of linux/pkt_cls.h. To pass is to let other filters have their turn.
var (
	pass = emit(asm.Mov.Imm(asm.R0, -1), asm.Return())
	drop = emit(asm.Mov.Imm(asm.R0, 2), asm.Return())
)

func redirect(index int, flags int32) action {
	return emit(asm.Mov.Imm(asm.R1, int32(index)), asm.Mov.Imm(asm.R2, flags), asm.FnRedirect.Call(), asm.Return())
}

// htons returns a number as a load finds it in a packet.
func htons(n uint16) uint32 {
	return uint32(binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, n)))
}

func (s slot) equalsAddr(addr netip.Addr) condition {
	if !addr.Is4() {
		return constant(false)
	}
	return allOf(isIPv4, s.is(binary.NativeEndian.Uint32(addr.AsSlice()), asm.Word))
}

var (
	isIPv4 = registerIs(asm.R7, unix.AF_INET)
	isIPv6 = registerIs(asm.R7, unix.AF_INET6)
	isTCP  = registerIs(asm.R8, unix.IPPROTO_TCP)
	isUDP  = registerIs(asm.R8, unix.IPPROTO_UDP)
	isICMP = registerIs(asm.R8, unix.IPPROTO_ICMP)

	isFragment      = allOf(isIPv4, not(after(seq((ipHeader+6).load(asm.Half), mask(htons(0x3fff))), registerIs(asm.R0, 0))))
	isLaterFragment = allOf(isIPv4, not(after(seq((ipHeader+6).load(asm.Half), mask(htons(0x1fff))), registerIs(asm.R0, 0))))

	isMulticast = anyOf(allOf(isIPv4, after(destination.load(asm.Byte), resultWithin(224, 255))), destination.is(0xff, asm.Byte))
	// IGMP, MLD with its hop-by-hop header, and the link's own groups are left to the host.
	isLocalMulticast = allOf(isMulticast, anyOf(
		allOf(isIPv4, anyOf(registerIs(asm.R8, unix.IPPROTO_IGMP), allOf(destination.is(htons(224<<8), asm.Half), (destination+2).is(0, asm.Byte)))),
		allOf(isIPv6, anyOf(registerIs(asm.R8, unix.IPPROTO_HOPOPTS), after(seq((destination+1).load(asm.Byte), mask(0xf)), resultWithin(0, 2)))),
	))
	// A tag that names no VLAN only gives a priority.
	hasVLANID = allOf(not(vlanPresent.is(0)), not(after(seq(vlanTag.load(), mask(0xfff)), registerIs(asm.R0, 0))))

	isUnreachable       = allOf(isIPv4, isICMP, transport.is(3, asm.Byte))
	isSourcePolicyError = allOf(isIPv6, registerIs(asm.R8, unix.IPPROTO_ICMPV6), transport.is(htons(1<<8|5), asm.Half))
	isICMPError         = anyOf(isUnreachable, allOf(isIPv4, isICMP, after(transport.load(asm.Byte), resultWithin(11, 12))))

	// DHCP and neighbour discovery keep the link up, so they must not depend on the router.
	isLinkControl = anyOf(
		allOf(isUDP, anyOf(allOf(isIPv4, portsAre(67, 68)), allOf(isIPv6, portsAre(546, 547)))),
		allOf(isIPv6, registerIs(asm.R8, unix.IPPROTO_ICMPV6), after(transport.load(asm.Byte), resultWithin(133, 137))),
	)
)

func mask(bits uint32) action { return emit(asm.And.Imm(asm.R0, int32(bits))) }

func portsAre(one, other uint16) condition {
	fromTo := func(from, to uint16) condition {
		return allOf(transport.is(htons(from), asm.Half), (transport+2).is(htons(to), asm.Half))
	}
	return anyOf(fromTo(one, other), fromTo(other, one))
}

// parse fills the stack, R7 and R8, or gives the verdict for what is not IP. What a short packet lacks reads as zeros.
func parse(ethernet bool, otherwise action) action {
	// fetch takes the offset from R2.
	fetch := func(to slot, n int32) action {
		arguments := seq(to.addressTo(asm.R3), emit(asm.Mov.Imm(asm.R4, n)))
		if ethernet {
			return seq(arguments, emit(asm.Add.Imm(asm.R2, ethernetLen)), call(asm.FnSkbLoadBytes))
		}
		return seq(arguments, emit(asm.Mov.Imm(asm.R5, unix.BPF_HDR_START_NET)), call(asm.FnSkbLoadBytesRelative))
	}
	at := func(offset int32) action { return emit(asm.Mov.Imm(asm.R2, offset)) }
	transportOffset := seq((ipHeader).load(asm.Byte), mask(0xf), emit(asm.LSh.Imm(asm.R0, 2), asm.Mov.Reg(asm.R2, asm.R0)))
	return seq(
		frameHeader.clear(-frameHeader),
		emit(asm.Mov.Imm(asm.R7, 0), asm.Mov.Imm(asm.R8, 0)),
		when(etherType.is(htons(unix.ETH_P_IP)),
			at(0), fetch(ipHeader, 20),
			emit(asm.Mov.Imm(asm.R7, unix.AF_INET), asm.LoadMem(asm.R8, asm.RFP, int16(ipHeader+9), asm.Byte)),
			source.copyFrom(ipHeader+12, 4), destination.copyFrom(ipHeader+16, 4),
			when(not(isLaterFragment), transportOffset, fetch(transport, 4), when(isICMPError, transportOffset, fetch(transport, 28))),
		),
		when(etherType.is(htons(unix.ETH_P_IPV6)),
			at(0), fetch(ipHeader, 40), at(40), fetch(transport, 4),
			emit(asm.Mov.Imm(asm.R7, unix.AF_INET6), asm.LoadMem(asm.R8, asm.RFP, int16(ipHeader+6), asm.Byte)),
			source.copyFrom(ipHeader+8, 16), destination.copyFrom(ipHeader+24, 16),
		),
		when(anyOf(registerIs(asm.R7, 0), hasVLANID), otherwise),
		includeIf(ethernet, frameHeader.addressTo(asm.R3), emit(asm.Mov.Imm(asm.R4, 12)), call(asm.FnSkbLoadBytes, 0)),
	)
}

// routed holds if the host would forward the packet, had it come in by that interface. It leaves the way out in routedTo.
func routed(in int) condition {
	const (
		size     = 64
		loopback = 1
	)
	fibLookup := seq(
		scratch.clear(size), scratch.store(asm.R7, asm.Byte), (scratch+1).store(asm.R8, asm.Byte),
		(scratch+16).copyFrom(source, 16), (scratch+32).copyFrom(destination, 16),
		// The helper goes by the interface's own sysctl, which IPv6's forwarding does not.
		routedTo.set(uint32(in), asm.Word), when(isIPv6, routedTo.set(loopback, asm.Word)),
		callWith(asm.FnFibLookup, scratch, size, 0),
	)
	return after(fibLookup, anyOf(registerIs(asm.R0, unix.BPF_FIB_LKUP_RET_SUCCESS), resultWithin(unix.BPF_FIB_LKUP_RET_UNSUPP_LWT, unix.BPF_FIB_LKUP_RET_FRAG_NEEDED)))
}

const routedTo = scratch + 8

// hasSocket holds if the host has one that would take this IPv4 TCP or UDP packet.
func hasSocket(a *assembler, otherwise string) {
	const (
		tupleLen      = 12
		thisNamespace = -1
	)
	seq(scratch.clear(16), scratch.copyFrom(source, 4), (scratch+4).copyFrom(destination, 4), (scratch+8).copyFrom(transport, 4))(a)
	finds := func(helper asm.BuiltinFunc) condition {
		release := emit(asm.Mov.Reg(asm.R1, asm.R0), asm.FnSkRelease.Call())
		return allOf(after(callWith(helper, scratch, tupleLen, thisNamespace, 0), nonNull), after(release, allOf()))
	}
	anyOf(allOf(isTCP, finds(asm.FnSkcLookupTcp)), allOf(isUDP, finds(asm.FnSkLookupUdp)))(a, otherwise)
}
