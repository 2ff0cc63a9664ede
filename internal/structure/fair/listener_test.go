package fair

import (
	"errors"
	"net"
	"net/netip"
	"testing"
	"testing/synctest"
)

type fakeConn struct {
	net.Conn
	remote netip.AddrPort
	closed bool
}

func (c *fakeConn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }

func (c *fakeConn) Close() error {
	c.closed = true
	return nil
}

// fakeListener hands out its backlog, and then reports that it is closed.
type fakeListener struct {
	net.Listener
	backlog []*fakeConn
	port    uint16
}

func (l *fakeListener) connect(client int) *fakeConn {
	l.port++
	conn := &fakeConn{remote: netip.AddrPortFrom(clientAddr(client), l.port)}
	l.backlog = append(l.backlog, conn)
	return conn
}

func (l *fakeListener) Accept() (net.Conn, error) {
	if len(l.backlog) == 0 {
		return nil, net.ErrClosed
	}
	conn := l.backlog[0]
	l.backlog = l.backlog[1:]
	return conn, nil
}

func wantAccepted(t *testing.T, listener net.Listener, want *fakeConn) net.Conn {
	t.Helper()
	conn, err := listener.Accept()
	if err != nil || conn.RemoteAddr().String() != want.remote.String() || want.closed {
		t.Fatalf("accepted %v (%v), want %v", conn, err, want.remote)
	}
	return conn
}

func TestAnAddressOverItsShareIsDisconnected(t *testing.T) {
	inner := &fakeListener{}
	listener := LimitListener(inner, 8)
	var last net.Conn
	for range 6 {
		last = wantAccepted(t, listener, inner.connect(1))
	}
	// A second Close must not free a second slot.
	_ = last.Close()
	_ = last.Close()
	wantAccepted(t, listener, inner.connect(1))

	excess := inner.connect(1)
	wantAccepted(t, listener, inner.connect(2))
	if !excess.closed {
		t.Error("the seventh connection of one address stays open")
	}
	if _, err := listener.Accept(); !errors.Is(err, net.ErrClosed) {
		t.Errorf("the inner listener's error became %v", err)
	}
}

func TestConnectionsWaitWhileTheListenerIsFull(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		inner := &fakeListener{}
		listener := LimitListener(inner, 1)
		first := wantAccepted(t, listener, inner.connect(1))
		waiting := inner.connect(2)
		accepted := make(chan net.Conn, 1)
		go func() {
			conn, _ := listener.Accept()
			accepted <- conn
		}()
		synctest.Wait()
		if len(accepted) > 0 || waiting.closed {
			t.Error("a connection beyond the limit did not wait")
		}
		_ = first.Close()
		if <-accepted == nil || waiting.closed {
			t.Error("the waiting connection was not accepted")
		}
	})
}
