package netstack

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"qrouter/internal/newpacket"
	"qrouter/packet"
)

// UDP bypasses netstack. Each of the router's WAN ports gets one unconnected socket, so that remote
// hosts see the router's own NAT mapping and filtering behaviour.

const (
	dnsPort = 53
	// dnsTimeout is short, since each query takes a port of its own.
	dnsTimeout = 15 * time.Second
	// udpBuffer absorbs bursts while a socket's goroutine is not running.
	udpBuffer = 2 << 20
	// maxAliased bounds a socket's address translations. At the limit they are cleared, and learnt
	// again.
	maxAliased = 1024
)

type udpSocket struct {
	*net.UDPConn
	raw    syscall.RawConn
	inside netip.AddrPort
	// expires is in Unix nanoseconds. A published socket has none.
	expires   atomic.Int64
	published bool

	mu sync.Mutex
	// aliases maps a remote host's real address to the one that the command sees. clients is the
	// reverse, for a published socket.
	aliases, clients map[netip.AddrPort]netip.AddrPort
}

func newUDPSocket(conn *net.UDPConn, inside netip.AddrPort) *udpSocket {
	s := &udpSocket{
		UDPConn: conn,
		inside:  inside,
		aliases: map[netip.AddrPort]netip.AddrPort{},
		clients: map[netip.AddrPort]netip.AddrPort{},
	}
	s.raw, _ = conn.SyscallConn()        // fails only for a nil one
	_ = conn.SetReadBuffer(udpBuffer)    // as much of it as the kernel grants
	_ = s.raw.Control(func(fd uintptr) { // without these, ICMP errors are lost; one of them fails in IPv4
		_ = unix.SetsockoptInt(int(fd), unix.SOL_IP, unix.IP_RECVERR, 1)
		_ = unix.SetsockoptInt(int(fd), unix.SOL_IPV6, unix.IPV6_RECVERR, 1)
	})
	return s
}

func (s *udpSocket) remember(names map[netip.AddrPort]netip.AddrPort, name, other netip.AddrPort) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, known := names[name]; !known && len(names) == maxAliased {
		clear(names)
	}
	names[name] = other
}

func (s *udpSocket) lookUp(names map[netip.AddrPort]netip.AddrPort, name netip.AddrPort) (other netip.AddrPort, known bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	other, known = names[name]
	return other, known
}

// sendUDP sends a datagram from the router. It runs on the router's goroutine, and never blocks.
func (g *Gateway) sendUDP(p *packet.Packet) {
	s := g.udpSocketOf(p.Src())
	if s == nil {
		return
	}
	to, isClient := s.lookUp(s.clients, p.Dst())
	if !isClient {
		addr, allowed := g.policy.translate(packet.UDP, p.Dst())
		to = netip.AddrPortFrom(addr, p.Dst().Port())
		if !allowed {
			g.sendICMPError(p, packet.Prohibited)
			return
		}
	}
	if to != p.Dst() {
		s.remember(s.aliases, netip.AddrPortFrom(to.Addr().WithZone(""), to.Port()), p.Dst())
	}
	timeout := time.Duration(g.udpTimeout.Load())
	if to.Port() == dnsPort {
		timeout = dnsTimeout
	}
	s.expires.Store(max(s.expires.Load(), time.Now().Add(timeout).UnixNano()))
	// A pending ICMP error for an earlier datagram fails the next call on the socket, so try twice.
	if err := s.send(p.Payload(), to); err != nil {
		if err = s.send(p.Payload(), to); errors.Is(err, unix.ENETUNREACH) ||
			errors.Is(err, unix.EHOSTUNREACH) ||
			errors.Is(err, unix.EAFNOSUPPORT) {
			g.sendICMPError(p, packet.NetworkUnreachable)
		}
	}
}

func (s *udpSocket) send(payload []byte, to netip.AddrPort) (err error) {
	var address unix.Sockaddr = &unix.SockaddrInet6{Port: int(to.Port()), Addr: to.Addr().As16(), ZoneId: zoneOf(to.Addr())}
	if to.Addr().Is4() { // a dual-stack socket accepts this too
		address = &unix.SockaddrInet4{Port: int(to.Port()), Addr: to.Addr().As4()}
	}
	closed := s.raw.Control(func(fd uintptr) { err = unix.Sendto(int(fd), payload, 0, address) })
	return errors.Join(closed, err)
}

func zoneOf(addr netip.Addr) uint32 {
	if addr.Zone() == "" {
		return 0
	}
	if link, err := net.InterfaceByName(addr.Zone()); err == nil {
		return uint32(link.Index)
	}
	index, _ := strconv.ParseUint(addr.Zone(), 10, 32) // 0 if it is no number either
	return uint32(index)
}

func (g *Gateway) sendICMPError(p *packet.Packet, why packet.ICMPError) {
	icmpError := packet.New(packet.MaxErrorLen)
	icmpError.MakeICMPError(why, p, p.Dst().Addr(), 0, g.mtu)
	g.deliver(icmpError)
}

