package fair

import (
	"net"
	"sync"

	"golang.org/x/net/netutil"
)

// LimitListener limits a listener's open connections. At the limit, new ones wait in the backlog.
// Those of an IP address that is over its share (see MayTake) are closed at once.
func LimitListener(listener net.Listener, limit int) net.Listener {
	return &limitListener{Listener: netutil.LimitListener(listener, limit), open: NewGate[string](limit)}
}

type limitListener struct {
	net.Listener
	open *Gate[string]
}

func (l *limitListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		client, _, _ := net.SplitHostPort(conn.RemoteAddr().String()) // those without an address count as one
		if l.open.Enter(client) {
			return limitConn{conn, sync.OnceFunc(func() { l.open.Leave(client) })}, nil
		}
		_ = conn.Close() // nothing was sent
	}
}

type limitConn struct {
	net.Conn
	release func()
}

func (c limitConn) Close() error {
	c.release()
	return c.Conn.Close()
}
