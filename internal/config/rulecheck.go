package config

import (
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"

	"qrouter/classify"
	"qrouter/packet"
	"qrouter/router"
)

// A rule that can never match makes a test pass that should fail. It gets a warning and not an error, because
// released files have to load, and because a host's addresses can change.

// WarningsOn returns Warnings, those about forwards that lead nowhere, and one for each of RuleProblems.
func (c *Spec) WarningsOn(running *router.Config) []string {
	warnings := slices.Concat(c.Warnings, c.forwardWarnings(running))
	problems := c.RuleProblems(running)
	files := map[string]*positions{}
	for n, i := range slices.Sorted(maps.Keys(problems)) {
		if n == maxProblems {
			return append(warnings, fmt.Sprintf("%d more rules can never match: see `qrouter rule list`", len(problems)-n))
		}
		at := problem{layer: c.ruleOrigins[i].layer, path: c.ruleOrigins[i].path}
		warnings = append(warnings, at.located(files).place()+" "+problems[i])
	}
	return warnings
}

// RuleProblems says of each rule that does not do what it says why, by its index. running is the Spec's Router, or
// that with the addresses of the real interfaces.
func (c *Spec) RuleProblems(running *router.Config) map[int]string {
	problems := maps.Clone(c.ruleProblems)
	view := viewOf(running, c.Sides[0].Mode == Netstack)
	for i := range c.Router.Rules {
		if problems[i] != "" {
			continue
		}
		if why := view.whyNoMatch(&c.Router.Rules[i]); why != "" {
			problems[i] = "can never match: " + why
		}
	}
	return problems
}

// maxComparedRules bounds the time for comparing each rule with those before it.
const maxComparedRules = 256

// checkRuleOrder leaves out rules that are added at run time, which may be meant to hide others for a while.
func (c *Spec) checkRuleOrder() {
	c.ruleProblems = map[int]string{}
	rules := c.Router.Rules
	isScheduled := map[int]bool{}
	for _, r := range c.variableRules {
		isScheduled[r.index] = !r.schedule.isAlways()
	}
	for i := range rules {
		for earlier := range min(i, maxComparedRules) {
			if rules[earlier].Name == "" && !rules[earlier].Continue && !isScheduled[earlier] && covers(&rules[earlier], &rules[i]) {
				c.ruleProblems[i] = fmt.Sprintf("can never match: %v before it takes all of its packets; put this rule first, or add continue = true to that one",
					c.ruleOrigins[earlier].path)
				break
			}
		}
	}
	if last := len(rules) - 1; last >= 0 && rules[last].Sets() == classify.SetsAction && rules[last].Action == classify.Pass {
		c.ruleProblems[last] = `has no effect: "pass" only hides later rules, and there are none; to exempt its traffic from the link, write bypass = true`
	}
}

// covers reports whether one rule is sure to match each packet that another does.
func covers(wide, narrow *classify.Rule) bool {
	hasPort := coversAll(wide.Ports, narrow.Ports, spans) || coversAll(wide.Ports, narrow.LANPorts, spans) || coversAll(wide.Ports, narrow.RemotePorts, spans)
	return coversEnd(wide.LAN, narrow.LAN, wide.LANDevices, narrow.LANDevices) &&
		coversEnd(wide.Remote, narrow.Remote, wide.RemoteDevices, narrow.RemoteDevices) && coversAll(wide.Groups, narrow.Groups, contains) &&
		hasPort && coversAll(wide.LANPorts, narrow.LANPorts, spans) && coversAll(wide.RemotePorts, narrow.RemotePorts, spans) &&
		coversAll(wide.Lengths, narrow.Lengths, spans) && coversAll(wide.Protos, narrow.Protos, equal) &&
		coversAll(wide.DSCPs, narrow.DSCPs, equal) && coversAll(wide.Directions, narrow.Directions, equal)
}

// coversEnd compares the networks and the devices at one end of two rules.
func coversEnd(wide, narrow []netip.Prefix, wideDevices, narrowDevices []classify.Device) bool {
	if len(wideDevices)+len(narrowDevices) == 0 || len(wide)+len(wideDevices) == 0 {
		return coversAll(wide, narrow, contains)
	}
	sameName := func(a, b classify.Device) bool { return a.Name == b.Name }
	return len(narrow)+len(narrowDevices) > 0 && (len(narrow) == 0 || isWithin(narrow, wide)) &&
		(len(narrowDevices) == 0 || len(wideDevices) > 0 && coversAll(wideDevices, narrowDevices, sameName))
}