// udpSocketOf returns the socket for one of the router's WAN ports, and opens it if needed. It
// returns nil at the limit.
func (g *Gateway) udpSocketOf(inside netip.AddrPort) *udpSocket {
	g.udpMu.Lock()
	defer g.udpMu.Unlock()
	existing := g.udpSockets[inside]
	if existing != nil || len(g.udpSockets) >= maxUDPSockets {
		return existing
	}
	conn, err := net.ListenUDP("udp", nil)
	if err != nil {
		return nil
	}
	s := newUDPSocket(conn, inside)
	s.expires.Store(time.Now().Add(time.Second).UnixNano())
	g.udpSockets[inside] = s
	go g.receiveUDP(s)
	return s
}

// datagramBuffers is shared, so that an idle socket holds no buffer.
var datagramBuffers = sync.Pool{New: func() any { return new([1 << 16]byte) }}

func (g *Gateway) receiveUDP(s *udpSocket) {
	defer context.AfterFunc(g.ctx, func() { _ = s.Close() })()
	drain := func(fd uintptr) (done bool) {
		buf := datagramBuffers.Get().(*[1 << 16]byte)
		defer datagramBuffers.Put(buf)
		for g.ctx.Err() == nil && (g.readDatagram(s, int(fd), buf[:]) || g.readICMPError(s, int(fd), buf[:])) {
			continue
		}
		return false
	}
	for err := error(nil); !errors.Is(err, net.ErrClosed); {
		if !s.published && !g.extendDeadline(s) {
			_ = s.Close() // holds no data to lose
			return
		}
		// An ICMP error wakes the reader with EPOLLERR alone. Go then treats the descriptor as
		// broken until the next event, so drain it directly, and poll until then.
		err = s.raw.Read(drain)
		if err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
			continue
		}
		if s.raw.Control(func(fd uintptr) { drain(fd) }) == nil {
			time.Sleep(10 * time.Millisecond)
		}
	}
}

// extendDeadline moves the read deadline to the socket's expiry. If that has passed, it unregisters
// the socket and returns false.
func (g *Gateway) extendDeadline(s *udpSocket) bool {
	g.udpMu.Lock()
	defer g.udpMu.Unlock()
	expires := time.Unix(0, s.expires.Load())
	if time.Now().Before(expires) {
		return s.SetReadDeadline(expires) == nil
	}
	delete(g.udpSockets, s.inside)
	return false
}

func addrPortOf(address unix.Sockaddr) netip.AddrPort {
	switch a := address.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(a.Addr), uint16(a.Port))
	case *unix.SockaddrInet6:
		return netip.AddrPortFrom(netip.AddrFrom16(a.Addr).Unmap(), uint16(a.Port))
	}
	return netip.AddrPort{}
}

// insideAddrPort returns a remote host's address as the command sees it, or an invalid one if the
// policy blocks that host.
func (g *Gateway) insideAddrPort(s *udpSocket, peer netip.AddrPort) netip.AddrPort {
	if alias, known := s.lookUp(s.aliases, peer); known {
		return alias
	}
	if s.published {
		name := netip.AddrPortFrom(g.policy.insideAddr(peer.Addr()), peer.Port())
		s.remember(s.clients, name, peer)
		return name
	}
	if peer.Addr().IsLoopback() && g.policy.AllowLoopback {
		peer = netip.AddrPortFrom(g.policy.Host, peer.Port())
	}
	if _, allowed := g.policy.translate(packet.UDP, peer); !allowed || peer.Addr().Is4() != s.inside.Addr().Is4() {
		return netip.AddrPort{}
	}
	return peer
}

func (g *Gateway) readDatagram(s *udpSocket, fd int, buf []byte) (more bool) {
	n, from, err := unix.Recvfrom(fd, buf, 0)
	if err != nil {
		return !errors.Is(err, unix.EAGAIN) // any other error reports an ICMP error, once
	}
	const maxPayload = 1<<16 - 1 - 28 // the limit of IPv4, which the inside may use
	peer := g.insideAddrPort(s, addrPortOf(from))
	if peer.IsValid() && n <= maxPayload {
		g.deliverUDP(newpacket.UDP(peer, s.inside, buf[:n]))
		if peer.Port() != dnsPort && s.expires.Load() < time.Now().Add(dnsTimeout).UnixNano() {
			s.expires.Store(time.Now().Add(2 * dnsTimeout).UnixNano()) // a socket that only receives stays open too
		}
	}
	return true
}

// readICMPError relays one ICMP error from the socket's error queue to the command.
func (g *Gateway) readICMPError(s *udpSocket, fd int, buf []byte) (more bool) {
	var control [128]byte
	n, controlLen, _, to, err := unix.Recvmsg(fd, buf[:512], control[:], unix.MSG_ERRQUEUE)
	if err != nil {
		return false
	}
	messages, _ := unix.ParseSocketControlMessage(control[:controlLen]) // none if it is cut short
	peer := g.insideAddrPort(s, addrPortOf(to))
	if peer.IsValid() && len(messages) > 0 && len(messages[0].Data) >= 4 {
		why := unix.Errno(binary.NativeEndian.Uint32(messages[0].Data)) // ee_errno of struct sock_extended_err
		if why != unix.EMSGSIZE {                                       // the kernel will fragment the next ones itself
			g.sendICMPError(newpacket.UDP(s.inside, peer, buf[:n]), icmpErrorFor(why))
		}
	}
	return true
}

func icmpErrorFor(err error) packet.ICMPError {
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return packet.PortUnreachable
	case errors.Is(err, errProhibited):
		return packet.Prohibited
	}
	return packet.NetworkUnreachable
}
