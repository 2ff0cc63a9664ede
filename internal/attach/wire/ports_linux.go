package wire

import (
	"fmt"
	"net/netip"
	"sync"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"qrouter/internal/attach/machine"
	"qrouter/nat"
	"qrouter/packet"
)

// The states of a port in the ports map.
const (
	portFree byte = iota
	portMapped
	portForwarded
)

// ports implements nat.SplicedHost. It binds no sockets. It tells the programs which ports lead to
// a LAN through the memory-mapped ports map, which costs no system call, and asks the kernel
// whether the host has a server on a port.
type ports struct {
	mu       sync.Mutex
	states   []byte
	forwards []nat.Forward
	wide     machine.WideForwards
	sockets  *machine.SocketFinder
	address  netip.Addr
	wan      int // the interface index
}

var protoIndexes = map[packet.Proto]int{packet.TCP: 0, packet.UDP: 1}

func newPorts(m *ebpf.Map) (*ports, error) {
	states, err := unix.Mmap(m.FD(), 0, portEntryLen<<16, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("share the ports with the hooks: %w", err)
	}
	// If the finder does not work, the NAT cannot avoid the ports of the host's servers. They still get
	// the packets that the default filtering does not accept for a LAN.
	return &ports{states: states, sockets: machine.NewSocketFinder()}, nil
}

func (p *ports) close() error {
	p.sockets.Close()
	return unix.Munmap(p.states)
}

// state returns a port's byte in the map, or nil for a protocol without ports.
func (p *ports) state(proto packet.Proto, port uint16) *byte {
	if i, ok := protoIndexes[proto]; ok {
		return &p.states[int(port)*portEntryLen+i]
	}
	return nil
}

func (p *ports) change(proto packet.Proto, port uint16, from, to byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	state := p.state(proto, port)
	if state != nil && *state == from {
		*state = to
	}
}

// Claim implements nat.Host.
func (p *ports) Claim(proto packet.Proto, port uint16) bool {
	if p.Listens(proto, port) {
		return false
	}
	p.change(proto, port, portFree, portMapped)
	return true
}

// Release implements nat.Host.
func (p *ports) Release(proto packet.Proto, port uint16) { p.change(proto, port, portMapped, portFree) }

// Listens implements nat.SplicedHost.
func (p *ports) Listens(proto packet.Proto, port uint16) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.state(proto, port) == nil {
		return false
	}
	nobody := netip.AddrPortFrom(netip.IPv4Unspecified(), 0)
	_, found := p.sockets.Find(proto, netip.AddrPortFrom(p.address, port), nobody, p.wan)
	return found
}

// Awaits implements nat.ClientHost, for the host's connections that are older than the router.
func (p *ports) Awaits(proto packet.Proto, local, remote netip.AddrPort) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.wide.Cover(proto, local.Port()) {
		return false
	}
	socket, found := p.sockets.Find(proto, local, remote, p.wan)
	return found && !socket.Listening
}

// update applies a config's forwards. The ports of a removed forward become mapped and not
// free, because its connections may still be open.
func (p *ports) update(cfg nat.Config, wan int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.address = cfg.Address
	p.wan = wan
	// Collect first and write once, so that the programs never see a remaining forward as mapped.
	wanted := map[*byte]byte{}
	want := func(forwards []nat.Forward, state byte) {
		for _, f := range forwards {
			for port := int(f.Ports.First); port <= int(f.Ports.Last); port++ {
				wanted[p.state(f.Proto, uint16(port))] = state
			}
		}
	}
	want(p.forwards, portMapped)
	want(cfg.Forwards, portForwarded)
	for place, state := range wanted {
		*place = state
	}
	p.forwards = cfg.Forwards
	p.wide = machine.WideForwardsOf(cfg.Forwards)
}
