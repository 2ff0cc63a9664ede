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
	packetType  field = 4
	etherType   field = 16
	vlanPresent field = 20
	vlanTag     field = 24
	cameInBy    field = 36
	tcIndex     field = 44
	flowHash    field = 68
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

// onWire16 returns a number as a load finds it in a packet.
func onWire16(n uint16) uint32 {
	return uint32(binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, n)))
}

func (s slot) holds(addr netip.Addr) condition {
	if !addr.Is4() {
		return fixed(false)
	}
	return all(isIPv4, s.is(binary.NativeEndian.Uint32(addr.AsSlice()), asm.Word))
}

var (
	isIPv4 = registerIs(asm.R7, unix.AF_INET)
	isIPv6 = registerIs(asm.R7, unix.AF_INET6)
	isTCP  = registerIs(asm.R8, unix.IPPROTO_TCP)
	isUDP  = registerIs(asm.R8, unix.IPPROTO_UDP)
	isICMP = registerIs(asm.R8, unix.IPPROTO_ICMP)

	isFragment      = all(isIPv4, not(after(do((ipHeader+6).load(asm.Half), mask(onWire16(0x3fff))), registerIs(asm.R0, 0))))
	isLaterFragment = all(isIPv4, not(after(do((ipHeader+6).load(asm.Half), mask(onWire16(0x1fff))), registerIs(asm.R0, 0))))

	isMulticast = either(all(isIPv4, after(destination.load(asm.Byte), resultWithin(224, 255))), destination.is(0xff, asm.Byte))
	// IGMP, MLD with its hop-by-hop header, and the link's own groups are left to the host.
	isLocalMulticast = all(isMulticast, either(
		all(isIPv4, either(registerIs(asm.R8, unix.IPPROTO_IGMP), all(destination.is(onWire16(224<<8), asm.Half), (destination+2).is(0, asm.Byte)))),
		all(isIPv6, either(registerIs(asm.R8, unix.IPPROTO_HOPOPTS), after(do((destination+1).load(asm.Byte), mask(0xf)), resultWithin(0, 2)))),
	))
	// A tag that names no VLAN only gives a priority.
	isForAVLAN = all(not(vlanPresent.is(0)), not(after(do(vlanTag.load(), mask(0xfff)), registerIs(asm.R0, 0))))

	isUnreachable = all(isIPv4, isICMP, transport.is(3, asm.Byte))
	refusesSource = all(isIPv6, registerIs(asm.R8, unix.IPPROTO_ICMPV6), transport.is(onWire16(1<<8|5), asm.Half))
	isICMPError   = either(isUnreachable, all(isIPv4, isICMP, after(transport.load(asm.Byte), resultWithin(11, 12))))

	// DHCP and neighbour discovery keep the link up, so they must not depend on the router.
	belongsToLink = either(
		all(isUDP, either(all(isIPv4, between(67, 68)), all(isIPv6, between(546, 547)))),
		all(isIPv6, registerIs(asm.R8, unix.IPPROTO_ICMPV6), after(transport.load(asm.Byte), resultWithin(133, 137))),
	)
)

func mask(bits uint32) action { return emit(asm.And.Imm(asm.R0, int32(bits))) }

func between(one, other uint16) condition {
	fromTo := func(from, to uint16) condition {
		return all(transport.is(onWire16(from), asm.Half), (transport+2).is(onWire16(to), asm.Half))
	}
	return either(fromTo(one, other), fromTo(other, one))
}

// parse fills the stack, R7 and R8, or gives the verdict for what is not IP. What a short packet lacks reads as zeros.
func parse(framed bool, otherwise action) action {
	// fetch takes the offset from R2.
	fetch := func(to slot, n int32) action {
		arguments := do(to.into(asm.R3), emit(asm.Mov.Imm(asm.R4, n)))
		if framed {
			return do(arguments, emit(asm.Add.Imm(asm.R2, ethernetLen)), call(asm.FnSkbLoadBytes))
		}
		return do(arguments, emit(asm.Mov.Imm(asm.R5, unix.BPF_HDR_START_NET)), call(asm.FnSkbLoadBytesRelative))
	}
	at := func(offset int32) action { return emit(asm.Mov.Imm(asm.R2, offset)) }
	behindHeader := do((ipHeader).load(asm.Byte), mask(0xf), emit(asm.LSh.Imm(asm.R0, 2), asm.Mov.Reg(asm.R2, asm.R0)))
	return do(
		frameHeader.clear(-frameHeader),
		emit(asm.Mov.Imm(asm.R7, 0), asm.Mov.Imm(asm.R8, 0)),
		when(etherType.is(onWire16(unix.ETH_P_IP)),
			at(0), fetch(ipHeader, 20),
			emit(asm.Mov.Imm(asm.R7, unix.AF_INET), asm.LoadMem(asm.R8, asm.RFP, int16(ipHeader+9), asm.Byte)),
			source.copyFrom(ipHeader+12, 4), destination.copyFrom(ipHeader+16, 4),
			when(not(isLaterFragment), behindHeader, fetch(transport, 4), when(isICMPError, behindHeader, fetch(transport, 28))),
		),
		when(etherType.is(onWire16(unix.ETH_P_IPV6)),
			at(0), fetch(ipHeader, 40), at(40), fetch(transport, 4),
			emit(asm.Mov.Imm(asm.R7, unix.AF_INET6), asm.LoadMem(asm.R8, asm.RFP, int16(ipHeader+6), asm.Byte)),
			source.copyFrom(ipHeader+8, 16), destination.copyFrom(ipHeader+24, 16),
		),
		when(either(registerIs(asm.R7, 0), isForAVLAN), otherwise),
		only(framed, frameHeader.into(asm.R3), emit(asm.Mov.Imm(asm.R4, 12)), call(asm.FnSkbLoadBytes, 0)),
	)
}

// routed holds if the host would forward the packet, had it come in by that interface. It leaves the way out in routedTo.
func routed(in int) condition {
	const size, loopback = 64, 1
	ask := do(
		scratch.clear(size), scratch.store(asm.R7, asm.Byte), (scratch+1).store(asm.R8, asm.Byte),
		(scratch+16).copyFrom(source, 16), (scratch+32).copyFrom(destination, 16),
		// The helper goes by the interface's own sysctl, which IPv6's forwarding does not.
		routedTo.set(uint32(in), asm.Word), when(isIPv6, routedTo.set(loopback, asm.Word)),
		callWith(asm.FnFibLookup, scratch, size, 0),
	)
	return after(ask, either(registerIs(asm.R0, unix.BPF_FIB_LKUP_RET_SUCCESS), resultWithin(unix.BPF_FIB_LKUP_RET_UNSUPP_LWT, unix.BPF_FIB_LKUP_RET_FRAG_NEEDED)))
}

const routedTo = scratch + 8

// hasSocket holds if the host has one that would take this IPv4 TCP or UDP packet.
func hasSocket(a *assembler, otherwise string) {
	const tupleLen, thisNamespace = 12, -1
	do(scratch.clear(16), scratch.copyFrom(source, 4), (scratch+4).copyFrom(destination, 4), (scratch+8).copyFrom(transport, 4))(a)
	finds := func(helper asm.BuiltinFunc) condition {
		release := emit(asm.Mov.Reg(asm.R1, asm.R0), asm.FnSkRelease.Call())
		return all(after(callWith(helper, scratch, tupleLen, thisNamespace, 0), found), after(release, all()))
	}
	either(all(isTCP, finds(asm.FnSkcLookupTcp)), all(isUDP, finds(asm.FnSkLookupUdp)))(a, otherwise)
}
