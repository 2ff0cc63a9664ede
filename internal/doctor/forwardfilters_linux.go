package doctor

import (
	"fmt"
	"net/netip"
	"slices"

	"qrouter/internal/config"
	"qrouter/internal/linux/firewall"
	"qrouter/nat"
)

// maxPorts bounds the ports of one forward that are tried.
const maxPorts = 256

// checkForwardFilters finds a rule that keeps some clients from a forward by its public address or
// port, which the firewall does not see in tc/eBPF mode.
func (e *examination) checkForwardFilters(rules *firewall.Ruleset) {
	if e.mode != config.Wire || e.Names[0] == "" || !e.now.Sides[0].Address.IsValid() {
		return
	}
	for _, f := range e.cfg.Router.NAT.Forwards {
		if !f.To.Addr().IsValid() { // only the running router knows a device's address
			continue
		}
		rule, target, found := e.bypassedFilter(rules, f)
		if !found {
			continue
		}
		matches := fmt.Sprintf("ip daddr %v %v dport %d", target.Addr(), f.Proto, target.Port())
		if rule.Program != "nft" {
			matches = fmt.Sprintf("-d %v -p %v --dport %d", target.Addr(), f.Proto, target.Port())
		}
		e.problem("forwards",
			fmt.Sprintf("%v does not protect the forward of %v %v: it drops by the public address or port, and in tc/eBPF mode that chain sees %v",
				rule, f.Proto, f.Ports, target),
			fmt.Sprintf("make the rule match %q instead, or replace it with a list of the allowed clients in the forward's from", matches))
	}
}

func (e *examination) bypassedFilter(rules *firewall.Ruleset, f nat.Forward) (rule firewall.Rule, target netip.AddrPort, found bool) {
	public := e.now.Sides[0].Address.Addr()
	for n := range min(f.Ports.Last-f.Ports.First, maxPorts-1) + 1 {
		p := firewall.Packet{
			In:    e.Names[0],
			Dst:   netip.AddrPortFrom(f.To.Addr(), f.To.Port()+n),
			Proto: uint8(f.Proto),
			Local: firewall.LocalAddress{Addr: public, Interface: e.Names[0]},
		}
		withDNAT := p
		withDNAT.DstBeforeNAT = netip.AddrPortFrom(public, f.Ports.First+n)
		_, closed := rules.DropsOutsideForward(p)
		// A rule that would drop every client is there for the host's own ports.
		_, closedWithDNAT := rules.DropsOutsideForward(withDNAT)
		if closed || closedWithDNAT {
			continue
		}
		matching := rules.MayDropBeforeRouting(p)
		for _, rule := range rules.MayDropBeforeRouting(withDNAT) {
			if !slices.Contains(matching, rule) {
				return rule, p.Dst, true
			}
		}
	}
	return rule, target, false
}