// coversAll takes an empty list for one of every value.
func coversAll[T any](wide, narrow []T, covers func(wide, narrow T) bool) bool {
	for _, n := range narrow {
		if len(wide) > 0 && !slices.ContainsFunc(wide, func(w T) bool { return covers(w, n) }) {
			return false
		}
	}
	return len(wide) == 0 || len(narrow) > 0
}

func equal[T comparable](a, b T) bool { return a == b }

func contains(outer, inner netip.Prefix) bool {
	return outer.Bits() <= inner.Bits() && outer.Contains(inner.Addr())
}

// isWithin reports whether there are entries, and each lies in one of the networks.
func isWithin(entries, networks []netip.Prefix) bool {
	return len(networks) > 0 && coversAll(networks, entries, contains)
}

func overlapAny(entries, networks []netip.Prefix) bool {
	return slices.ContainsFunc(entries, func(entry netip.Prefix) bool { return slices.ContainsFunc(networks, entry.Overlaps) })
}

// routerView has the addresses that a router's rules can see.
type routerView struct {
	// subnets has those of each LAN, and inside also the networks behind them and the router's own addresses.
	subnets [][]netip.Prefix
	inside  []netip.Prefix
	own     []netip.Prefix
	// knowsInside is not set where the host may route for networks that the router has not been told of.
	knowsInside bool
	// relays is set if the router carries traffic from one inside network to another.
	relays   bool
	loopback []netip.Prefix
	isExec   bool
	// bypassesLinkControl is set in tc/eBPF mode and for `shape`, where DHCP and link-local multicast do not reach the router.
	bypassesLinkControl bool
}

func viewOf(cfg *router.Config, isExec bool) *routerView {
	v := &routerView{knowsInside: true, loopback: cfg.Loopback, isExec: isExec}
	lans := 0
	for i, side := range cfg.Sides {
		v.knowsInside = v.knowsInside && !side.Kernel
		var subnets []netip.Prefix
		for _, address := range []netip.Prefix{side.Address, side.Address6} {
			if address.IsValid() && i == 0 {
				v.own = append(v.own, hostPrefix(address.Addr()))
			} else if address.IsValid() {
				subnets = append(subnets, address.Masked())
			}
		}
		if i > 0 {
			lans++
			v.subnets = append(v.subnets, subnets)
			v.inside = slices.Concat(v.inside, subnets, side.Routes)
			v.relays = v.relays || lans > 1 || slices.ContainsFunc(side.Routes, func(r netip.Prefix) bool { return !isWithin([]netip.Prefix{r}, subnets) })
		}
	}
	v.relays = v.relays && cfg.Splice == nil
	v.bypassesLinkControl = cfg.Splice != nil && !cfg.Splice.Bridged
	return v
}

var (
	loopbacks = []netip.Prefix{loopback4, loopback6}
	multicast = []netip.Prefix{netip.MustParsePrefix("224.0.0.0/4"), netip.MustParsePrefix("ff00::/8")}
	linkScope = []netip.Prefix{netip.MustParsePrefix("224.0.0.0/24"), netip.MustParsePrefix("255.255.255.255/32"), netip.MustParsePrefix("ff02::/16")}
	dhcpPorts = []packet.Range{{First: 67, Last: 68}, {First: 546, Last: 547}}
	ipLengths = []packet.Range{{First: 20, Last: math.MaxUint16}}
)

func isForLinkControl(r *classify.Rule) bool {
	isDHCP := func(ports []packet.Range) bool { return coversAll(dhcpPorts, ports, spans) }
	isOnlyTCP := slices.Equal(r.Protos, []packet.Proto{packet.TCP})
	return !isOnlyTCP && (isDHCP(r.Ports) || isDHCP(r.LANPorts) || isDHCP(r.RemotePorts)) || isWithin(r.Groups, linkScope) || isWithin(r.Remote, linkScope)
}

func spans(wide, narrow packet.Range) bool {
	return wide.First <= narrow.First && narrow.Last <= wide.Last
}

