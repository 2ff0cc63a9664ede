package config

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"

	"qrouter/nat"
	"qrouter/packet"
)

func parsePorts(text string) (packet.Range, error) {
	ports, err := parseRange(text)
	if err == nil && ports.First == 0 {
		err = errors.New("port 0 cannot be used: start at 1 or above")
	}
	return ports, err
}

// target is a LAN host and, unless they are 0, its ports.
type target struct {
	host  netip.Addr
	ports packet.Range
}

func (t target) String() string {
	if t.ports.First == 0 {
		return t.host.String()
	}
	return t.host.String() + ":" + t.ports.String()
}

func parseTarget(text string) (t target, err error) {
	if strings.Count(text, ":") > 1 {
		return t, fmt.Errorf("%q is not IPv4: IPv6 is not translated, so open its port with [[allow]]", text)
	}
	host, ports, hasPorts := strings.Cut(text, ":")
	if t.host, err = parseAddr(host); err == nil && hasPorts {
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

// readForward returns one forward for each protocol.
func readForward(t *table, sides []*side, earlier []nat.Forward) (forwards []nat.Forward) {
	protos := requiredProtos(t, oneOf(packet.TCP, packet.UDP))
	ports, hasPorts := required(t, "port", parsePorts, "8080")
	to, hasTo := required(t, "to", parseTarget, "10.0.0.2:80")
	from := readSources(t, ipv4)
	if !hasPorts || !hasTo {
		return nil
	}
	if to.ports.First == 0 {
		to.ports = ports
	}
	more := int(ports.Last - ports.First)
	switch given := int(to.ports.Last - to.ports.First); {
	case !leadsToLAN(sides, netip.PrefixFrom(to.host, ipv4.bits)):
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
		forwards = append(forwards, nat.Forward{Proto: proto, Ports: ports, To: netip.AddrPortFrom(to.host, to.ports.First), From: from})
	}
	return forwards
}

// readPinholes reads an [[allow]], which makes one for each protocol and range of ports.
func readPinholes(t *table, sides []*side) (pinholes []nat.Pinhole) {
	protos := requiredProtos(t, ParseProto)
	ports := condition(t, "port", parsePorts)
	to, hasTo := required(t, "to", parseAllowed, "fd00::2")
	from := readSources(t, ipv6)
	anyPrefix := to.Bits() >= 64 && suffixes.Contains(to.Addr())
	if hasTo && (to.Addr().Is4() || !anyPrefix && !leadsToLAN(sides, to)) {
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
			pinholes = append(pinholes, nat.Pinhole{Proto: proto, Ports: r, To: to, From: from, AnyPrefix: anyPrefix})
		}
	}
	return pinholes
}

// suffixes are the addresses that stand for a host under any prefix.
var suffixes = netip.MustParsePrefix("::/64")

// parseAllowed also takes a suffix as ip6tables has it.
func parseAllowed(text string) (netip.Prefix, error) {
	return ParseNetwork(strings.TrimSuffix(strings.ToLower(text), "/::ffff:ffff:ffff:ffff"))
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
