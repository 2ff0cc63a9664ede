package netstack

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"
	"gvisor.dev/gvisor/pkg/tcpip/header"

	"qrouter/packet"
)

const pingTimeout = 10 * time.Second

// ping proxies an echo request, and replies only if the real destination does. It runs on the
// router's goroutine, and does not block.
func (g *Gateway) ping(p *packet.Packet) {
	if !g.pings.acquire(maxPings) {
		return
	}
	request := p.Clone()
	go func() {
		defer g.pings.release()
		conn, err := g.dial(g.ctx, packet.ICMP, request.Dst())
		if err != nil {
			g.sendICMPError(request, icmpErrorFor(err))
			return
		}
		defer func() { _ = conn.Close() }() // holds no data to lose
		if awaitEchoReply(conn, request) && request.AnswerEcho() {
			g.deliver(request)
		}
	}()
}

func awaitEchoReply(conn net.Conn, request *packet.Packet) bool {
	message := request.ICMP()
	replyType := byte(header.ICMPv4EchoReply)
	if request.IsIPv6() {
		replyType = byte(header.ICMPv6EchoReply)
	}
	if _, err := conn.Write(message); err != nil || conn.SetReadDeadline(time.Now().Add(pingTimeout)) != nil {
		return false
	}
	// The kernel may change the identifier, and a raw socket puts the IPv4 header in front.
	const sequenceAt = 6
	buf := make([]byte, header.IPv4MaximumHeaderSize+len(message))
	for {
		n, err := conn.Read(buf)
		if err != nil {
			return false
		}
		if n >= len(message) && buf[n-len(message)] == replyType && bytes.HasSuffix(buf[:n], message[sequenceAt:]) {
			return true
		}
	}
}

// dialPing opens a ping socket if net.ipv4.ping_group_range allows it, and otherwise a raw one.
func dialPing(to netip.Addr) (net.Conn, error) {
	family := unix.AF_INET6
	proto := unix.IPPROTO_ICMPV6
	address := unix.Sockaddr(&unix.SockaddrInet6{Addr: to.As16()})
	if to.Is4() {
		family = unix.AF_INET
		proto = unix.IPPROTO_ICMP
		address = &unix.SockaddrInet4{Addr: to.As4()}
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, proto)
	if err != nil {
		fd, err = unix.Socket(family, unix.SOCK_RAW|unix.SOCK_CLOEXEC, proto)
	}
	if err != nil {
		return nil, errors.Join(errProhibited, err)
	}
	file := os.NewFile(uintptr(fd), "ping")
	defer func() { _ = file.Close() }() // the connection has a copy
	if err := unix.Connect(fd, address); err != nil {
		return nil, err
	}
	return net.FileConn(file)
}
