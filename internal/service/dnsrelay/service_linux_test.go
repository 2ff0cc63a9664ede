package dnsrelay

import (
	"errors"
	"net"
	"net/netip"
	"testing"
	"time"

	"qrouter/internal/service"
	"qrouter/internal/service/servicetest"
)

func listen(t *testing.T, address string) *net.UDPConn {
	t.Helper()
	socket, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(address+":0")))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = socket.Close() })
	_ = socket.SetDeadline(time.Now().Add(time.Minute)) // fails only on a closed socket
	return socket
}

// The relay has real sockets, so this test runs on loopback in real time.
func TestQueriesAreRelayedForTheLANAlone(t *testing.T) {
	resolver, client, outsider := listen(t, "127.0.0.1"), listen(t, "127.0.53.2"), listen(t, "127.0.54.2")
	// The resolver holds its port on another address, so the relay can have the same.
	gateway := netip.AddrPortFrom(netip.MustParseAddr("127.0.53.1"), resolver.LocalAddr().(*net.UDPAddr).AddrPort().Port())
	host := servicetest.New(t, "")
	host.Publish(func(s *service.Snapshot) { s.Spec.ContainerGateways = []netip.Addr{gateway.Addr()} })
	s := &Service{port: gateway.Port(), resolver: resolver.LocalAddr().String(), claim: func(addr netip.Addr) (netip.Prefix, error) { return addr.Prefix(24) }}
	if err := s.Start(t.Context(), host); err != nil {
		t.Fatal(err)
	}

	message := make([]byte, maxDatagram)
	for range 10 {
		_, outsiderErr := outsider.WriteToUDPAddrPort([]byte("outsider"), gateway)
		_, clientErr := client.WriteToUDPAddrPort([]byte("query"), gateway)
		n, from, err := resolver.ReadFrom(message)
		if err := errors.Join(outsiderErr, clientErr, err); err != nil || string(message[:n]) != "query" {
			t.Fatalf("the resolver got %q: %v", message[:n], err)
		}
		_, err = resolver.WriteTo([]byte("answer"), from)
		n, readErr := client.Read(message)
		if err := errors.Join(err, readErr); err != nil || string(message[:n]) != "answer" {
			t.Fatalf("the client got %q: %v", message[:n], err)
		}
	}
}
