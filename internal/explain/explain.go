// Package explain tells from a config alone what the router would do with a packet.
//
// It may import config and the core.
package explain

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"qrouter/classify"
	"qrouter/internal/config"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/router"
)

// Packet is the one in question.
type Packet struct {
	proto    packet.Proto
	src, dst netip.AddrPort
	dscp     packet.DSCP
	length   int
}

// ParsePacket takes addresses with or without a port.
func ParsePacket(proto, src, dst, dscp string, length int) (p Packet, err error) {
	if p.proto, err = config.ParseProto(proto); err != nil {
		return p, err
	}
	for end, text := range map[*netip.AddrPort]string{&p.src: src, &p.dst: dst} {
		if addr, err := netip.ParseAddr(text); err == nil {
			*end = netip.AddrPortFrom(addr, 0)
		} else if *end, err = netip.ParseAddrPort(text); err != nil {
			return p, fmt.Errorf(`%q is not an address like "10.0.0.2", "10.0.0.2:5060" or "[fd00::2]:5060"`, text)
		}
	}
	if p.src.Addr().Is4() != p.dst.Addr().Is4() {
		return p, fmt.Errorf("%s and %s are of different IP versions", src, dst)
	}
	p.length = length
	if length < 1 || length > packet.MaxLen {
		return p, fmt.Errorf("no packet has a length of %d bytes", length)
	}
	p.dscp, err = config.ParseDSCP(dscp)
	return p, err
}

type explanation struct {
	*config.Spec
	Packet
	net  router.Config
	text strings.Builder
}

func (e *explanation) say(topic, format string, args ...any) {
	fmt.Fprintf(&e.text, "%-9s %s\n", topic, fmt.Sprintf(format, args...))
}

// Explain returns a line for each stage.
func Explain(cfg *config.Spec, p Packet) string {
	e := &explanation{Spec: cfg, Packet: p, net: cfg.Router}
	e.guessAddresses()
	now := config.Derive(cfg, config.Facts{LANs: config.LANNetworksOf(&e.net), Now: time.Now()})
	e.net.Rules = now.Rules
	e.net.Ceilings = now.Ceilings
	e.net.Pipelines = now.Pipelines
	e.net.NAT.Pinholes = now.NAT.Pinholes
	from, fromRouted, _ := e.net.SideOf(p.src.Addr())
	to, toRouted, toOwn := e.net.SideOf(p.dst.Addr())
	translated := e.net.NAT.Address.IsValid() && p.src.Addr().Is4()
	switch {
	case !fromRouted:
		e.say("dropped", "spoofed: no side leads to %v", p.src.Addr())
	case translated && p.dst.Addr() == e.net.Sides[0].Address.Addr():
		e.toPublicAddress(from)
	case toOwn:
		e.say("route", "%s → the router itself, which answers ping", e.name(from))
	case e.carriesGroup() && from == 0:
		e.say("route", "%s → the LANs that have joined, download", e.name(from))
		e.classify(packet.Download, packet.Flow{LAN: p.dst, Remote: p.src, Proto: p.proto})
	case !toRouted && !e.carriesGroup(), from == 0 && to == 0:
		e.say("dropped", "no_route: %v is not forwarded to", p.dst.Addr())
	case to == 0, e.carriesGroup():
		e.say("route", "%s → %s, upload", e.name(from), e.name(0))
		if translated && e.isExempt(p.src.Addr()) {
			e.say("nat", "none: the source is in nat.exempt")
		} else if translated {
			e.say("nat", "the source becomes %s", e.public())
		}
		e.classify(packet.Upload, packet.Flow{LAN: p.src, Remote: p.dst, Proto: p.proto})
	case from == 0:
		e.inbound(to, translated && !e.isExempt(p.dst.Addr()))
	default:
		e.say("route", "%s → %s, between LANs: neither translated nor shaped", e.name(from), e.name(to))
		e.betweenLANs(e.src, e.dst)
	}
	return e.text.String()
}

func (e *explanation) isExempt(addr netip.Addr) bool {
	return slices.ContainsFunc(e.net.Exempt, func(network netip.Prefix) bool { return network.Contains(addr) })
}

// carriesGroup takes a gateway for a wire, unless it cannot be one.
func (e *explanation) carriesGroup() bool {
	group := e.dst.Addr()
	return (e.net.Multicast.Enabled || e.Attach != config.AttachRoutes) && group.IsMulticast() && !group.IsLinkLocalMulticast() && !group.IsInterfaceLocalMulticast()
}

