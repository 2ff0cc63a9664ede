package routes

import (
	"fmt"
	"net/netip"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"qrouter/internal/attach/machine"
	"qrouter/internal/config"
	"qrouter/nat"
	"qrouter/packet"
)

type port struct {
	proto  packet.Proto
	number uint16
}

// portSockets implements nat.ClientHost. It binds a socket to each port that the NAT allocates, so that
// the kernel itself keeps the host and the NAT from using the same port.
type portSockets struct {
	mu      sync.Mutex
	sockets map[port]int
	limit   int
	finder  *machine.SocketFinder
	wide    machine.WideForwards
	wan     int // the interface index
}

// spareDescriptors are kept for the devices, the control socket and HTTP.
const spareDescriptors = 256

func newPortSockets() *portSockets {
	limit := unix.Rlimit{Cur: 1024}
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) // cannot fail
	return &portSockets{
		sockets: map[port]int{},
		limit:   max(int(min(limit.Cur, 1<<20))-spareDescriptors, 4),
	}
}

// fitLimits lowers the ports per LAN host if descriptors are short, so that one host's TCP and UDP
// ports take at most half of them.
func (c *portSockets) fitLimits(cfg *nat.Config, warn func(string)) {
	needed := 2 * (int(cfg.Ports.Last-cfg.Ports.First) + 1)
	if c.limit < needed && cfg.Limits.HostPorts > c.limit/4 {
		if cfg.Limits.HostPorts > c.limit/2 { // a smaller reduction is not worth a warning
			warn(fmt.Sprintf("each port in use takes a descriptor, so a LAN host gets only %d: raise RLIMIT_NOFILE to %d",
				c.limit/4, needed+spareDescriptors))
		}
		cfg.Limits.HostPorts = c.limit / 4
	}
}

var socketTypes = map[packet.Proto]int{packet.TCP: unix.SOCK_STREAM, packet.UDP: unix.SOCK_DGRAM}

// Claim implements nat.Host. Ping identifiers cannot be claimed.
func (c *portSockets) Claim(proto packet.Proto, number uint16) bool {
	if socketTypes[proto] == 0 {
		return true
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.sockets) >= c.limit {
		return false
	}
	fd, err := unix.Socket(unix.AF_INET, socketTypes[proto]|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return false
	}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 0) // nobody reads it
	if unix.Bind(fd, &unix.SockaddrInet4{Port: int(number)}) != nil {
		_ = unix.Close(fd) // holds no data to lose
		return false
	}
	c.sockets[port{proto, number}] = fd
	return true
}

// Release implements nat.Host.
func (c *portSockets) Release(proto packet.Proto, number uint16) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if fd, ok := c.sockets[port{proto, number}]; ok {
		_ = unix.Close(fd) // holds no data to lose
		delete(c.sockets, port{proto, number})
	}
}

// setForwards tells Awaits of the forwards, and of the WAN's interface index.
func (c *portSockets) setForwards(forwards []nat.Forward, wan int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.wide = machine.WideForwardsOf(forwards)
	c.wan = wan
	if c.finder == nil && len(c.wide) > 0 {
		c.finder = machine.NewSocketFinder()
	}
}

// Awaits implements nat.ClientHost. Within a wide forward, the host keeps the replies to its own
// clients. An unconnected UDP socket counts as a client, unless a high port calls its well-known one.
func (c *portSockets) Awaits(proto packet.Proto, local, remote netip.AddrPort) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, claimed := c.sockets[port{proto, local.Port()}]
	if claimed || !c.wide.Cover(proto, local.Port()) {
		return false
	}
	socket, found := c.finder.Find(proto, local, remote, c.wan)
	callsServer := proto == packet.TCP || local.Port() < 1024 && remote.Port() >= 1024
	return found && (!socket.Listening || !callsServer)
}

// close releases all ports.
func (c *portSockets) close() {
	for p := range c.sockets {
		c.Release(p.proto, p.number)
	}
	if c.finder != nil {
		c.finder.Close()
	}
}

// hostPortsInUse returns the ports of the host's own sockets. It locks for one port at a time, so
// that it does not stall Claim on the forwarding path.
func (c *portSockets) hostPortsInUse(proto packet.Proto) (ports []uint16) {
	for socket := range machine.Sockets(proto) {
		if !c.Holds(proto, socket.Port) {
			ports = append(ports, socket.Port)
		}
	}
	return ports
}