func overlapRanges(some, others []packet.Range) bool {
	return slices.ContainsFunc(some, func(a packet.Range) bool {
		return slices.ContainsFunc(others, func(b packet.Range) bool { return a.First <= b.Last && b.First <= a.Last })
	})
}

// whyNoMatch returns "" unless it is sure.
func (v *routerView) whyNoMatch(r *classify.Rule) string {
	isLANEnd := len(r.LAN) == 0 || overlapAny(r.LAN, slices.Concat(v.inside, v.own, v.loopback, multicast))
	switch {
	case len(r.Lengths) > 0 && !overlapRanges(r.Lengths, ipLengths):
		return "length counts the IP header too, so no packet is shorter than 20 bytes"
	case len(r.Ports) > 0 && len(r.LANPorts) > 0 && len(r.RemotePorts) > 0 && !overlapRanges(r.Ports, slices.Concat(r.LANPorts, r.RemotePorts)):
		return "port is neither lan_port nor remote_port; remove it"
	case v.bypassesLinkControl && isForLinkControl(r):
		return "DHCP, broadcasts and link-local multicast bypass the router here; to impair them, use a lab"
	case len(r.RemoteDevices) > 0 && len(r.Remote) == 0 && len(r.LAN)+len(r.LANDevices) == 0 && !v.relays:
		return fmt.Sprintf("%s is behind the router; write lan instead of remote", r.RemoteDevices[0].Name)
	case len(r.RemoteDevices) > 0 && len(r.Remote) == 0 && !v.relays:
		return "traffic between hosts on the LANs does not pass the router here; use the host's firewall"
	case len(r.RemoteDevices) > 0, len(r.LANDevices) > 0 && (v.relays || !isWithin(r.Remote, v.inside)):
		return ""
	case len(r.LANDevices) > 0:
		return "traffic between hosts on the LANs does not pass the router here; use the host's firewall"
	case overlapAny(r.Remote, v.loopback) && isLANEnd:
		return ""
	case len(r.LAN) > 0 && len(r.Remote) > 0 && !shareFamily(r.LAN, r.Remote):
		return "lan and remote are of different IP versions; give both in the same"
	case v.isExec && len(v.loopback) == 0 && (isWithin(r.Remote, loopbacks) || isWithin(r.LAN, loopbacks)):
		return "traffic on localhost does not cross the link; run `qrouter exec` with --loopback, or for a server outside give --localhost PORT and match it by remote"
	case isWithin(r.Remote, loopbacks) || isWithin(r.LAN, loopbacks) && len(v.loopback) == 0:
		return "traffic on localhost does not pass the router; run the programs under `qrouter exec --loopback`"
	case !isLANEnd && isWithin(r.Remote, slices.Concat(v.inside, v.own)):
		return "lan is the end behind the router, and remote the far end, whoever sends; swap the two"
	case !isLANEnd && v.knowsInside:
		return fmt.Sprintf("no LAN here has %v; for the far end, write remote instead of lan", shortForm(r.LAN[0]))
	case len(v.inside) == 0 && isWithin(r.Remote, v.own):
		return fmt.Sprintf("%v is this host's own address; write lan instead of remote", shortForm(r.Remote[0]))
	case len(r.LAN) == 0 && !v.relays && isWithin(r.Remote, v.inside):
		return fmt.Sprintf("%v is behind the router; write lan instead of remote", shortForm(r.Remote[0]))
	case slices.ContainsFunc(v.subnets, func(lan []netip.Prefix) bool { return isWithin(r.LAN, lan) && isWithin(r.Remote, lan) }):
		return "both ends are on one LAN, so their traffic does not pass the router; run `qrouter shape` on one of them, or put them on two LANs"
	case !v.relays && isWithin(r.LAN, v.inside) && isWithin(r.Remote, v.inside):
		return "in tc/eBPF mode, traffic between LANs does not pass the router; use the host's firewall, or run `qrouter shape` on one of the two ends"
	}
	return ""
}

func shareFamily(a, b []netip.Prefix) bool {
	has := func(list []netip.Prefix, is4 bool) bool {
		return slices.ContainsFunc(list, func(p netip.Prefix) bool { return p.Addr().Is4() == is4 })
	}
	return has(a, true) && has(b, true) || has(a, false) && has(b, false)
}

func shortForm(p netip.Prefix) string {
	if p.IsSingleIP() {
		return p.Addr().String()
	}
	return p.String()
}
