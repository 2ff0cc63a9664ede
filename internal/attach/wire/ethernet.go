package wire

import (
	"encoding/binary"
	"net"

	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// A TUN device carries no Ethernet header, so the hooks remember each one and
// put it back. That keeps the next hop that the host chose, by whatever rule or
// mark, and the sender's address, by which a firewall may go.

// iface is a real interface.
type iface struct {
	index int              // 0 while it is missing
	mac   net.HardwareAddr // nil unless it has Ethernet's frames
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
	frameKeyLen       = 40
	frameAddressesLen = 12
)

// frameKey has the interface, and the address that translation leaves alone. Without
// translation it has both, since a bridge's port carries the frames of many hosts; so it has for a group.
func (p *plan) frameKey(e iface, outbound bool) action {
	remote := source
	local := destination
	direction := uint32(0)
	if outbound {
		remote = destination
		local = source
		direction = 1
	}
	return seq(scratch.clear(frameKeyLen), scratch.set(uint32(e.index), asm.Word), (scratch+4).set(direction, asm.Word),
		(scratch+8).copyFrom(remote, 16), when(anyOf(constant(len(p.lans) == 0), allOf(constant(!outbound), isMulticast)), (scratch+24).copyFrom(local, 16)))
}

// divert sends a packet that was going out by e, or coming in, to the router.
func (p *plan) divert(e iface, outbound bool, device int) action {
	unchanged := func(a *assembler, otherwise string) {
		for i := int16(0); i < frameAddressesLen; i += 4 {
			a.emit(asm.LoadMem(asm.R1, asm.R0, i, asm.Word), asm.LoadMem(asm.R2, asm.RFP, int16(frameHeader)+i, asm.Word), asm.JNE.Reg(asm.R1, asm.R2, otherwise))
		}
	}
	cacheHeader := seq(scratch.addressTo(asm.R2), frameHeader.addressTo(asm.R3),
		emit(asm.LoadMapPtr(asm.R1, p.maps.l2Headers.FD()), asm.Mov.Imm(asm.R4, unix.BPF_ANY), asm.FnMapUpdateElem.Call()))
	return seq(
		includeIf(e.isEthernet(), p.frameKey(e, outbound), when(not(allOf(mapHas(p.maps.l2Headers), unchanged)), cacheHeader)),
		when(not(vlanPresent.is(0)), call(asm.FnSkbVlanPop)),
		redirect(device, 0),
	)
}

// cachedHeader holds if the header is known, and then puts it on the stack.
func (p *plan) cachedHeader(e iface, outbound bool) condition {
	copyOut := func(a *assembler) {
		for i := int16(0); i < frameAddressesLen; i += 4 {
			seq(emit(asm.LoadMem(asm.R1, asm.R0, i, asm.Word)), (frameHeader+slot(i)).store(asm.R1, asm.Word))(a)
		}
	}
	return allOf(after(p.frameKey(e, outbound), mapHas(p.maps.l2Headers)), after(copyOut, allOf()))
}

// addFrameHeader writes the one on the stack.
var addFrameHeader = seq(
	etherType.load(), (frameHeader+frameAddressesLen).store(asm.R0, asm.Half),
	when(not(after(call(asm.FnSkbChangeHead, ethernetLen, 0), registerIs(asm.R0, 0))), drop),
	frameHeader.addressTo(asm.R3), emit(asm.Mov.Imm(asm.R4, ethernetLen), asm.Mov.Imm(asm.R5, 0)), call(asm.FnSkbStoreBytes, 0),
)

// sendByRoute leaves the next hop to the routes that lead out of e.
func sendByRoute(e iface) action {
	switch {
	case e.index == 0:
		return drop
	case !e.isEthernet():
		return redirect(e.index, 0)
	}
	return seq(addFrameHeader, emit(asm.Mov.Imm(asm.R1, int32(e.index)), asm.Mov.Imm(asm.R2, 0), asm.Mov.Imm(asm.R3, 0), asm.Mov.Imm(asm.R4, 0),
		asm.FnRedirectNeigh.Call(), asm.Return()))
}

// sendToNeighbour is for an IPv6 destination that is on e's link, whatever the routes say.
func sendToNeighbour(e iface) action {
	if !e.isEthernet() {
		return sendByRoute(e)
	}
	const nextHopLen = 20 // of a struct bpf_redir_neigh
	return seq(addFrameHeader, scratch.clear(24), scratch.set(unix.AF_INET6, asm.Word), (scratch+4).copyFrom(destination, 16), scratch.addressTo(asm.R2),
		emit(asm.Mov.Imm(asm.R1, int32(e.index)), asm.Mov.Imm(asm.R3, nextHopLen), asm.Mov.Imm(asm.R4, 0), asm.FnRedirectNeigh.Call(), asm.Return()))
}

// send puts a packet on e's cable.
func (p *plan) send(e iface) action {
	return seq(includeIf(e.isEthernet(), when(p.cachedHeader(e, true), addFrameHeader, redirect(e.index, 0))), sendByRoute(e))
}

// receive lets a packet come in by e.
func (p *plan) receive(e iface) action {
	if e.index == 0 {
		return drop
	}
	return seq(includeIf(e.isEthernet(), when(not(p.cachedHeader(e, false)), frameHeader.setMAC(e.mac)), addFrameHeader), redirect(e.index, unix.BPF_F_INGRESS))
}
