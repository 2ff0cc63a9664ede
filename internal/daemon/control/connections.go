package control

import (
	"net"
	"sync"

	"golang.org/x/net/netutil"

	"qrouter/internal/structure/fair"
)

const maxHTTPConnections = 64

// limitConnections lets further connections wait while all are taken, and closes
// those of an address that has its share already.
func limitConnections(listener net.Listener) net.Listener {
	return &sharedListener{Listener: netutil.LimitListener(listener, maxHTTPConnections), held: map[string]int{}}
}

type sharedListener struct {
	net.Listener
	mu    sync.Mutex
	held  map[string]int
	total int
}

func (l *sharedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		client, _, _ := net.SplitHostPort(conn.RemoteAddr().String()) // those without an address count as one
		if l.take(client) {
			return sharedConn{conn, sync.OnceFunc(func() { l.release(client) })}, nil
		}
		_ = conn.Close() // nothing was sent
	}
}

func (l *sharedListener) take(client string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !fair.MayTake(l.held[client], maxHTTPConnections-l.total) {
		return false
	}
	l.held[client]++
	l.total++
	return true
}

func (l *sharedListener) release(client string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.total--
	if l.held[client]--; l.held[client] == 0 {
		delete(l.held, client)
	}
}

type sharedConn struct {
	net.Conn
	release func()
}

func (c sharedConn) Close() error {
	c.release()
	return c.Conn.Close()
}
