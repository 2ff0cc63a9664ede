package portmap

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/statefile"
	"qrouter/packet"
)

var (
	alice, bob, alice6 = netip.MustParseAddr("10.0.0.2"), netip.MustParseAddr("10.0.0.3"), netip.MustParseAddr("fd00::2")
	testLAN            = LAN{Own: []netip.Prefix{netip.MustParsePrefix("10.0.0.1/16")}, Networks: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/16")}}
)

const reservedPort, mappedPort = 8080, 9090

type fakeGateway struct {
	public netip.Addr
	leases []Lease
}

func (g *fakeGateway) Public() netip.Addr { return g.public }
func (*fakeGateway) Reserved() func(packet.Proto, uint16) bool {
	return func(_ packet.Proto, port uint16) bool { return port == reservedPort }
}

func (*fakeGateway) Mapping(_ packet.Proto, port uint16) (netip.AddrPort, bool) {
	return netip.AddrPortFrom(bob, port), port == mappedPort
}
func (g *fakeGateway) Lease(leases []Lease) error { g.leases = leases; return nil }

type fixture struct {
	*Server
	gateway *fakeGateway
	clock   time.Time
}

func newFixture(t testing.TB) *fixture {
	f := &fixture{gateway: &fakeGateway{public: netip.MustParseAddr("198.51.100.1")}, clock: time.Now()}
	var err error
	if f.Server, err = NewServer(config.PortMapping{MaxHostLeases: 3, MaxLifetime: time.Hour}, f.gateway, "seed", nil); err != nil {
		t.Fatal(err)
	}
	f.now = func() time.Time { return f.clock }
	return f
}

func mapRequest(client netip.Addr, nonce byte, inner, outer uint16, seconds uint32, options ...byte) []byte {
	own := client.As16()
	return slices.Concat(be.AppendUint32([]byte{2, 1, 0, 0}, seconds), own[:], make([]byte, 11), []byte{nonce, byte(packet.UDP), 0, 0, 0},
		be.AppendUint16(be.AppendUint16(nil, inner), outer), make([]byte, 16), options)
}

func TestPCPsAnswers(t *testing.T) {
	f := newFixture(t)
	exactly := []byte{optionPreferFailure, 0, 0, 0}
	const another = 1
	for i, step := range []struct {
		client  netip.Addr
		request []byte
		result  pcpResult
		port    uint16
		leases  int
	}{
		{alice, mapRequest(alice, 1, 5000, 6000, 1e6), pcpSuccess, 6000, 1},
		{alice, mapRequest(alice, 1, 5000, 7000, 60), pcpSuccess, 6000, 1},
		{alice, mapRequest(alice, 2, 5000, 6000, 60), pcpNotAuthorized, 6000, 1},
		{alice, mapRequest(alice, 2, 5000, 0, 0), pcpNotAuthorized, 0, 1},
		{bob, mapRequest(alice, 1, 5000, 0, 0), pcpAddressMismatch, 0, 1},
		{bob, mapRequest(bob, 1, 5000, 6000, 60, exactly...), pcpCannotProvideExternal, 6000, 1},
		{bob, mapRequest(bob, 1, 5000, 6000, 60), pcpSuccess, 5000, 2},
		{bob, mapRequest(bob, 1, mappedPort, mappedPort, 60, exactly...), pcpSuccess, mappedPort, 3},
		{alice, mapRequest(alice, 1, 5001, reservedPort, 60, exactly...), pcpCannotProvideExternal, reservedPort, 3},
		{alice, mapRequest(alice, 1, reservedPort, reservedPort, 60), pcpSuccess, another, 4},
		{alice, mapRequest(alice, 1, 22, 2222, 60), pcpNotAuthorized, 2222, 4},
		{alice, mapRequest(alice, 1, 2222, 22, 60, exactly...), pcpNotAuthorized, 22, 4},
		{alice, mapRequest(alice, 1, 2222, 22, 60), pcpSuccess, 2222, 5},
		{alice, mapRequest(alice, 1, 5002, 0, 60), pcpUserExceededQuota, 0, 5},
		{bob, mapRequest(bob, 1, 5002, 0, 60, append([]byte{1, 0, 0, 16}, make([]byte, 16)...)...), pcpUnsupportedOption, 0, 5},
		{bob, mapRequest(bob, 1, 5002, 0, 60, 200, 0, 0, 9), pcpMalformedOption, 0, 5},
		{alice6, mapRequest(alice6, 1, 6000, 7000, 60), pcpSuccess, 6000, 6},
		{alice, mapRequest(alice, 1, 5000, 0, 0), pcpSuccess, 0, 5},
		{alice, mapRequest(alice, 1, 5000, 0, 0), pcpSuccess, 0, 5},
	} {
		answer := f.answerPCP(step.request, step.client)
		result, lifetime, port := pcpResult(answer[3]), be.Uint32(answer[4:]), be.Uint16(answer[42:])
		wrongPort := port != step.port && (step.port != another || port == reservedPort || port < firstHighPort)
		if result != step.result || wrongPort || lifetime > 3600 || len(f.gateway.leases) != step.leases {
			t.Fatalf("step %d: result %d, port %d for %d s, leases %+v", i, result, port, lifetime, f.gateway.leases)
		}
	}
	if f.review(func(_ packet.Proto, port uint16) bool { return port == 2222 }); len(f.gateway.leases) != 4 {
		t.Errorf("after the host has taken a port: %+v", f.gateway.leases)
	}
	f.clock = f.clock.Add(time.Minute)
	if f.review(nil); len(f.gateway.leases) != 0 {
		t.Errorf("after their time: %+v", f.gateway.leases)
	}
	f.gateway.public = netip.Addr{}
	if answer := f.answerPCP(mapRequest(alice, 1, 5000, 0, 60), alice); pcpResult(answer[3]) != pcpNetworkFailure {
		t.Errorf("without a WAN: %x", answer)
	}
}

func soap(action string, arguments ...string) (header, body string) {
	for pair := range slices.Chunk(arguments, 2) {
		body += fmt.Sprintf("<New%s>%s</New%[1]s>", pair[0], pair[1])
	}
	return `"` + connectionService + "#" + action + `"`, fmt.Sprintf(`<s:Envelope xmlns:s="s"><s:Body><u:%s xmlns:u="u">%s</u:%[1]s></s:Body></s:Envelope>`, action, body)
}

func addMapping(port, description string) (header, body string) {
	return soap("AddPortMapping", "ExternalPort", port, "Protocol", "TCP", "InternalPort", "5000", "InternalClient", alice.String(), "PortMappingDescription", description)
}

func TestUPnPServesOnlyTheCallerItself(t *testing.T) {
	f := newFixture(t)
	asks := func(client netip.Addr, host, want string) func(header, body string) {
		return func(header, body string) {
			t.Helper()
			r, w := httptest.NewRequest(http.MethodPost, "http://"+host+"/WANIPConn1", strings.NewReader(body)), httptest.NewRecorder()
			r.RemoteAddr, r.Header["Soapaction"] = client.String()+":1", []string{header}
			if f.httpHandler(testLAN)(w, r); !strings.Contains(fmt.Sprint(w.Code, " ", w.Body), want) {
				t.Errorf("%s: got %d %s, want %s", body, w.Code, w.Body, want)
			}
		}
	}
	const own = "10.0.0.1:5351"
	asks(bob, own, ">606<")(addMapping("6000", ""))
	asks(alice, own, ">606<")(addMapping("80", ""))
	asks(alice, own, ">718<")(addMapping("8080", ""))
	asks(alice, own, ">718<")(addMapping("9090", ""))
	asks(alice, own, ">401<")(addMapping("6000", strings.Repeat("x", maxSOAPLen)))
	asks(alice, "evil.example:5351", "403")(addMapping("6000", ""))
	asks(netip.MustParseAddr("203.0.113.9"), own, "429")(addMapping("6000", ""))
	asks(alice, own, "200")(addMapping("6000", "&lt;b&gt;\u202egame\n"+strings.Repeat("x", 200)))
	asks(alice, own, ">&lt;b&gt;game"+strings.Repeat("x", 73)+"<")(soap("GetGenericPortMappingEntry", "PortMappingIndex", "0"))
	asks(bob, own, ">713<")(soap("GetGenericPortMappingEntry", "PortMappingIndex", "0"))
	asks(bob, own, ">714<")(soap("DeletePortMapping", "ExternalPort", "6000", "Protocol", "TCP"))
	asks(alice, own, "200")(soap("DeletePortMapping", "ExternalPort", "6000", "Protocol", "TCP"))
	if len(f.gateway.leases) != 0 {
		t.Errorf("%+v", f.gateway.leases)
	}
}

func TestOneHostUsesUpNeitherTheRequestsNorTheLeases(t *testing.T) {
	f, admitted := newFixture(t), 0
	for range 10_000 {
		if f.admits(testLAN, alice) {
			admitted++
		}
	}
	f.cfg.MaxHostLeases = config.MaxLeases
	for port := range uint16(config.MaxLeases) {
		f.answerPCP(mapRequest(alice, 1, 2000+port, 0, 60), alice)
	}
	if answer := f.answerPCP(mapRequest(bob, 1, 5000, 0, 60), bob); admitted != hostBurst || !f.admits(testLAN, bob) || pcpResult(answer[3]) != pcpSuccess {
		t.Errorf("%d requests were admitted, and the neighbour got %x", admitted, answer)
	}
}

func TestSavedLeases(t *testing.T) {
	path := t.TempDir() + "/leases"
	const stored = `{"version":1,"leases":[{"proto":"udp","port":6000,"to":"10.0.0.2:5000","expires":"2100-01-01T00:00:00Z","by":"pcp","nonce":"AQ=="},` +
		`{"proto":"tcp","port":80,"to":"10.0.0.2:80","expires":"2100-01-01T00:00:00Z","by":"upnp"},` +
		`{"proto":"tcp","port":6000,"to":"10.0.0.2:5000","expires":"2000-01-01T00:00:00Z","by":"upnp"}]}`
	err := os.WriteFile(path, []byte(stored), 0o600)
	leases, loadErr := Load(path)
	gateway := &fakeGateway{}
	if _, newErr := NewServer(config.PortMapping{}, gateway, "", leases); errors.Join(err, loadErr, newErr) != nil || !reflect.DeepEqual(gateway.leases, leases[:1]) {
		t.Errorf("%v: %+v", errors.Join(err, loadErr, newErr), gateway.leases)
	}
	err = os.WriteFile(path, []byte(stored[:40]), 0o600)
	if _, loadErr = Load(path); err != nil || !errors.Is(loadErr, statefile.ErrSetAside) {
		t.Errorf("a damaged file: %v", errors.Join(err, loadErr))
	}
}

// FuzzRequests gives each parser the same bytes.
func FuzzRequests(f *testing.F) {
	header, body := addMapping("6000", "game")
	for _, seed := range []string{
		string(mapRequest(alice, 1, 5000, 6000, 60, optionPreferFailure, 0, 0, 0)), "\x00\x01\x00\x00\x13\x88\x13\x88\x00\x00\x00\x3c", body,
		"M-SEARCH * HTTP/1.1\r\nHOST: 239.255.255.250:1900\r\nMAN: \"ssdp:discover\"\r\nST: ssdp:all\r\n\r\n",
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		s := newFixture(t)
		if answer := s.answerPCP(message, alice); len(answer) > pcpMaxLen {
			t.Errorf("an answer of %d bytes", len(answer))
		}
		s.answerSearch(message, alice)
		s.answerSOAP(header, strings.NewReader(string(message)), alice)
		for _, l := range s.gateway.leases {
			if l.To.Addr() != alice || min(l.Port, l.To.Port()) < firstHighPort || l.Port == reservedPort || l.Port == mappedPort || strings.ContainsAny(l.Description, "\x1b\n") {
				t.Errorf("%+v", l)
			}
		}
	})
}