// guessAddresses stands in for real interfaces, whose addresses the config does not have.
func (e *explanation) guessAddresses() {
	e.net.Sides = slices.Clone(e.net.Sides)
	wan := &e.net.Sides[0]
	if wan.Kernel {
		wan.Address = netip.PrefixFrom(e.net.NAT.Address, 32)
		wan.Address6 = netip.MustParsePrefix("100::/128")
		if !wan.Address.IsValid() {
			wan.Address = netip.PrefixFrom(config.Placeholder, 32)
		}
	}
	for i := range e.net.Sides[1:] {
		lan, subnet := &e.net.Sides[i+1], e.Sides[i+1].Interface.Subnet
		if side, _, _ := e.net.SideOf(e.src.Addr()); lan.Kernel && !subnet.IsValid() && side == 0 && (e.src.Addr().IsPrivate() || e.src.Addr().Is6()) {
			subnet = netip.PrefixFrom(e.src.Addr(), e.src.Addr().BitLen())
			e.say("assumed", "%v is on %s", e.src.Addr(), e.name(i+1))
		}
		if subnet.IsValid() {
			lan.Routes = []netip.Prefix{subnet}
		}
	}
	from, _, _ := e.net.SideOf(e.src.Addr())
	if to, _, _ := e.net.SideOf(e.dst.Addr()); wan.Kernel && from == 0 && to == 0 && e.dst.Addr().Is4() {
		wan.Address = netip.PrefixFrom(e.dst.Addr(), 32)
		e.say("assumed", "%v is the address of %s", e.dst.Addr(), e.name(0))
		if e.dst.Addr().IsPrivate() {
			e.say("assumed", "it is not a LAN host's: to see a forward to one, give the public address and port")
		}
	} else if wan.Kernel && to == 0 && e.dst.Addr().IsPrivate() {
		e.say("assumed", "%v is beyond %s, and not on a LAN", e.dst.Addr(), e.name(0))
	}
}

func (e *explanation) name(side int) string {
	switch chosen := e.Sides[side].Interface; {
	case chosen.Name != "":
		return chosen.Name
	case chosen.Subnet.IsValid():
		return "the interface in " + chosen.Subnet.String()
	}
	return e.Sides[side].Device.Name
}

func (e *explanation) public() string {
	if e.net.Sides[0].Kernel {
		return "the address of " + e.name(0)
	}
	return e.net.NAT.Address.String()
}

func (e *explanation) toPublicAddress(from int) {
	remote := e.src.Addr()
	if from != 0 {
		remote = e.dst.Addr()
	}
	lan, forwarded := nat.Forwarded(e.net.NAT.Forwards, e.proto, e.dst.Port(), remote)
	switch {
	case !forwarded:
		e.say("route", "%s → the WAN address", e.name(from))
		e.say("nat", "no forward takes it, so it passes only as a reply, in its flow's class: explain the other direction")
	case !lan.Addr().IsValid():
		i := slices.IndexFunc(e.net.NAT.Forwards, func(f nat.Forward) bool {
			_, takesIt := nat.Forwarded([]nat.Forward{f}, e.proto, e.dst.Port(), remote)
			return takesIt
		})
		e.say("route", "%s → a LAN", e.name(from))
		e.say("nat", "forwarded to port %d of %s: for the rest, explain a reply from that device's address", lan.Port(), e.ForwardedTo(i))
	case from != 0:
		e.say("route", "%s → back to a LAN, hairpinned and not shaped", e.name(from))
		e.say("nat", "forwarded to %v, from %s", lan, e.public())
		e.betweenLANs(netip.AddrPortFrom(e.dst.Addr(), e.src.Port()), lan)
	default:
		e.say("route", "%s → a LAN, download", e.name(from))
		e.say("nat", "forwarded to %v", lan)
		e.classify(packet.Download, packet.Flow{LAN: lan, Remote: e.src, Proto: e.proto})
	}
}

// betweenLANs takes the packet's destination after any forward.
func (e *explanation) betweenLANs(src, dst netip.AddrPort) {
	var verdict classify.Verdict
	classify.New(e.net.Rules).EvaluateBetweenLANs(&verdict, &packet.Flow{LAN: src, Remote: dst, Proto: e.proto}, e.dscp, e.length)
	if len(verdict.Matched) == 0 {
		return
	}
	e.listRules(&verdict)
	if e.IsGateway() && e.Attach != config.AttachRoutes {
		e.say("skipped", "in tc/eBPF mode, no rule applies between LANs")
		return
	}
	rule := verdict.Rule
	if rule.Action != classify.Pass {
		e.say("dropped", "rule_%v", rule.Action)
		return
	}
	e.ruleEffects(rule)
	e.ruleDelay(rule)
}

func (e *explanation) inbound(to int, translated bool) {
	flow := packet.Flow{LAN: e.dst, Remote: e.src, Proto: e.proto}
	e.say("route", "%s → %s, download", e.name(0), e.name(to))
	opened := slices.ContainsFunc(e.net.NAT.Pinholes, func(p nat.Pinhole) bool { return p.Admits(flow) })
	if translated || e.dst.Addr().Is6() && e.net.NAT.FilterIPv6 && !opened {
		e.say("filter", "it passes only as a reply; anything else is dropped as unsolicited")
		for _, p := range e.net.NAT.Pinholes {
			if p.To = netip.PrefixFrom(e.dst.Addr(), e.dst.Addr().BitLen()); len(p.MACs) > 0 && !translated && p.Admits(flow) {
				e.say("filter", "but an [[allow]] lets it in if %v has a MAC address of %v", e.dst.Addr(), p.MACs)
			}
		}
	}
	e.classify(packet.Download, flow)
}
