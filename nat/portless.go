package nat

import (
	"net/netip"

	"qrouter/packet"
)

// Flows of a protocol without ports, such as GRE or ESP, differ only in their remote address, so one
// LAN host at a time can use it with each remote host. They are all pinned.

// noPort is the WAN port of such a flow. It cannot be 0, which means that a flow is not translated.
const noPort = 0xffff

type portlessKey struct {
	proto  packet.Proto
	remote [4]byte
}

func portlessKeyOf(proto packet.Proto, remote netip.Addr) portlessKey {
	return portlessKey{proto, remote.As4()}
}

// portless reports whether a protocol can be translated by its addresses alone. That excludes IGMP,
// and the protocols whose checksums cover the addresses.
func portless(proto packet.Proto) bool {
	const igmp, dccp, udpLite = 2, 33, 136
	return !hasPort(proto) && proto != igmp && proto != dccp && proto != udpLite
}

func translatable(proto packet.Proto) bool { return hasPort(proto) || portless(proto) }

// wanPortOf returns the WAN port of a flow whose LAN field is the public endpoint.
func wanPortOf(f *packet.Flow) uint16 {
	if hasPort(f.Proto) {
		return f.LAN.Port()
	}
	return noPort
}

// portlessIsFree reports whether nobody else, the host included, has f's protocol with its remote address.
func (t *Table) portlessIsFree(f packet.Flow) bool {
	_, taken := t.mappings.portless[portlessKeyOf(f.Proto, f.Remote.Addr())]
	return !taken && t.takeFromHost(f, 0)
}
