package netstack

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/adapters/gonet"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"
	"gvisor.dev/gvisor/pkg/waiter"

	"qrouter/packet"
)

// proxyOutbound answers a SYN only after the real server has, so that a refused connection fails in
// connect(2).
func (g *Gateway) proxyOutbound(request *tcp.ForwarderRequest) {
	if !g.connections.acquire(maxConnections) {
		request.Complete(true)
		return
	}
	defer g.connections.release()
	hostConn, err := g.dial(g.ctx, packet.TCP, destination(request.ID()))
	if err != nil {
		request.Complete(!errors.Is(err, syscall.ETIMEDOUT) && !errors.Is(err, os.ErrDeadlineExceeded))
		return
	}
	var events waiter.Queue
	g.sending.Add(1) // the handshake's last ACK may still be in flight
	endpoint, stackErr := request.CreateEndpoint(&events)
	g.sending.Add(-1)
	request.Complete(stackErr != nil)
	if stackErr != nil {
		reset(hostConn)
		return
	}
	g.relay(endpoint, &events, hostConn)
}

// relay copies between a connection behind the router and one of the host's, and then closes both.
func (g *Gateway) relay(endpoint tcpip.Endpoint, events *waiter.Queue, hostConn net.Conn) {
	defer func() { _ = hostConn.Close() }() // what it has accepted is still sent
	g.sending.Add(1)
	sent := sync.OnceFunc(func() { g.sending.Add(-1) })
	defer sent()
	lanConn := gonet.NewTCPConn(events, endpoint)
	defer func() { _ = lanConn.Close() }() // likewise
	defer context.AfterFunc(g.ctx, func() { _ = hostConn.Close() })()

	// An error on one connection resets both.
	relay := func(to, from net.Conn) {
		if copyStream(to, from) != nil {
			awaitDelivery(endpoint)
			reset(hostConn)
			endpoint.Abort()
		}
	}
	var copies sync.WaitGroup
	copies.Go(func() {
		defer sent()
		relay(hostConn, lanConn)
	})
	relay(lanConn, hostConn)
	copies.Wait()
}

// copyStream copies until EOF, and then half-closes the destination.
func copyStream(to, from net.Conn) error {
	buf := make([]byte, 4<<10)
	for {
		n, err := from.Read(buf)
		if n > 0 {
			_, err = to.Write(buf[:n])
		}
		if errors.Is(err, io.EOF) {
			if half, ok := to.(interface{ CloseWrite() error }); ok {
				_ = half.CloseWrite() // fails if the other direction has reset it
			}
			return nil
		}
		if err != nil {
			return err
		}
		if n == len(buf) && n < 256<<10 { // only busy connections get large buffers
			buf = make([]byte, 4*n)
		}
	}
}

// awaitDelivery waits until data that the server sent before its reset has crossed the emulated
// link. It would arrive on a real link, and it may hold an error message.
func awaitDelivery(endpoint tcpip.Endpoint) {
	segments := &endpoint.Stats().(*tcp.Stats).SegmentsSent
	for before := uint64(0); segments.Value() != before; {
		before = segments.Value()
		var info tcpip.TCPInfoOption
		if endpoint.GetSockOpt(&info) != nil || info.State == tcpip.EndpointState(tcp.StateError) {
			return
		}
		time.Sleep(2*info.RTT + 10*time.Millisecond)
	}
}

func reset(conn net.Conn) {
	if tcpConn, ok := conn.(*net.TCPConn); ok {
		_ = tcpConn.SetLinger(0) // fails if it is closed already
	}
	_ = conn.Close()
}
