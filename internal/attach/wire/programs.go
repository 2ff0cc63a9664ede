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
	wan  iface
	// wanTUN and hostDevice are TUN devices.
	wanTUN, hostTUN int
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
	iface
	tun int
}

var loopback = iface{index: 1, mac: make(net.HardwareAddr, 6)}

// programs returns the one for each hook.
func (p *plan) programs() map[hook]asm.Instructions {
	programs := map[hook]asm.Instructions{
		{p.wanTUN, ingress}:  assemble(parse(false, drop), p.send(p.wan)),
		{p.hostTUN, ingress}: assemble(parse(false, drop), emit(asm.Mov.Imm(asm.R0, int32(p.downloadMark)), asm.StoreMem(asm.R6, int16(tcIndex), asm.R0, asm.Word)), p.receive(p.wan)),
	}
	if p.wan.index != 0 {
		programs[hook{p.wan.index, egress}] = assemble(p.wanEgress())
		programs[hook{p.wan.index, ingress}] = assemble(p.wanIngress())
	}
	for _, l := range p.lans {
		programs[hook{l.tun, ingress}] = assemble(p.lanTUNIngress(l))
		if l.index != 0 {
			programs[hook{l.index, ingress}] = assemble(p.lanIngress(l))
			programs[hook{l.index, egress}] = assemble(p.lanEgress(l))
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
	return seq(steps...)
}

func (p *plan) wanEgress() action {
	isGateway := len(p.lans) > 0
	ethernet := p.wan.isEthernet()
	return seq(
		when(ingressIfindex.is(uint32(p.wanTUN)), pass),
		parse(ethernet, pass), when(isLocalMulticast, pass),
		p.forEachLAN(func(l lan) action {
			return includeIf(l.index != 0, when(ingressIfindex.is(uint32(l.index)), when(p.maps.routerAlive, p.divert(p.wan, true, l.tun)), drop))
		}),
		// The gateway's own address on a LAN is among these. In IPv6 it is fit for the WAN.
		includeIf(isGateway, when(allOf(not(p.maps.routerAlive), anyOf(isIPv4, not(ingressIfindex.is(0))), p.maps.inLANNetwork(source)), drop)),
		includeIf(ethernet, when(not(anyOf(isMulticast, after(seq(frameHeader.load(asm.Byte), mask(1)), registerIs(asm.R0, 0)))), pass)), // a broadcast
		includeIf(ethernet && isGateway, when(not((frameHeader+6).equalsMAC(p.wan.mac)), pass)),                                          // a macvlan's
		when(anyOf(isLinkControl, not(p.maps.routerAlive)), pass),
		p.divert(p.wan, true, p.hostTUN),
	)
}

func (p *plan) wanIngress() action {
	isGateway := len(p.lans) > 0
	forbidden := anyOf(
		allOf(isIPv4, constant(!p.forwards4)), allOf(isIPv6, constant(!p.forwards6)),
		anyOf(p.routedToLAN()...), p.maps.inLANNetwork(destination),
	)
	return seq(
		when(tcIndex.is(uint32(p.downloadMark)), pass),
		parse(p.wan.isEthernet(), pass),
		when(isMulticast, when(allOf(not(isLocalMulticast), p.maps.routerAlive), p.divert(p.wan, false, p.wanTUN)), pass),
		when(not(anyOf(packetType.is(unix.PACKET_HOST), allOf(constant(!isGateway), packetType.is(unix.PACKET_OTHERHOST)))), pass),
		when(allOf(not(isLinkControl), p.maps.routerAlive), p.divert(p.wan, false, p.wanTUN)),
		includeIf(isGateway,
			when(allOf(routed(p.wan.index), forbidden),
				// A lease is offered to an address that is not ours yet. Its client hears a broadcast too, and none is forwarded.
				when(isLinkControl, call(asm.FnSkbChangeType, unix.PACKET_BROADCAST), pass),
				drop),
			includeIf(p.guardsPorts, when(allOf(not(isLinkControl), p.maps.isNATPort), drop)),
		),
		pass,
	)
}

func (p *plan) routedToLAN() (conditions []condition) {
	for _, l := range p.lans {
		conditions = append(conditions, routedTo.is(uint32(l.index), asm.Word))
	}
	return append(conditions, constant(false))
}

// mayBeWAN holds for the interface in a slot if that is the WAN, or may be the one that has replaced it, and has no hooks yet.
func (p *plan) mayBeWAN(index slot) condition {
	return anyOf(index.is(uint32(p.wan.index), asm.Word), allOf(not(p.maps.wanExists), not(p.maps.knownInterface(index))))
}

func (p *plan) ready() condition { return allOf(p.maps.routerAlive, p.maps.wanExists) }

// hairpin takes what may be for a LAN host, of the packets to the public address. The rest does not depend on the router.
func (p *plan) hairpin(alsoTaken condition, take action) action {
	return when(destination.equalsAddr(p.public),
		when(anyOf(alsoTaken, p.maps.isNATPort), when(p.maps.routerAlive, take), includeIf(p.guardsPorts, when(not(alsoTaken), drop))),
		pass)
}

func (p *plan) lanIngress(l lan) action {
	return seq(
		when(anyOf(flowHash.is(p.hairpinMark), not(packetType.is(unix.PACKET_HOST))), pass),
		parse(l.isEthernet(), pass),
		p.hairpin(anyOf(isICMPError, allOf(anyOf(isTCP, isUDP), isFragment)), p.divert(l.iface, false, l.tun)),
		when(allOf(not(p.ready()), routed(l.index), p.mayBeWAN(routedTo)), drop),
		pass,
	)
}

func (p *plan) lanEgress(l lan) action {
	const origin = scratch + 56
	toRouter := seq(when(p.maps.routerAlive, redirect(l.tun, 0)), drop)
	return seq(
		when(flowHash.is(p.hairpinMark), toRouter),
		when(allOf(not(ingressIfindex.is(0)), p.ready()), pass),
		parse(l.isEthernet(), pass), when(isMulticast, pass),
		when(ingressIfindex.is(0), includeIf(p.public.IsValid(), when(allOf(isUnreachable, p.maps.inLANNetwork(quotedDestination), p.maps.routerAlive), toRouter)), pass),
		origin.clear(8), ingressIfindex.load(), origin.store(asm.R0, asm.Word),
		when(p.mayBeWAN(origin), drop),
		pass,
	)
}

// lanTUNIngress sorts what the router writes to a LAN's device, as router/hairpin.go says.
func (p *plan) lanTUNIngress(l lan) action {
	return seq(
		parse(false, drop),
		when(source.equalsAddr(p.public), when(anyOf(destination.equalsAddr(p.public), p.maps.isLocal(destination)), sendByRoute(loopback)), sendByRoute(l.iface)),
		when(isSourcePolicyError, sendToNeighbour(l.iface)),
		when(anyOf(isIPv6, allOf(isICMP, not(destination.equalsAddr(p.public)))), sendByRoute(l.iface)),
		call(asm.FnSetHash, int32(p.hairpinMark)),
		p.receive(l.iface),
	)
}

func (p *plan) loopbackEgress() action {
	hostUnreachable := allOf(isUnreachable, source.equalsAddr(p.public), p.maps.inLANNetwork(quotedDestination))
	return seq(
		when(not(ingressIfindex.is(0)), pass),
		parse(true, pass),
		p.hairpin(hostUnreachable, redirect(p.hostTUN, 0)),
		pass,
	)
}
