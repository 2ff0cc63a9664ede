package portmap

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"qrouter/internal/service"
	"qrouter/internal/service/servicetest"
	"qrouter/packet"
)

// fakeNetwork is one LAN, on which the test sends PCP requests as alice.
type fakeNetwork struct {
	requests, answers chan []byte
	announcements     atomic.Int32
	hostPort          atomic.Uint32
	socketIsTaken     bool
}

func (n *fakeNetwork) lan(context.Context, *service.Snapshot, int) (LAN, error) {
	return LAN{Sockets: n, Own: testLAN.Own, Networks: testLAN.Networks}, nil
}

func (n *fakeNetwork) hostPorts(*service.Snapshot) func(packet.Proto, uint16) bool {
	return func(_ packet.Proto, port uint16) bool { return uint32(port) == n.hostPort.Load() }
}

func (*fakeNetwork) mapping(packet.Proto, uint16) (netip.AddrPort, bool) {
	return netip.AddrPort{}, false
}

func (*fakeNetwork) ListenTCP(netip.AddrPort) (net.Listener, error) {
	return nil, errors.ErrUnsupported
}

func (n *fakeNetwork) ListenUDP(netip.AddrPort) (net.PacketConn, error) {
	if n.socketIsTaken {
		return nil, errors.New("address already in use")
	}
	return fakeSocket{network: n, closed: make(chan struct{})}, nil
}

type fakeSocket struct {
	net.PacketConn
	network *fakeNetwork
	closed  chan struct{}
}

func (s fakeSocket) ReadFrom(buffer []byte) (int, net.Addr, error) {
	select {
	case request := <-s.network.requests:
		return copy(buffer, request), &net.UDPAddr{IP: alice.AsSlice()}, nil
	case <-s.closed:
		return 0, nil, net.ErrClosed
	}
}

func (s fakeSocket) WriteTo(message []byte, to net.Addr) (int, error) {
	if to.(*net.UDPAddr).IP.IsMulticast() {
		s.network.announcements.Add(1)
	} else {
		s.network.answers <- message
	}
	return len(message), nil
}

func (s fakeSocket) Close() error {
	close(s.closed)
	return nil
}

func (n *fakeNetwork) ask(port uint16, seconds uint32) pcpResult {
	n.requests <- mapRequest(alice, 1, port, port, seconds)
	result := pcpResult((<-n.answers)[3])
	synctest.Wait()
	return result
}

const pcpOnly = "port_mapping = {enabled = true, upnp = false}"

func start(t *testing.T, file string) (host *servicetest.Host, lan *fakeNetwork, stop func() error) {
	host = servicetest.New(t, pcpOnly)
	lan = &fakeNetwork{requests: make(chan []byte), answers: make(chan []byte)}
	return host, lan, host.Start(newService(lan, file))
}

func wantLeases(t *testing.T, host *servicetest.Host, when string, want int) {
	t.Helper()
	if len(host.Facts().Forwards) != want || len(host.Status().Leases) != want {
		t.Errorf("%s: %+v, shown as %+v", when, host.Facts().Forwards, host.Status().Leases)
	}
}

func TestLeasesHoldUntilTheyExpireOrTheHostTakesTheirPort(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		host, lan, _ := start(t, "")
		lan.ask(5000, 60)
		lan.ask(5001, 600)
		wantLeases(t, host, "at first", 2)
		host.Refuse(errors.New("netlink has failed"))
		if lan.ask(5002, 60) == pcpSuccess {
			t.Error("a lease that is not in force was granted")
		}
		host.Refuse(nil)
		servicetest.Pass(61 * time.Second)
		wantLeases(t, host, "after a minute", 1)
		lan.hostPort.Store(5001)
		servicetest.Pass(5 * time.Second)
		wantLeases(t, host, "after the host has taken the port", 0)
	})
}

func TestANewWANAddressIsAnnounced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		host, lan, _ := start(t, "")
		servicetest.Pass(time.Minute)
		lan.announcements.Store(0)
		host.Publish(func(s *service.Snapshot) { s.Router.Sides[0].Address = netip.MustParsePrefix("198.51.100.77/24") })
		servicetest.Pass(time.Minute)
		if got := lan.announcements.Load(); got != 8 {
			t.Errorf("%d announcements, and not four in each of the two protocols", got)
		}
	})
}

func TestLeasesHoldWhileTheyCannotBeSavedAndOutliveARestart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := filepath.Join(t.TempDir(), "not mounted")
		host, lan, _ := start(t, filepath.Join(dir, "leases"))
		if lan.ask(5000, 600) != pcpSuccess || !strings.Contains(host.Findings(), "cannot save the leases") {
			t.Errorf("findings: %q", host.Findings())
		}
		if err := os.Mkdir(dir, 0o700); err != nil {
			t.Fatal(err)
		}
		servicetest.Pass(5 * time.Second)
		if host.Findings() != "" {
			t.Errorf("with the disk back: %q", host.Findings())
		}
		if err := os.Remove(filepath.Join(dir, "leases")); err != nil {
			t.Fatal(err)
		}
		servicetest.Pass(savePeriod)
		afterCrash, _, _ := start(t, filepath.Join(dir, "leases"))
		wantLeases(t, afterCrash, "after a restart", 1)
	})
}

func TestASocketThatIsTakenIsAFinding(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		host := servicetest.New(t, pcpOnly)
		host.Start(newService(&fakeNetwork{socketIsTaken: true}, ""))
		if !strings.Contains(host.Findings(), "lacks a socket on lan0: address already in use") {
			t.Errorf("findings: %q", host.Findings())
		}
	})
}
