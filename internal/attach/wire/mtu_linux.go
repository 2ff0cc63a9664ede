package wire

import (
	"fmt"

	"qrouter/internal/attach/machine"
	"qrouter/router"
)

// maxEthernetMTU is the longest packet to which the hooks can add an Ethernet header on every kernel.
// bpf_skb_change_head stops at SKB_MAX_ALLOC, which is 16 KiB less 320 to 768 bytes.
const maxEthernetMTU = 15600

// limitMTUs makes the router fragment or refuse what the hooks would lose. A download for a LAN gets the
// WAN's Ethernet header, so the WAN's limit applies to all sides.
func (a *Attachment) limitMTUs(s *machine.Snapshot, sides []router.Side) {
	isEthernet := func(side int) bool { return ifaceOf(s.Link(a.Name(side))).isEthernet() }
	for i := range sides {
		if sides[i].MTU > maxEthernetMTU && (isEthernet(0) || isEthernet(i)) {
			a.warn(fmt.Sprintf("%s has an MTU of %d, but tc/eBPF mode carries at most %d bytes, so longer packets are fragmented "+
				"or get an ICMP error: lower the MTU", a.Name(i), sides[i].MTU, maxEthernetMTU))
			sides[i].MTU = maxEthernetMTU
		}
	}
}
