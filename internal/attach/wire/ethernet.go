package wire

import (
	"encoding/binary"
	"net"

	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// A TUN device carries no Ethernet header, so the hooks cache each header on the way into the
// router and restore it on the way out. That preserves the next hop that the host chose, whatever
// policy rule or mark it used, and the sender's MAC address, which firewall rules may match.

// iface is a real network interface.
type iface struct {
	index int              // 0 while it is missing
	mac   net.HardwareAddr // nil for a link without Ethernet headers, such as PPP
}

func (e iface) isEthernet() bool { return e.mac != nil }

func (s slot) equalsMAC(mac net.HardwareAddr) condition {
	var halves []condition
	for i := 0; i < len(mac); i += 2 {
		halves = append(halves, (s+slot(i)).is(uint32(binary.NativeEndian.Uint16(mac[i:])), asm.Half))
	}
	return allOf(halves...)
}

func (s slot) setMAC(mac net.HardwareAddr) action {
	var halves []action
	for i := 0; i < len(mac); i += 2 {
		halves = append(halves, (s+slot(i)).set(uint32(binary.NativeEndian.Uint16(mac[i:])), asm.Half))
	}
	return seq(halves...)
}

const (
	frameKeyLen       = 40 // the interface index, the direction and two IP addresses
	frameAddressesLen = 12 // the two MAC addresses
)

// frameKey builds a key of the header cache in scratch. A gateway leaves the local IP address
// out, because NAT changes it. It is included for a shaper, since a bridge's port carries the
// frames of many hosts, and for received multicast, whose MAC address depends on the group.
func (p *plan) frameKey(e iface, outbound bool) action {
	remote := source
	local := destination
	direction := uint32(0)
	if outbound {
		remote, local = local, remote
		direction = 1
	}
	needsLocal := anyOf(constant(len(p.lans) == 0), allOf(constant(!outbound), isMulticast))
	return seq(
		scratch.clear(frameKeyLen),
		scratch.set(uint32(e.index), asm.Word),
		(scratch+4).set(direction, asm.Word),
		(scratch+8).copyFrom(remote, 16),
		when(needsLocal, (scratch+24).copyFrom(local, 16)),
	)
}

// divert caches the Ethernet header of a packet on e, and redirects the packet to one of the router's TUN devices.
func (p *plan) divert(e iface, outbound bool, tun int) action {
	// An update costs more than a lookup, and the header seldom changes.
	unchanged := func(a *assembler, otherwise string) {
		for i := int16(0); i < frameAddressesLen; i += 4 {
			a.emit(
				asm.LoadMem(asm.R1, asm.R0, i, asm.Word),
				asm.LoadMem(asm.R2, asm.RFP, int16(frameHeader)+i, asm.Word),
				asm.JNE.Reg(asm.R1, asm.R2, otherwise),
			)
		}
	}
	cacheHeader := seq(
		scratch.addressTo(asm.R2),
		frameHeader.addressTo(asm.R3),
		emit(
			asm.LoadMapPtr(asm.R1, p.maps.l2Headers.FD()),
			asm.Mov.Imm(asm.R4, unix.BPF_ANY),
			asm.FnMapUpdateElem.Call(),
		),
	)
	return seq(
		includeIf(e.isEthernet(),
			p.frameKey(e, outbound),
			when(not(allOf(mapHas(p.maps.l2Headers), unchanged)), cacheHeader)),
		when(not(vlanPresent.is(0)), call(asm.FnSkbVlanPop)), // a priority tag
		redirect(tun, 0),
	)
}

// cachedHeader is true if the cache has the packet's Ethernet header, and then copies it to the
// stack.
func (p *plan) cachedHeader(e iface, outbound bool) condition {
	copyOut := func(a *assembler) {
		for i := int16(0); i < frameAddressesLen; i += 4 {
			seq(emit(asm.LoadMem(asm.R1, asm.R0, i, asm.Word)), (frameHeader+slot(i)).store(asm.R1, asm.Word))(a)
		}
	}
	return allOf(after(p.frameKey(e, outbound), mapHas(p.maps.l2Headers)), after(copyOut, always))
}

// addFrameHeader prepends the Ethernet header that is on the stack.
var addFrameHeader = seq(
	etherType.load(),
	(frameHeader+frameAddressesLen).store(asm.R0, asm.Half),
	when(not(after(call(asm.FnSkbChangeHead, ethernetLen, 0), registerIs(asm.R0, 0))), drop),
	frameHeader.addressTo(asm.R3),
	emit(asm.Mov.Imm(asm.R4, ethernetLen), asm.Mov.Imm(asm.R5, 0)),
	call(asm.FnSkbStoreBytes, 0),
)

// sendByRoute transmits on e, and lets the kernel look up the next hop and its MAC address.
func sendByRoute(e iface) action {
	switch {
	case e.index == 0:
		return drop
	case !e.isEthernet():
		return redirect(e.index, 0)
	}
	return seq(
		addFrameHeader, // the helper expects one, and overwrites it
		emit(
			asm.Mov.Imm(asm.R1, int32(e.index)),
			asm.Mov.Imm(asm.R2, 0),
			asm.Mov.Imm(asm.R3, 0),
			asm.Mov.Imm(asm.R4, 0),
			asm.FnRedirectNeigh.Call(),
			asm.Return(),
		),
	)
}

// sendToNeighbour transmits on e to an IPv6 destination that it treats as on-link, whatever the routes say.
func sendToNeighbour(e iface) action {
	if !e.isEthernet() {
		return sendByRoute(e)
	}
	const nextHopLen = 20 // of struct bpf_redir_neigh
	return seq(
		addFrameHeader,
		scratch.clear(24),
		scratch.set(unix.AF_INET6, asm.Word),
		(scratch+4).copyFrom(destination, 16),
		scratch.addressTo(asm.R2),
		emit(
			asm.Mov.Imm(asm.R1, int32(e.index)),
			asm.Mov.Imm(asm.R3, nextHopLen),
			asm.Mov.Imm(asm.R4, 0),
			asm.FnRedirectNeigh.Call(),
			asm.Return(),
		),
	)
}

// send transmits on e with the cached Ethernet header, or by the routes if there is none.
func (p *plan) send(e iface) action {
	return seq(
		includeIf(e.isEthernet(), when(p.cachedHeader(e, true), addFrameHeader, redirect(e.index, 0))),
		sendByRoute(e),
	)
}

// receive injects the packet at e's ingress. Without a cached header it is addressed to e, so that the host accepts it.
func (p *plan) receive(e iface) action {
	if e.index == 0 {
		return drop
	}
	return seq(
		includeIf(e.isEthernet(),
			when(not(p.cachedHeader(e, false)), frameHeader.setMAC(e.mac)),
			addFrameHeader),
		redirect(e.index, unix.BPF_F_INGRESS),
	)
}
