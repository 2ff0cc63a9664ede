package wire

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// maps are what the programs know of the router and the host. They last as long as a program does.
type maps struct {
	// devices loses an entry with its device, so a program can tell that the router has died.
	devices   *ebpf.Map
	l2Headers *ebpf.Map
	// ports has an entry for each port, with a byte for TCP and one for UDP.
	ports *ebpf.Map
	// networks says of the LANs' networks and the host's addresses which they are.
	networks table[networkKey]
	// links has the interfaces that the router has seen.
	links table[uint32]
}

// The entries of devices.
const (
	routerDevice uint32 = iota
	wanInterface
)

// The values of networks.
const (
	lanNetwork uint8 = 1 << iota
	ownAddress
)

const (
	// maxL2Headers bounds the headers remembered. Beyond it the least recent are forgotten, and the routes decide.
	maxL2Headers = 1 << 14
	// maxEntries bounds the networks, and the links.
	maxEntries = 1 << 14

	portEntryLen = 8 // the least that an array gives one
)

// networkKey is a prefix of the family and then the address.
type networkKey struct {
	Bits, Family uint32
	Address      [16]byte
}

func networkKeyOf(p netip.Prefix) networkKey {
	key := networkKey{Bits: 32 + uint32(p.Bits()), Family: unix.AF_INET6}
	copy(key.Address[:], p.Addr().AsSlice())
	if p.Addr().Is4() {
		key.Family = unix.AF_INET
	}
	return key
}

func newMaps() (m *maps, err error) {
	create := func(spec ebpf.MapSpec) (made *ebpf.Map) {
		if err == nil {
			made, err = ebpf.NewMap(&spec)
		}
		return made
	}
	m = &maps{
		devices:   create(ebpf.MapSpec{Name: "qr_devices", Type: ebpf.DevMap, KeySize: 4, ValueSize: 4, MaxEntries: 2}),
		l2Headers: create(ebpf.MapSpec{Name: "qr_frames", Type: ebpf.LRUHash, KeySize: frameKeyLen, ValueSize: frameAddressesLen, MaxEntries: maxL2Headers}),
		ports:     create(ebpf.MapSpec{Name: "qr_ports", Type: ebpf.Array, KeySize: 4, ValueSize: portEntryLen, MaxEntries: 1 << 16, Flags: unix.BPF_F_MMAPABLE}),
		networks:  table[networkKey]{Map: create(ebpf.MapSpec{Name: "qr_networks", Type: ebpf.LPMTrie, KeySize: 24, ValueSize: 1, MaxEntries: maxEntries, Flags: unix.BPF_F_NO_PREALLOC})},
		links:     table[uint32]{Map: create(ebpf.MapSpec{Name: "qr_links", Type: ebpf.Hash, KeySize: 4, ValueSize: 1, MaxEntries: maxEntries, Flags: unix.BPF_F_NO_PREALLOC})},
	}
	if err != nil {
		m.close()
		return nil, err
	}
	return m, nil
}

func (m *maps) close() {
	for _, each := range []*ebpf.Map{m.devices, m.l2Headers, m.ports, m.networks.Map, m.links.Map} {
		_ = each.Close() // holds no data to lose, and may be nil
	}
}

// table is a map, and a copy by which to change only what differs.
type table[K comparable] struct {
	*ebpf.Map
	content map[K]uint8
}

func (t *table[K]) replace(content map[K]uint8) (err error) {
	if len(content) > maxEntries/2 { // the old and the new must fit together
		return fmt.Errorf("the host has more than %d networks or interfaces", maxEntries/2)
	}
	for key, value := range content {
		if t.content[key] != value {
			err = errors.Join(err, t.Put(key, value))
		}
	}
	for key := range t.content {
		if content[key] == 0 {
			err = errors.Join(err, t.Delete(key))
		}
	}
	t.content = content
	return err
}

// mapHas looks up the key in scratch, and leaves the value's address in R0.
func mapHas(m *ebpf.Map) condition {
	return after(seq(scratch.addressTo(asm.R2), emit(asm.LoadMapPtr(asm.R1, m.FD()), asm.FnMapLookupElem.Call())), nonNull)
}

func (m *maps) routerAlive(a *assembler, otherwise string) {
	after(seq(scratch.clear(8), scratch.set(routerDevice, asm.Word)), mapHas(m.devices))(a, otherwise)
}

func (m *maps) wanExists(a *assembler, otherwise string) {
	after(seq(scratch.clear(8), scratch.set(wanInterface, asm.Word)), mapHas(m.devices))(a, otherwise)
}

func (m *maps) knownInterface(index slot) condition {
	return after(seq(scratch.clear(8), scratch.copyFrom(index, 4)), mapHas(m.links.Map))
}

func (m *maps) inLANNetwork(address slot) condition { return m.networkIs(address, lanNetwork) }
func (m *maps) isLocal(address slot) condition      { return m.networkIs(address, ownAddress) }

func (m *maps) networkIs(address slot, kind uint8) condition {
	key := seq(scratch.clear(24), scratch.set(32+128, asm.Word), (scratch+4).store(asm.R7, asm.Word), (scratch+8).copyFrom(address, 16))
	return allOf(after(key, mapHas(m.networks.Map)), after(seq(emit(asm.LoadMem(asm.R0, asm.R0, 0, asm.Byte)), mask(uint32(kind))), registerIs(asm.R0, uint32(kind))))
}

// isNATPort holds for a packet to a port that is forwarded, or that is lent and leads to no socket of the host's.
func (m *maps) isNATPort(a *assembler, otherwise string) {
	key := seq(scratch.clear(8), (transport + 2).load(asm.Half), emit(asm.HostTo(asm.BE, asm.R0, asm.Half)), scratch.store(asm.R0, asm.Word))
	loadState := seq(emit(asm.LoadMem(asm.R9, asm.R0, 0, asm.Byte)), when(isUDP, emit(asm.LoadMem(asm.R9, asm.R0, 1, asm.Byte))))
	allOf(isIPv4, anyOf(isTCP, isUDP), after(key, mapHas(m.ports)),
		after(loadState, anyOf(registerIs(asm.R9, uint32(portForwarded)), allOf(registerIs(asm.R9, uint32(portMapped)), not(hasSocket)))))(a, otherwise)
}
