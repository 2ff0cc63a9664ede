package config

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"qrouter/nat"
	"qrouter/packet"
	"qrouter/router"
)

func parsePorts(text string) (packet.Range, error) {
	ports, err := parseRange(text)
	if err == nil && ports.First == 0 {
		err = errors.New("port 0 cannot be used: start at 1 or above")
	}
	return ports, err
}

// readOpenPorts reads [[forward]] and [[allow]].
func (c *Spec) readOpenPorts(root *table, sides []*side) {
	c.forwardDevices = map[int]string{}
	for _, t := range root.tables("forward") {
		if !c.Router.NAT.Address.IsValid() {
			t.errorf("port", "with NAT off qrouter forwards no ports: remove this forward, and if the host masquerades the LAN, forward the port in the host's firewall")
		}
		c.readForward(t, sides)
	}
	for _, t := range root.tables("allow") {
		c.readPinholes(t, sides)
	}
}

// target is a LAN host, by its address or else by a name, and unless they are 0 its ports.
type target struct {
	host   netip.Addr
	device string
	ports  packet.Range
}

func (t target) String() string {
	host := cmp.Or(t.device, t.host.String())
	if t.ports.First == 0 {
		return host
	}
	return host + ":" + t.ports.String()
}

// macTarget has the colons of a MAC address, and then perhaps one before the ports.
var macTarget = regexp.MustCompile(`^((?:[0-9A-Fa-f]{2}:){5}[0-9A-Fa-f]{2})(?::([^:]*))?$`)

func (n *deviceNames) parseTarget(text string) (t target, err error) {
	host, ports, hasPorts := strings.Cut(text, ":")
	if parts := macTarget.FindStringSubmatch(text); parts != nil {
		host = parts[1]
		ports = parts[2]
		hasPorts = host != text
	} else if strings.Count(text, ":") > 1 {
		return t, fmt.Errorf("%q is not IPv4: IPv6 is not translated, so open its port with [[allow]]", text)
	}
	if t.host, err = parseAddr(host); err != nil && !mistypedAddress.MatchString(host) || n.kindOf(host) == byMAC {
		var named lanHost
		named, err = n.parseHost(host)
		t.device = named.name
	}
	if err == nil && n.kindOf(t.device) == byInterface {
		err = fmt.Errorf("%q is a whole LAN, and a port is forwarded to one host: name that", host)
	}
	if err == nil && hasPorts {
		t.ports, err = parsePorts(ports)
	}
	return t, err
}

func requiredProtos(t *table, parse parser[packet.Proto]) []packet.Proto {
	protos := list(t, "proto", parse)
	if len(protos) == 0 {
		t.errorf("proto", `is missing: add proto = "tcp", "udp" or ["tcp", "udp"]`)
	}
	return protos
}

// readForward adds one forward for each protocol.
func (c *Spec) readForward(t *table, sides []*side) {
	earlier := c.Router.NAT.Forwards
	protos := requiredProtos(t, oneOf(packet.TCP, packet.UDP))
	ports, hasPorts := required(t, "port", parsePorts, "8080")
	to, hasTo := required(t, "to", c.devices.parseTarget, "10.0.0.2:80")
	from := readSources(t, ipv4)
	if !hasPorts || !hasTo {
		return
	}
	c.devices.warnOfOpenedPort(t, to.device)
	if to.ports.First == 0 {
		to.ports = ports
	}
	more := int(ports.Last - ports.First)
	switch given := int(to.ports.Last - to.ports.First); {
	case to.device == "" && !leadsToLAN(sides, netip.PrefixFrom(to.host, ipv4.bits)):
		t.errorf("to", "%v is no host on a LAN: give one, or add a [[route]] to it", to.host)
	case given != 0 && given != more, int(to.ports.First)+more > math.MaxUint16:
		t.errorf("to", "%v does not take the %d ports of %v: give as many, the first of them, or none", to.ports, more+1, ports)
	}
	for _, proto := range protos {
		if slices.ContainsFunc(earlier, func(f nat.Forward) bool {
			return f.Proto == proto && f.Ports.First <= ports.Last && ports.First <= f.Ports.Last && (len(f.From) == 0 || slices.Equal(f.From, from))
		}) {
			t.errorf("port", "%v %v overlaps an earlier forward: choose other ports, or limit the earlier one with from", proto, ports)
		}
		if to.device != "" {
			c.forwardDevices[len(c.Router.NAT.Forwards)] = to.device
		}
		c.Router.NAT.Forwards = append(c.Router.NAT.Forwards, nat.Forward{Proto: proto, Ports: ports, To: netip.AddrPortFrom(to.host, to.ports.First), From: from})
	}
}

