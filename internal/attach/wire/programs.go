package wire

import (
	"net"
	"net/netip"

	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// plan is what the programs are made from. When it changes, they are made again.
type plan struct {
	maps *maps
	wan  end
	// wanDevice and hostDevice are TUN devices.
	wanDevice, hostDevice int
	// lans is empty for a wire that only shapes, which guards nothing.
	lans []lan
	// public is the address for hairpins, if there is one.
	public netip.Addr
	// guardsPorts keeps the host from resetting the LANs' connections while no router runs.
	guardsPorts bool
	// hostHairpins is set if the host itself can reach anything by a hairpin.
	hostHairpins bool
	// forwards4 and forwards6 say whether the WAN could reach the host's other networks without us.
	forwards4, forwards6 bool
	// These mark what the router has seen. They are random, since both last beyond a veth, where another router may be.
	downloadMark uint16
	hairpinMark  uint32
}

type lan struct {
	end
	device int
}

var loopback = end{index: 1, mac: make(net.HardwareAddr, 6)}

// programs returns the one for each hook.
func (p *plan) programs() map[hook]asm.Instructions {
	programs := map[hook]asm.Instructions{
		{p.wanDevice, ingress}:  assemble(parse(false, drop), p.send(p.wan)),
		{p.hostDevice, ingress}: assemble(parse(false, drop), emit(asm.Mov.Imm(asm.R0, int32(p.downloadMark)), asm.StoreMem(asm.R6, int16(tcIndex), asm.R0, asm.Word)), p.receive(p.wan)),
	}
	if p.wan.index != 0 {
		programs[hook{p.wan.index, egress}], programs[hook{p.wan.index, ingress}] = assemble(p.wanEgress()), assemble(p.wanIngress())
	}
	for _, l := range p.lans {
		programs[hook{l.device, ingress}] = assemble(p.writtenToLAN(l))
		if l.index != 0 {
			programs[hook{l.index, ingress}], programs[hook{l.index, egress}] = assemble(p.lanIngress(l)), assemble(p.lanEgress(l))
		}
	}
	if p.hostHairpins {
		programs[hook{loopback.index, egress}] = assemble(p.loopbackEgress())
	}
	return programs
}

func (p *plan) forEachLAN(step func(lan) action) action {
	var steps []action
	for _, l := range p.lans {
		steps = append(steps, step(l))
	}
	return do(steps...)
}

func (p *plan) wanEgress() action {
	isGateway, framed := len(p.lans) > 0, p.wan.framed()
	return do(
		when(cameInBy.is(uint32(p.wanDevice)), pass),
		parse(framed, pass), when(isLocalMulticast, pass),
		p.forEachLAN(func(l lan) action {
			return only(l.index != 0, when(cameInBy.is(uint32(l.index)), when(p.maps.routerRuns, p.divert(p.wan, true, l.device)), drop))
		}),
		// The gateway's own address on a LAN is among these. In IPv6 it is fit for the WAN.
		only(isGateway, when(all(not(p.maps.routerRuns), either(isIPv4, not(cameInBy.is(0))), p.maps.onALAN(source)), drop)),
		only(framed, when(not(either(isMulticast, after(do(frameHeader.load(asm.Byte), mask(1)), registerIs(asm.R0, 0)))), pass)), // a broadcast
		only(framed && isGateway, when(not((frameHeader+6).holdsMAC(p.wan.mac)), pass)),                                           // a macvlan's
		when(either(belongsToLink, not(p.maps.routerRuns)), pass),
		p.divert(p.wan, true, p.hostDevice),
	)
}

func (p *plan) wanIngress() action {
	isGateway := len(p.lans) > 0
	forbidden := either(
		all(isIPv4, fixed(!p.forwards4)), all(isIPv6, fixed(!p.forwards6)),
		either(p.routedToALAN()...), p.maps.onALAN(destination),
	)
	return do(
		when(tcIndex.is(uint32(p.downloadMark)), pass),
		parse(p.wan.framed(), pass),
		when(isMulticast, when(all(not(isLocalMulticast), p.maps.routerRuns), p.divert(p.wan, false, p.wanDevice)), pass),
		when(not(either(packetType.is(unix.PACKET_HOST), all(fixed(!isGateway), packetType.is(unix.PACKET_OTHERHOST)))), pass),
		when(all(not(belongsToLink), p.maps.routerRuns), p.divert(p.wan, false, p.wanDevice)),
		only(isGateway,
			when(all(routed(p.wan.index), forbidden),
				// A lease is offered to an address that is not ours yet. Its client hears a broadcast too, and none is forwarded.
				when(belongsToLink, call(asm.FnSkbChangeType, unix.PACKET_BROADCAST), pass),
				drop),
			only(p.guardsPorts, when(all(not(belongsToLink), p.maps.portIsRouters), drop)),
		),
		pass,
	)
}

func (p *plan) routedToALAN() (conditions []condition) {
	for _, l := range p.lans {
		conditions = append(conditions, routedTo.is(uint32(l.index), asm.Word))
	}
	return append(conditions, fixed(false))
}

// mayBeWAN holds for the interface in a slot if that is the WAN, or may be the one that has replaced it, and has no hooks yet.
func (p *plan) mayBeWAN(index slot) condition {
	return either(index.is(uint32(p.wan.index), asm.Word), all(not(p.maps.wanExists), not(p.maps.knows(index))))
}

func (p *plan) inOrder() condition { return all(p.maps.routerRuns, p.maps.wanExists) }

// hairpin takes what may be for a LAN host, of the packets to the public address. The rest does not depend on the router.
func (p *plan) hairpin(alsoTaken condition, take action) action {
	return when(destination.holds(p.public),
		when(either(alsoTaken, p.maps.portIsRouters), when(p.maps.routerRuns, take), only(p.guardsPorts, when(not(alsoTaken), drop))),
		pass)
}

func (p *plan) lanIngress(l lan) action {
	return do(
		when(either(flowHash.is(p.hairpinMark), not(packetType.is(unix.PACKET_HOST))), pass),
		parse(l.framed(), pass),
		p.hairpin(either(isICMPError, all(either(isTCP, isUDP), isFragment)), p.divert(l.end, false, l.device)),
		when(all(not(p.inOrder()), routed(l.index), p.mayBeWAN(routedTo)), drop),
		pass,
	)
}

func (p *plan) lanEgress(l lan) action {
	const origin = scratch + 56
	toRouter := do(when(p.maps.routerRuns, redirect(l.device, 0)), drop)
	return do(
		when(flowHash.is(p.hairpinMark), toRouter),
		when(all(not(cameInBy.is(0)), p.inOrder()), pass),
		parse(l.framed(), pass), when(isMulticast, pass),
		when(cameInBy.is(0), only(p.public.IsValid(), when(all(isUnreachable, p.maps.onALAN(quotedDestination), p.maps.routerRuns), toRouter)), pass),
		origin.clear(8), cameInBy.load(), origin.store(asm.R0, asm.Word),
		when(p.mayBeWAN(origin), drop),
		pass,
	)
}

// writtenToLAN sorts what the router writes to a LAN's device, as router/hairpin.go says.
func (p *plan) writtenToLAN(l lan) action {
	return do(
		parse(false, drop),
		when(source.holds(p.public), when(either(destination.holds(p.public), p.maps.isLocal(destination)), sendByRoute(loopback)), sendByRoute(l.end)),
		when(refusesSource, sendToNeighbour(l.end)),
		when(either(isIPv6, all(isICMP, not(destination.holds(p.public)))), sendByRoute(l.end)),
		call(asm.FnSetHash, int32(p.hairpinMark)),
		p.receive(l.end),
	)
}

func (p *plan) loopbackEgress() action {
	hostUnreachable := all(isUnreachable, source.holds(p.public), p.maps.onALAN(quotedDestination))
	return do(
		when(not(cameInBy.is(0)), pass),
		parse(true, pass),
		p.hairpin(hostUnreachable, redirect(p.hostDevice, 0)),
		pass,
	)
}
