package nat

import (
	"net/netip"

	"qrouter/packet"
)

// A protocol without ports, such as GRE or ESP, is told apart by its remote address
// alone, so one LAN host at a time can speak it with each. Its flows are strays.

// noPort stands for the WAN port of such a flow, for which 0 would say that it is not translated.
const noPort = 0xffff

type portlessKey struct {
	proto  packet.Proto
	remote [4]byte
}

func portlessKeyOf(proto packet.Proto, remote netip.Addr) portlessKey {
	return portlessKey{proto, remote.As4()}
}

// portless leaves out IGMP, and the protocols whose checksums cover the addresses.
func portless(proto packet.Proto) bool {
	const igmp, dccp, udpLite = 2, 33, 136
	return !hasPort(proto) && proto != igmp && proto != dccp && proto != udpLite
}

func translatable(proto packet.Proto) bool { return hasPort(proto) || portless(proto) }

// wanPortOf takes a flow with the public end.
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