// readPinholes reads an [[allow]], which makes one for each protocol and range of ports.
func (c *Spec) readPinholes(t *table, sides []*side) {
	protos := requiredProtos(t, ParseProto)
	ports := condition(t, "port", parsePorts)
	host, hasTo := required(t, "to", c.devices.parseAllowed, "fd00::2")
	to := host.network
	c.devices.warnOfOpenedPort(t, host.name)
	from := readSources(t, ipv6)
	anyPrefix := to.Bits() >= 64 && suffixes.Contains(to.Addr())
	if hasTo && host.name == "" && (to.Addr().Is4() || !anyPrefix && !leadsToLAN(sides, to)) {
		t.errorf("to", "%v is no IPv6 host or network on a LAN: give one, or for IPv4 use [[forward]]", to)
	}
	for _, proto := range protos {
		ranges := ports
		if proto != packet.TCP && proto != packet.UDP {
			ranges = []packet.Range{{}}
		} else if len(ports) == 0 {
			t.errorf("port", `is missing: add a line such as port = 22, or port = "1-65535" for all`)
		}
		for _, r := range ranges {
			pinhole := nat.Pinhole{Proto: proto, Ports: r, To: to, From: from, AnyPrefix: anyPrefix}
			if host.name == "" {
				c.Router.NAT.Pinholes = append(c.Router.NAT.Pinholes, pinhole)
			} else {
				c.devicePinholes = append(c.devicePinholes, devicePinhole{pinhole, host.name})
			}
		}
	}
}

// suffixes are the addresses that stand for a host under any prefix.
var suffixes = netip.MustParsePrefix("::/64")

// parseAllowed also takes a suffix as ip6tables has it.
func (n *deviceNames) parseAllowed(text string) (lanHost, error) {
	return n.parseHost(strings.TrimSuffix(strings.ToLower(text), "/::ffff:ffff:ffff:ffff"))
}

func readSources(t *table, f family) nat.Sources {
	sources := condition(t, "from", ParseNetwork)
	for _, source := range sources {
		if source.Addr().BitLen() != f.bits {
			t.errorf("from", "%v is not %s, so it would never match: remove it", source, f.name)
		}
	}
	return sources
}

// forwardWarnings finds the forwards to an address that is on none of a gateway's LANs, once those all have an address.
func (c *Spec) forwardWarnings(running *router.Config) (warnings []string) {
	lans := running.Sides[1:]
	if running.Splice != nil {
		lans = lans[:len(lans)-1]
	}
	if slices.ContainsFunc(lans, func(lan router.Side) bool { return !lan.Address.IsValid() }) {
		return nil
	}
	networks := slices.Concat(LANNetworksOf(running)...)
	for _, f := range c.Router.NAT.Forwards {
		if to := f.To.Addr(); to.IsValid() && c.IsGateway() && !isWithin([]netip.Prefix{hostPrefix(to)}, networks) {
			warnings = append(warnings, fmt.Sprintf("the forward of port %v has no effect, since %v is on no LAN: correct its address, or give the host a route to it", f.Ports, to))
		}
	}
	warnings = slices.Compact(warnings) // one table makes a forward for each protocol
	return warnings[:min(len(warnings), maxProblems)]
}
