package exec

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"

	"github.com/vishvananda/netlink"

	"qrouter/internal/config"
	"qrouter/internal/daemon/control"
)

// A router's dashboard listens in the lab's switch, where no browser is. For a loopback address, the outer process
// listens at the same one on the machine, and relays the connections of the lab's owner.

func dashboardsOf(plan *config.Network) (addresses []netip.AddrPort) {
	for _, node := range plan.Nodes {
		if node.Config == nil {
			continue
		}
		for _, address := range node.Config.Control.HTTP {
			if address.Addr().IsLoopback() && address.Port() != 0 && !slices.Contains(addresses, address) {
				addresses = append(addresses, address)
			}
		}
	}
	return addresses
}

// relayDashboards runs in the outer process, until ctx is done.
func relayDashboards(ctx context.Context, plan *config.Network, lab *control.Lab) {
	for _, address := range dashboardsOf(plan) {
		listener, err := control.ListenHTTP(address)
		if err != nil {
			fmt.Fprintf(os.Stderr, "qrouter: warning: a dashboard answers only inside the lab: on this machine, qrouter %v\n", err)
			continue
		}
		context.AfterFunc(ctx, func() { _ = listener.Close() }) // holds no data to lose
		go func() {
			for conn, err := listener.AcceptTCP(); err == nil; conn, err = listener.AcceptTCP() {
				if isOwnUsers(conn) {
					go relayToDashboard(conn, lab, address)
				} else {
					_ = conn.Close() // nothing was sent
				}
			}
		}()
	}
}

// isOwnUsers looks the client's socket up. One that has been closed has no inode, and seems to be root's.
func isOwnUsers(conn *net.TCPConn) bool {
	client := conn.RemoteAddr().(*net.TCPAddr)
	socket, err := netlink.SocketGet(client, conn.LocalAddr())
	return err == nil && socket.ID.Source.Equal(client.IP) && socket.INode != 0 && int(socket.UID) == os.Geteuid()
}

func relayToDashboard(conn *net.TCPConn, lab *control.Lab, address netip.AddrPort) {
	inner, err := lab.Upgrade(context.Background(), "/dashboards/"+address.String(), nil)
	if err != nil {
		_ = conn.Close() // the browser shows the failure
		return
	}
	relay(conn, inner)
}

func (s *labServer) connectToDashboard(w http.ResponseWriter, request *http.Request) {
	address, err := netip.ParseAddrPort(request.PathValue("address"))
	if err != nil || !slices.Contains(dashboardsOf(s.lab.Plan), address) {
		http.NotFound(w, request)
		return
	}
	dashboard, err := net.DialTCP("tcp", nil, net.TCPAddrFromAddrPort(address))
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadGateway)
		return
	}
	conn, err := upgrade(w)
	if err != nil {
		_ = dashboard.Close() // nothing was sent
		return
	}
	relay(conn, dashboard)
}

type halfCloser interface {
	io.ReadWriteCloser
	CloseWrite() error
}

// relay returns when the server has finished. An error on either connection ends both, which is all that there is to do.
func relay(client, server halfCloser) {
	go func() {
		_, _ = io.Copy(server, client)
		_ = server.CloseWrite()
	}()
	_, _ = io.Copy(client, server)
	_ = client.Close()
	_ = server.Close()
}
