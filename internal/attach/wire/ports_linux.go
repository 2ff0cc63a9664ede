package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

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
	sockets  socketFinder
}

var protoIndexes = map[packet.Proto]int{packet.TCP: 0, packet.UDP: 1}

func newPorts(m *ebpf.Map) (*ports, error) {
	states, err := unix.Mmap(m.FD(), 0, portEntryLen<<16, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("share the ports with the hooks: %w", err)
	}
	p := &ports{states: states}
	if p.sockets.fd, err = unix.Socket(unix.AF_NETLINK,
		unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK,
		unix.NETLINK_SOCK_DIAG); err != nil {
		// Without it the NAT cannot avoid the ports of the host's servers. They still get the
		// packets that the default filtering does not accept for a LAN.
		p.sockets.fd = -1
	}
	return p, nil
}

func (p *ports) close() error {
	_ = unix.Close(p.sockets.fd) // holds no data to lose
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
	return p.state(proto, port) != nil && p.sockets.listens(proto, port)
}

// update applies a config's forwards. The ports of a removed forward become mapped and not
// free, because its connections may still be open.
func (p *ports) update(cfg nat.Config, wan int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sockets.address = cfg.Address
	p.sockets.link = wan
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
}

// socketFinder looks up one socket at a time with sock_diag(7). The kernel replies before the write
// returns, so the forwarding loop never waits for it.
type socketFinder struct {
	fd      int
	address netip.Addr
	link    int
	message [256]byte
}

func (s *socketFinder) listens(proto packet.Proto, port uint16) bool {
	// The offsets in a struct nlmsghdr, followed by a struct inet_diag_req_v2.
	const (
		family     = 16
		protocol   = 17
		states     = 20
		sourcePort = 24
		source     = 28
		link       = 60
		cookie     = 64
		length     = 72
	)
	m := s.message[:length]
	native := binary.NativeEndian
	clear(m)
	native.PutUint32(m, length)
	native.PutUint16(m[4:], unix.SOCK_DIAG_BY_FAMILY)
	native.PutUint16(m[6:], unix.NLM_F_REQUEST)
	m[family] = unix.AF_INET
	m[protocol] = byte(proto)
	native.PutUint32(m[states:], ^uint32(0))
	native.PutUint32(m[link:], uint32(s.link))
	native.PutUint64(m[cookie:], ^uint64(0))
	local := 0
	if proto == packet.UDP { // the UDP lookup expects the local address in the destination fields
		local = 1
	}
	binary.BigEndian.PutUint16(m[sourcePort+2*local:], port)
	*(*[4]byte)(m[source+16*local:]) = s.address.As4()
	_, writeErr := unix.Write(s.fd, m)
	_, readErr := unix.Read(s.fd, s.message[:])
	return errors.Join(writeErr, readErr) == nil && native.Uint16(s.message[4:]) == unix.SOCK_DIAG_BY_FAMILY
}
