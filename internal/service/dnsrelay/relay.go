package dnsrelay

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"
	"time"

	"qrouter/internal/structure/fair"
)

const (
	dnsPort = 53
	// maxExchanges bounds the queries and connections that are open, and timeout how long each is.
	maxExchanges = 256
	timeout      = 10 * time.Second
	maxDatagram  = 4096
)

// firstResolver is the engine's, which knows the services of all this container's networks.
func firstResolver() string {
	text, _ := os.ReadFile("/etc/resolv.conf") // resolv.conf(5) has a default
	for line := range strings.Lines(string(text)) {
		if words := strings.Fields(line); len(words) > 1 && words[0] == "nameserver" {
			return net.JoinHostPort(words[1], "53")
		}
	}
	return "127.0.0.1:53"
}

type relay struct {
	lan      netip.Prefix
	resolver string
	open     *fair.Gate[netip.Addr]
}

func startRelay(ctx context.Context, at netip.AddrPort, lan netip.Prefix, resolver string) error {
	udp, udpErr := net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
	tcp, tcpErr := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(at))
	if err := errors.Join(udpErr, tcpErr); err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _, _ = udp.Close(), tcp.Close() })
	r := relay{lan, resolver, fair.NewGate[netip.Addr](maxExchanges)}
	go r.serveUDP(udp)
	go r.serveTCP(tcp)
	return nil
}

// exchange talks to the resolver for a LAN host. A failure is left to that host's timeout.
func (r relay) exchange(network string, client netip.Addr, talk func(net.Conn)) {
	client = client.Unmap()
	if !r.lan.Contains(client) || !r.open.Enter(client) {
		return
	}
	defer r.open.Leave(client)
	if conn, err := net.DialTimeout(network, r.resolver, timeout); err == nil {
		_ = conn.SetDeadline(time.Now().Add(timeout))
		talk(conn)
		_ = conn.Close()
	}
}

func (r relay) serveUDP(socket *net.UDPConn) {
	for {
		message := make([]byte, maxDatagram)
		n, client, err := socket.ReadFromUDPAddrPort(message)
		if err != nil {
			return
		}
		go r.exchange("udp", client.Addr(), func(resolver net.Conn) {
			_, _ = resolver.Write(message[:n])
			if n, err := resolver.Read(message); err == nil {
				_, _ = socket.WriteToUDPAddrPort(message[:n], client)
			}
		})
	}
}

func (r relay) serveTCP(listener *net.TCPListener) {
	for {
		client, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(10 * time.Millisecond) // for a descriptor
			continue
		}
		go func() {
			_ = client.SetDeadline(time.Now().Add(timeout))
			r.exchange("tcp", client.RemoteAddr().(*net.TCPAddr).AddrPort().Addr(), func(resolver net.Conn) {
				go func() { _, _ = io.Copy(resolver, client); _ = resolver.(*net.TCPConn).CloseWrite() }()
				_, _ = io.Copy(client, resolver)
			})
			_ = client.Close()
		}()
	}
}
