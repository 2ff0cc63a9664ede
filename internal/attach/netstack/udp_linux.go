package netstack

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip/adapters/gonet"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/udp"
	"gvisor.dev/gvisor/pkg/waiter"

	"qrouter/packet"
)

const dnsPort = 53

// udpTimeout is short for DNS, where each query takes a port of its own.
func udpTimeout(to netip.AddrPort) time.Duration {
	if to.Port() == dnsPort {
		return 15 * time.Second
	}
	return 5 * time.Minute
}

// openUDP gets the first packet of a flow, on the router's goroutine.
func (g *Gateway) openUDP(id stack.TransportEndpointID, pkt *stack.PacketBuffer) bool {
	if !g.udpFlows.take(maxUDPFlows) {
		return true
	}
	first := packet.New(pkt.Size())
	n := 0
	for _, part := range pkt.AsSlices() {
		n += copy(first.Buffer()[packet.Headroom+n:], part)
	}
	quotable := first.Parse(n, packet.Offload{}) == packet.Accepted
	refuse := func(why packet.Complaint) {
		if quotable {
			complaint := packet.New(packet.MaxErrorLen)
			complaint.Complain(why, first, first.Dst().Addr(), 0, g.mtu)
			g.answer(complaint)
		}
	}
	return udp.NewForwarder(g.stack, func(request *udp.ForwarderRequest) {
		var events waiter.Queue
		endpoint, err := request.CreateEndpoint(&events)
		if err != nil {
			g.udpFlows.release()
			return
		}
		endpoint.SocketOptions().SetReceiveBufferSize(udpBuffer, true)
		go func() {
			defer g.udpFlows.release()
			g.carryUDP(gonet.NewUDPConn(&events, endpoint), destination(id), refuse)
		}()
	}).HandlePacket(id, pkt)
}

// udpBuffer bridges the moments in which a flow's goroutine does not run.
const udpBuffer = 2 << 20

func (g *Gateway) carryUDP(near net.Conn, to netip.AddrPort, refuse func(packet.Complaint)) {
	far, err := g.dial(g.ctx, packet.UDP, to)
	if err != nil {
		_ = near.Close() // holds no data to lose
		refuse(complaintAbout(err))
		return
	}
	if socket, ok := far.(*net.UDPConn); ok {
		_ = socket.SetReadBuffer(udpBuffer) // as much of it as the kernel grants
	}
	end := func() { _, _ = near.Close(), far.Close() }
	idle := time.AfterFunc(udpTimeout(to), end)
	defer idle.Stop()
	defer context.AfterFunc(g.ctx, end)()

	relay := func(dst, src net.Conn) {
		defer end()
		buf := make([]byte, 1<<16)
		for {
			n, err := src.Read(buf)
			if err == nil {
				idle.Reset(udpTimeout(to))
				_, err = dst.Write(buf[:n])
			}
			// The host's socket reports ICMP errors as errors of the next call.
			if fromHost := new(*os.SyscallError); errors.As(err, fromHost) {
				refuse(complaintAbout(err))
			} else if err != nil && n == 0 {
				return
			}
		}
	}
	var relays sync.WaitGroup
	relays.Go(func() { relay(far, near) })
	relay(near, far)
	relays.Wait()
}

func complaintAbout(err error) packet.Complaint {
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return packet.PortUnreachable
	case errors.Is(err, errClosedAddress):
		return packet.Prohibited
	}
	return packet.NetworkUnreachable
}
