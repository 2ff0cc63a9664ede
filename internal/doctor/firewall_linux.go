package doctor

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"qrouter/internal/config"
	"qrouter/internal/linux/firewall"
	"qrouter/nat"
)

// trial is a packet that has to pass, and the rule that would let it.
type trial struct {
	firewall.Packet
	// lan has its source, or its reply's destination. If it is missing, the packet has the address.
	lan           netip.Prefix
	what          string
	nft, iptables string
}

// forAll reports whether three hosts of the LAN meet the same fate: to bar some is the owner's choice.
func (t trial) forAll(meets func(firewall.Packet) (firewall.Chain, bool)) (chain firewall.Chain, met bool) {
	host := t.lan.Masked().Addr()
	for _, step := range []int{2, 50, 100} {
		for range step {
			if t.lan.Contains(host.Next()) {
				host = host.Next()
			}
		}
		if t.lan.IsValid() && t.Reply {
			t.Dst = netip.AddrPortFrom(host, 0)
		} else if t.lan.IsValid() {
			t.Src = netip.AddrPortFrom(host, 0)
		}
		if chain, met = meets(t.Packet); !met {
			break
		}
	}
	return chain, met
}

// servers stand for the Internet. Nothing is sent to them. Firewalls often drop the addresses that are meant for examples.
var servers = [...]netip.AddrPort{netip.MustParseAddrPort("9.9.9.9:443"), netip.MustParseAddrPort("[2620:fe::9]:443")}

func (e *examination) checkFirewall() {
	rules, err := firewall.Read()
	if err != nil {
		e.fine("firewall", "not checked: %v", err)
		return
	}
	before := len(e.results)
	for _, connection := range e.connections() {
		if len(connection) == 0 {
			continue
		}
		if t := connection[0]; e.way == config.Wire && t.lan.Addr().Is4() && e.cfg.Router.NAT.Address.IsValid() {
			if chain, translated := t.forAll(rules.Translates); translated {
				e.find("firewall", fmt.Sprintf("the host's firewall masquerades %s, so all its hosts get one share", t.what),
					fmt.Sprintf("qrouter translates by itself: remove that rule from chain %s of table %s %s", chain.Name, chain.Family, chain.Table))
			}
		}
		var fixes []string
		var first firewall.Chain
		for _, t := range connection {
			if chain, dropped := t.forAll(rules.Drops); dropped {
				first = cmp.Or(first, chain)
				for _, command := range t.fixes(chain) {
					if !slices.Contains(fixes, command) {
						fixes = append(fixes, command)
					}
				}
			}
		}
		fix := "run `" + strings.Join(fixes, "; ") + "`, and add the same to its saved rules"
		if len(fixes) > 0 && !slices.ContainsFunc(e.results, func(r Result) bool { return r.Fix == fix }) {
			e.find("firewall", fmt.Sprintf("the host's firewall drops %s, in chain %s of table %s %s", connection[0].what, first.Name, first.Family, first.Table), fix)
		}
	}
	switch {
	case len(e.results) > before:
	case rules.Unread:
		e.fine("firewall", "nftables lets the LANs through; iptables-legacy's rules cannot be read")
	default:
		e.fine("firewall", "it lets the LANs through")
	}
}

func (t trial) fixes(c firewall.Chain) (commands []string) {
	matches, format := t.iptables, c.Program+" -I FORWARD %s -j ACCEPT"
	if c.Program == "nft" {
		matches, format = t.nft, fmt.Sprintf("nft insert rule %s %s %s %%s accept", c.Family, c.Table, c.Name)
	}
	for match := range strings.SplitSeq(matches, "\n") {
		commands = append(commands, fmt.Sprintf(format, match))
	}
	return commands
}

// connections returns the packets of each that the firewall will see.
func (e *examination) connections() (all [][]trial) {
	for i, lan := range e.now.Sides {
		if i == 0 || e.way == config.Wire && (e.Names[i] == "" || e.Names[0] == "") { // the host's own side has no name
			continue
		}
		for version, subnet := range []netip.Prefix{lan.Address, lan.Address6} {
			if version == 1 && !subnet.IsValid() {
				continue
			}
			p := firewall.Packet{In: e.Names[i], Out: e.Names[0], Dst: servers[version], IPv6: version == 1, Proto: unix.IPPROTO_TCP}
			what := fmt.Sprintf("%s traffic from %s to %s", []string{"IPv4", "IPv6"}[version], e.Name(i), e.Name(0))
			all = append(all, e.trials(i, trial{p, subnet, what, fmt.Sprintf("iifname %s oifname %s", p.In, p.Out), fmt.Sprintf("-i %s -o %s", p.In, p.Out)}))
		}
		for _, f := range e.cfg.Router.NAT.Forwards {
			if e.way == config.Wire && slices.ContainsFunc(lan.Routes, func(network netip.Prefix) bool { return network.Contains(f.To.Addr()) }) {
				all = append(all, e.forwardTrials(i, f))
			}
		}
	}
	return all
}

func (e *examination) forwardTrials(lan int, f nat.Forward) []trial {
	p := firewall.Packet{In: e.Names[0], Out: e.Names[lan], Dst: f.To, Proto: uint8(f.Proto)}
	ports := fmt.Sprint(f.To.Port())
	if more := f.Ports.Last - f.Ports.First; more > 0 {
		ports += fmt.Sprint("-", f.To.Port()+more)
	}
	return e.trials(lan, trial{p, netip.Prefix{}, fmt.Sprintf("the forward of %v %v to %v", f.Proto, f.Ports, f.To.Addr()),
		fmt.Sprintf("ip daddr %v %v dport %s", f.To.Addr(), f.Proto, ports), fmt.Sprintf("-d %v -p %v --dport %s", f.To.Addr(), f.Proto, strings.Replace(ports, "-", ":", 1))})
}

// trials returns a connection's first packet and its reply. By routes each crosses the firewall twice.
func (e *examination) trials(lan int, first trial) (trials []trial) {
	reply := first
	reply.In, reply.Out, reply.Src, reply.Dst, reply.Reply = first.Out, first.In, first.Dst, first.Src, true
	reply.nft, reply.iptables = "ct state established,related", "-m conntrack --ctstate ESTABLISHED,RELATED"
	if e.way == config.Wire {
		return []trial{first, reply}
	}
	const ours = config.StandInPrefix
	add := func(t trial, in, out string) {
		t.In, t.Out, t.nft, t.iptables = in, out, `iifname '"`+ours+`*"'`+"\n"+`oifname '"`+ours+`*"'`, "-i "+ours+"+\n-o "+ours+"+"
		if in == config.StandInName(0) || out == config.StandInName(0) {
			t.lan = netip.Prefix{} // it may be translated there
		}
		if in != "" && out != "" {
			trials = append(trials, t)
		}
	}
	add(first, e.Names[lan], config.StandInName(lan))
	add(first, config.StandInName(0), e.Names[0])
	add(reply, e.Names[0], config.StandInName(0))
	add(reply, config.StandInName(lan), e.Names[lan])
	return trials
}
