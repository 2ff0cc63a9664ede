// Package rebind keeps a QUIC connection while its NAT gives it other ports.
package rebind

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/quic-go/quic-go"

	"qrouter/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }

func TestAQUICConnectionSurvivesARebind(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	l := lab.New(t, "router.home.link.delay = '10ms'\nhost.alice.behind = 'home'\n[host.server]")
	home := l.Router("home")
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()

	certSource := httptest.NewTLSServer(nil) // for its certificate
	certSource.Close()
	serverSocket, err := l.Host("server").ListenPacket("udp4", ":443")
	must(err)
	listener, err := quic.Listen(serverSocket,
		&tls.Config{Certificates: certSource.TLS.Certificates, NextProtos: []string{"echo"}},
		nil)
	must(err)
	clientSocket, err := l.Host("alice").ListenPacket("udp4", ":0")
	must(err)
	// A Transport has connection IDs, by which a server knows it on a new path.
	client, err := (&quic.Transport{Conn: clientSocket}).Dial(ctx, &net.UDPAddr{IP: l.Host("server").Addr().AsSlice(), Port: 443},
		&tls.Config{InsecureSkipVerify: true, NextProtos: []string{"echo"}}, nil)
	must(err)
	server, err := listener.Accept(ctx)
	must(err)
	go func() {
		if stream, err := server.AcceptStream(ctx); err == nil {
			_, _ = io.Copy(stream, stream)
		}
	}()
	stream, err := client.OpenStreamSync(ctx)
	must(err)
	must(stream.SetDeadline(time.Now().Add(time.Minute)))

	echoFromPort := func() int {
		message := []byte("hello")
		_, err := stream.Write(message)
		must(err)
		_, err = io.ReadFull(stream, message)
		must(err)
		return server.RemoteAddr().(*net.UDPAddr).Port
	}
	before := echoFromPort()
	n := home.Rebind(home.Flows()...)
	if n != 1 {
		t.Fatalf("%d flows were rebound", n)
	}
	after := echoFromPort()
	mapped := int(home.Flows()[0].WANPort)
	if after == before || after != mapped {
		t.Errorf("the server saw port %d and then %d, and the NAT maps %d", before, after, mapped)
	}
}
