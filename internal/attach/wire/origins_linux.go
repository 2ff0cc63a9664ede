package wire

import (
	"encoding/binary"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"qrouter/internal/attach/tun"
	"qrouter/packet"
)

// wanDevice is the WAN side's device. Before each write it puts the packet's source before NAT
// into the memory-mapped origins map: see flows.go. The hook runs during the write, unless RPS defers it.
type wanDevice struct {
	*tun.Device
	origins origins
}

// Write implements router.Device.
func (d *wanDevice) Write(p *packet.Packet) error {
	d.origins.note(p)
	return d.Device.Write(p)
}

// WriteBatch implements router.BatchWriter. It writes singly, since two flows can have the same entry in the map.
func (d *wanDevice) WriteBatch(packets []*packet.Packet, errs []error) {
	for i, p := range packets {
		errs[i] = d.Write(p)
	}
}

type origins []byte

func newOrigins(m *ebpf.Map) (origins, error) {
	shared, err := unix.Mmap(m.FD(), 0, originEntries*originEntryLen, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("share the flows' sources with the hooks: %w", err)
	}
	return shared, nil
}

func (o origins) close() error { return unix.Munmap(o) }

func (o origins) note(p *packet.Packet) {
	if p.IsIPv6() || len(p.Bytes()) < 20 {
		return
	}
	ip := p.Bytes()
	entry := o[originIndex(ip)*originEntryLen:][:originEntryLen]
	clear(entry)
	if !p.Flow.LAN.Addr().Is4() {
		return
	}
	*(*[4]byte)(entry) = p.Flow.LAN.Addr().As4()
	proto := packet.Proto(ip[9])
	if proto == packet.TCP || proto == packet.UDP {
		binary.BigEndian.PutUint16(entry[4:], p.Flow.LAN.Port())
		binary.BigEndian.PutUint16(entry[6:], p.Flow.Remote.Port())
	}
}

// originIndex reads an IPv4 packet as parse does, for which a missing transport header is zeros.
func originIndex(ip []byte) int {
	payload := ip[min(int(ip[0]&0xf)*4, len(ip)):]
	if len(payload) < 4 || binary.BigEndian.Uint16(ip[6:])&fragmentOffset != 0 {
		return 0
	}
	return int(binary.BigEndian.Uint16(payload)) % originEntries
}
