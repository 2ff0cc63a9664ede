package config

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"qrouter/nat"
	"qrouter/packet"
)

// ExecOptions are what `qrouter exec` is told.
type ExecOptions struct {
	// Path names a config file, or is empty.
	Path string
	// Flags are as for LinkFlags.
	Flags     Keys
	IPv6      bool
	Published []Publication
	// Loopback has the command's traffic with itself cross the link.
	Loopback bool
	// LocalhostAlias, if valid, is the address that the router sees in place of the machine's 127.0.0.1.
	LocalhostAlias netip.Addr
}

var (
	loopback4 = netip.MustParsePrefix("127.0.0.0/8")
	loopback6 = netip.MustParsePrefix("::1/128")
	localhost = netip.MustParsePrefix("127.0.0.1/32")
)

// LoadExec builds a router with one LAN for a command, from what is Portable of the file, and its [control].
func LoadExec(o ExecOptions) (*Spec, error) {
	file, err := File(o.Path)
	if err != nil {
		return nil, err
	}
	// The networks are small and out of the way, since a command cannot reach their
	// namesakes outside. The dialer decides on link-local addresses.
	lan := Keys{"tun": "qrouter0", "netns": "its own", "address": "10.113.0.1/30"}
	wan := Keys{"tun": "sockets", "address": "10.113.0.9/29"}
	if o.IPv6 {
		lan["address6"], wan["address6"] = "fd71:7274:0:1::1/64", "fd71:7274:0:2::1/64"
	}
	portable := file.Portable("control")
	in := inputs{names: names{"localhost": {localhost, loopback6}}}
	maps.Copy(in.names, surroundingLab())
	in.layers = []Layer{
		portable, LinkFlags(o.Flags), Tables("lan", lan), Values(wan.Under("wan")), Tables("route", Keys{"to": "169.254.0.0/16", "via": "sockets"}),
	}
	cfg, err := in.build()
	if err != nil {
		return nil, err
	}
	return cfg.withWarnings(file.leftOut(portable)).adjusted(func(c *Spec) {
		c.Sides[0].Mode = Netstack
		c.Sides[1].Device.Namespace = "" // the process that creates the device is in it already
		for _, p := range o.Published {
			to := netip.AddrPortFrom(c.Sides[1].Device.Peers[0].Addr(), p.Inside)
			c.Router.NAT.Forwards = append(c.Router.NAT.Forwards, nat.Forward{Proto: p.Proto, Ports: packet.Range{First: p.Inside, Last: p.Inside}, To: to})
		}
		c.keepDSCP()
		c.addLoopback(o)
	}), nil
}

// addLoopback also has the rules that name 127.0.0.1 match its alias.
func (c *Spec) addLoopback(o ExecOptions) {
	if o.Loopback {
		// A closed connection on ::1 can refer to the device for minutes, and removing the device would wait for that.
		c.Sides[1].Device.Persistent = true
		c.Router.Loopback = []netip.Prefix{loopback4, loopback6}
		for _, own := range c.Sides[1].Device.Peers {
			c.Router.Loopback = append(c.Router.Loopback, hostPrefix(own.Addr()))
		}
	}
	c.Router.Rules = slices.Clone(c.Router.Rules)
	for i := range c.Router.Rules {
		rule := &c.Router.Rules[i]
		if o.LocalhostAlias.IsValid() && slices.ContainsFunc(rule.Remote, localhost.Overlaps) {
			rule.Remote = append(slices.Clone(rule.Remote), hostPrefix(o.LocalhostAlias))
		}
	}
}

// A Publication leads an address of the host's to a port of the command's.
type Publication struct {
	Proto   packet.Proto
	Outside netip.AddrPort
	Inside  uint16
	// OnLocalhost is set if no address was given.
	OnLocalhost bool
}

// ParsePublication parses [ADDRESS:]PORT:PORT[/udp].
func ParsePublication(text string) (p Publication, err error) {
	rest, proto, hasProto := strings.Cut(strings.ToLower(text), "/")
	outside, inside := rest[:max(strings.LastIndex(rest, ":"), 0)], rest[strings.LastIndex(rest, ":")+1:]
	outside = strings.TrimPrefix(outside, "localhost:")
	if !strings.Contains(outside, ":") {
		outside = "127.0.0.1:" + outside
		p.OnLocalhost = true
	}
	p.Outside, err = netip.ParseAddrPort(outside)
	port, portErr := strconv.ParseUint(inside, 10, 16)
	p.Inside = uint16(port)
	p.Proto = packet.TCP
	if proto == "udp" {
		p.Proto = packet.UDP
	}
	if err != nil || portErr != nil || p.Inside == 0 || p.Outside.Port() == 0 || hasProto && proto != p.Proto.String() {
		return p, fmt.Errorf("%q is not [ADDRESS:]PORT:PORT[/udp], with ports from 1 to 65535: write it like 8080:80", text)
	}
	return p, nil
}
