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

// UDP does not pass netstack. Each of the router's WAN ports gets one socket, which sends
// to anyone and hears anyone, so the router's own mapping and filtering are what the world sees.

const (
	dnsPort = 53
	// dnsTimeout is short, since each query takes a port of its own.
	dnsTimeout = 15 * time.Second
	// udpBuffer bridges the moments in which a socket's goroutine does not run.
	udpBuffer = 2 << 20
	// maxAliased bounds the peers that a socket knows by another address. Beyond it they are learnt again.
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
	// aliases has the inside's name for a peer, and callers the reverse for those of a published socket.
	aliases, clients map[netip.AddrPort]netip.AddrPort
}

func newUDPSocket(conn *net.UDPConn, inside netip.AddrPort) *udpSocket {
	s := &udpSocket{UDPConn: conn, inside: inside, aliases: map[netip.AddrPort]netip.AddrPort{}, clients: map[netip.AddrPort]netip.AddrPort{}}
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

// sendUDP gets a datagram on the router's goroutine, and never waits.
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
	// An earlier datagram's ICMP error fails one call, whichever comes next.
	if err := s.send(p.Payload(), to); err != nil {
		if err = s.send(p.Payload(), to); errors.Is(err, unix.ENETUNREACH) || errors.Is(err, unix.EHOSTUNREACH) || errors.Is(err, unix.EAFNOSUPPORT) {
			g.sendICMPError(p, packet.NetworkUnreachable)
		}
	}
}

func (s *udpSocket) send(payload []byte, to netip.AddrPort) (err error) {
	var address unix.Sockaddr = &unix.SockaddrInet6{Port: int(to.Port()), Addr: to.Addr().As16(), ZoneId: zoneOf(to.Addr())}
	if to.Addr().Is4() { // which a socket of both versions takes too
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

func (g *Gateway) sendICMPError(p *packet.Packet, why packet.Complaint) {
	icmpError := packet.New(packet.MaxErrorLen)
	icmpError.Complain(why, p, p.Dst().Addr(), 0, g.mtu)
	g.deliver(icmpError)
}

// udpSocketOf returns nil at the limit.
func (g *Gateway) udpSocketOf(inside netip.AddrPort) *udpSocket {
	g.udpMu.Lock()
	defer g.udpMu.Unlock()
	if s := g.udpSockets[inside]; s != nil || len(g.udpSockets) >= maxUDPSockets {
		return s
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

// datagramBuffers keeps an idle socket from holding one.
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
		// The kernel's errors wake a reader too. Go takes one that comes alone for a broken descriptor, until the next event.
		if err = s.raw.Read(drain); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) && s.raw.Control(func(fd uintptr) { drain(fd) }) == nil {
			time.Sleep(10 * time.Millisecond)
		}
	}
}

// extendDeadline sets when to ask again, or takes an expired socket out of use.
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

// insideAddrPort returns a peer's address as the command knows it, or none if it is not to hear that peer.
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
		return !errors.Is(err, unix.EAGAIN) // any other is an ICMP error's, and is told once
	}
	const maxPayload = 1<<16 - 1 - 28 // in IPv4, which the inside may speak
	peer := g.insideAddrPort(s, addrPortOf(from))
	if peer.IsValid() && n <= maxPayload {
		g.deliverUDP(newpacket.UDP(peer, s.inside, buf[:n]))
		if peer.Port() != dnsPort && s.expires.Load() < time.Now().Add(dnsTimeout).UnixNano() {
			s.expires.Store(time.Now().Add(2 * dnsTimeout).UnixNano()) // what only receives stays open too
		}
	}
	return true
}

// readICMPError tells the inside of an ICMP error that has come for the socket.
func (g *Gateway) readICMPError(s *udpSocket, fd int, buf []byte) (more bool) {
	var control [128]byte
	n, controlLen, _, to, err := unix.Recvmsg(fd, buf[:512], control[:], unix.MSG_ERRQUEUE)
	if err != nil {
		return false
	}
	messages, _ := unix.ParseSocketControlMessage(control[:controlLen]) // none if it is cut short
	peer := g.insideAddrPort(s, addrPortOf(to))
	if peer.IsValid() && len(messages) > 0 && len(messages[0].Data) >= 4 {
		if why := unix.Errno(binary.NativeEndian.Uint32(messages[0].Data)); why != unix.EMSGSIZE { // the kernel will send fragments
			g.sendICMPError(newpacket.UDP(s.inside, peer, buf[:n]), icmpErrorFor(why))
		}
	}
	return true
}

func icmpErrorFor(err error) packet.Complaint {
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return packet.PortUnreachable
	case errors.Is(err, errProhibited):
		return packet.Prohibited
	}
	return packet.NetworkUnreachable
}
