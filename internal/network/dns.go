package network

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"qrouter/internal/structure/fair"
)

const (
	dnsAddress        = ":53"
	maxDNSConnections = 256
	dnsIdleTimeout    = 30 * time.Second
)

// serveDNS answers for the lab's nodes in its NameServer, if it has one.
func (n *Network) serveDNS() error {
	if n.Plan.NameServer == nil {
		return nil
	}
	host := n.built(n.Plan.NameServer)
	socket, err := OpenSocket(host, "udp", dnsAddress, net.ListenPacket)
	if err != nil {
		return fmt.Errorf("start the DNS server: %w", err)
	}
	listener, err := OpenSocket(host, "tcp", dnsAddress, net.Listen)
	if err != nil {
		return fmt.Errorf("start the DNS server: %w", err)
	}
	go func() {
		query := make([]byte, 4096)
		for length, from, err := socket.ReadFrom(query); err == nil; length, from, err = socket.ReadFrom(query) {
			if answer := n.answerDNS(query[:length]); answer != nil {
				_, _ = socket.WriteTo(answer, from) // a failure is a lost packet
			}
		}
	}()
	go func() {
		limited := fair.LimitListener(listener, maxDNSConnections)
		for conn, err := limited.Accept(); err == nil; conn, err = limited.Accept() {
			go n.serveDNSConnection(conn)
		}
	}()
	return nil
}

func (n *Network) serveDNSConnection(conn net.Conn) {
	defer func() { _ = conn.Close() }()                           // the client notices
	defer context.AfterFunc(n.ctx, func() { _ = conn.Close() })() // likewise
	for {
		var length uint16
		if conn.SetDeadline(time.Now().Add(dnsIdleTimeout)) != nil || binary.Read(conn, binary.BigEndian, &length) != nil {
			return
		}
		query := make([]byte, length)
		if _, err := io.ReadFull(conn, query); err != nil {
			return
		}
		answer := n.answerDNS(query)
		if answer == nil {
			return
		}
		if _, err := conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(answer))), answer...)); err != nil {
			return
		}
	}
}

// answerDNS returns nil for what is no query. Its records have a TTL of 0, so that each lookup crosses the links.
func (n *Network) answerDNS(query []byte) []byte {
	var parser dnsmessage.Parser
	header, err := parser.Start(query)
	if err != nil || header.Response {
		return nil
	}
	question, err := parser.Question()
	if err != nil {
		return nil
	}
	answer := dnsmessage.Message{
		Header:    dnsmessage.Header{ID: header.ID, Response: true, Authoritative: true, RecursionDesired: header.RecursionDesired, RecursionAvailable: true},
		Questions: []dnsmessage.Question{question},
	}
	node := n.Plan.Find(strings.TrimSuffix(question.Name.String(), "."))
	if node == nil {
		answer.RCode = dnsmessage.RCodeNameError
	} else {
		for _, addr := range allAddressesOf(node) {
			if body := recordOf(addr, question.Type); body != nil {
				answer.Answers = append(answer.Answers, dnsmessage.Resource{Header: dnsmessage.ResourceHeader{Name: question.Name, Class: dnsmessage.ClassINET}, Body: body})
			}
		}
	}
	packed, _ := answer.Pack() // nil if the name cannot be repeated
	return packed
}

func recordOf(addr netip.Addr, wanted dnsmessage.Type) dnsmessage.ResourceBody {
	switch {
	case wanted == dnsmessage.TypeA && addr.Is4():
		return &dnsmessage.AResource{A: addr.As4()}
	case wanted == dnsmessage.TypeAAAA && addr.Is6():
		return &dnsmessage.AAAAResource{AAAA: addr.As16()}
	}
	return nil
}

// AwaitDNS does the lookup that a program in the host would for an address to dial, if the lab has a DNS server.
func (node *Node) AwaitDNS(ctx context.Context, address string) error {
	n := node.network
	name, _, _ := net.SplitHostPort(address) // the dial reports a malformed address
	if n.Plan.NameServer == nil || n.Plan.Find(strings.TrimSuffix(name, ".")) == nil {
		return nil
	}
	server := net.JoinHostPort(nameServerOf(n.Plan).String(), "53")
	resolver := net.Resolver{PreferGo: true, Dial: func(ctx context.Context, kind, _ string) (net.Conn, error) {
		return OpenSocket(node, kind, server, func(kind, server string) (net.Conn, error) { return new(net.Dialer).DialContext(ctx, kind, server) })
	}}
	_, err := resolver.LookupNetIP(ctx, "ip4", strings.TrimSuffix(name, ".")+".")
	return err
}