// Holds reports whether the socket on a port is the router's own.
func (c *portSockets) Holds(proto packet.Proto, number uint16) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, claimed := c.sockets[port{proto, number}]
	return claimed
}

// portSet has a flag for each port.
type portSet [1 << 16]bool

func (m *portSet) set(r packet.Range, value bool) {
	for port := int(r.First); port <= int(r.Last); port++ {
		m[port] = value
	}
}

// ranges returns the runs of ports whose flag has that value, among those that a rule can match.
func (m *portSet) ranges(value bool) (found []packet.Range) {
	for port := uint16(1); port <= lastRulePort; port++ {
		last := len(found) - 1
		switch {
		case m[port] != value:
		case last >= 0 && found[last].Last == port-1:
			found[last].Last = port
		default:
			found = append(found, packet.Range{First: port, Last: port})
		}
	}
	return found
}

// maxHostPorts bounds the number of rules. Packets to further host ports go through the router,
// which writes them back to the host.
const maxHostPorts = 200

// hostPorts returns the ports whose packets need not go through the router.
func (g *gateway) hostPorts(proto packet.Proto) []packet.Range {
	var natPorts portSet
	natPorts.set(g.ports, true)
	taken := 0
	for _, number := range g.bound.hostPortsInUse(proto) {
		if natPorts[number] && taken < maxHostPorts {
			natPorts[number] = false
			taken++
		}
	}
	for _, f := range g.forwards {
		if f.Proto == proto {
			natPorts.set(f.Ports, true)
		}
	}
	return natPorts.ranges(false)
}

// minEphemeralPorts is the least that the host needs for its own clients.
const minEphemeralPorts = 1024

// portsToReserve returns the NAT's ports and the forwarded ones. It leaves out the wide forwards if the
// host would otherwise have too few ephemeral ports.
func portsToReserve(cfg *nat.Config, ephemeral packet.Range) []packet.Range {
	var narrow portSet
	narrow.set(cfg.Ports, true)
	all := narrow
	for _, f := range cfg.Forwards {
		all.set(f.Ports, true)
		if !machine.IsWide(f) {
			narrow.set(f.Ports, true)
		}
	}
	left := 0
	for port := int(ephemeral.First); port <= int(ephemeral.Last); port++ {
		if !all[port] {
			left++
		}
	}
	if left < minEphemeralPorts {
		return narrow.ranges(true)
	}
	return all.ranges(true)
}

const reservedPorts = "ipv4/ip_local_reserved_ports"

// reservePorts keeps the kernel from picking the NAT's ports as ephemeral ports. If the sysctl is
// read-only, it narrows the NAT's range to the ports above the ephemeral range.
func (g *gateway) reservePorts(cfg *nat.Config) error {
	var ephemeral packet.Range
	text, _ := machine.ReadSysctl("ipv4/ip_local_port_range")
	if _, err := fmt.Sscan(text, &ephemeral.First, &ephemeral.Last); err != nil {
		return fmt.Errorf("read sysctl net.ipv4.ip_local_port_range: %w", err)
	}
	if cfg.Ports.First <= ephemeral.First && ephemeral.Last <= cfg.Ports.Last {
		return fmt.Errorf("nat.ports (%v) leaves the host none of its own (%v): choose a range such as %q",
			cfg.Ports, ephemeral, config.SharedPorts.String())
	}

	reserved := strings.FieldsFunc(g.journal.Original(reservedPorts), func(r rune) bool { return r == ',' })
	for _, r := range portsToReserve(cfg, ephemeral) {
		reserved = append(reserved, r.String())
	}
	err := g.journal.Set(reservedPorts, strings.Join(reserved, ","))
	if err == nil || cfg.Ports.First > ephemeral.Last || cfg.Ports.Last < ephemeral.First {
		return nil
	}
	fix := fmt.Sprintf("start the container with --sysctl net.ipv4.ip_local_port_range='%d %d'",
		min(ephemeral.First, cfg.Ports.First/2), cfg.Ports.First-1)
	if cfg.Ports.Last <= ephemeral.Last {
		return fmt.Errorf("cannot keep the host off the NAT's ports (%w): %s", err, fix)
	}
	cfg.Ports.First = ephemeral.Last + 1
	cfg.Limits.HostPorts = min(cfg.Limits.HostPorts, int(cfg.Ports.Last-cfg.Ports.First)/2+1)
	g.warn(fmt.Sprintf("/proc/sys is read-only, so the NAT has only ports %v: for all of them, %s", cfg.Ports, fix))
	return nil
}
