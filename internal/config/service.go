package config

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// Control says where a running router can be reached.
type Control struct {
	// Socket is empty for the default.
	Socket string
	HTTP   []netip.AddrPort
	// Hosts are the names, beside addresses and localhost, that HTTP answers to.
	Hosts []string
	// Token, unless empty, lets HTTP do all that the socket can.
	Token string
	// TokenFile is where Token is from, or empty.
	TokenFile string
}

// State says where flows are saved, if File is not empty.
type State struct {
	File     string
	Interval time.Duration
}

// HistoryFile returns where the usage history is saved, or "".
func (s State) HistoryFile() string {
	if s.File == "" {
		return ""
	}
	return s.File + ".history"
}

func readControl(t *table) (c Control) {
	if socket, ok := optional(t, "socket", parseText); ok {
		c.Socket = t.resolve("socket", socket)
	}
	c.HTTP = list(t, "http", ParseListenAddress)
	c.Hosts = list(t, "http_hosts", parseText)
	switch key := t.either("token", "token_file"); {
	case key == "":
	case len(c.HTTP) == 0 && !t.has("http"):
		t.errorf(key, `has no effect without an address: add a line such as http = "127.0.0.1:9810"`)
	case key == "token":
		c.Token, _ = optional(t, key, parseToken)
	default:
		_, _ = optional(t, key, func(name string) (string, error) {
			c.TokenFile = t.resolve(key, name)
			raw, err := readFile(c.TokenFile)
			if errors.Is(err, fs.ErrPermission) { // the file may be root's, and a gateway is of use without its API
				t.warnUnless(false, key, fmt.Sprintf("while this user may not read %s, so the API is closed on HTTP", c.TokenFile))
				return name, nil
			}
			if err == nil {
				c.Token, err = parseToken(strings.TrimSpace(decodeText(raw)))
			}
			return name, err
		})
	}
	return c
}

func parseToken(text string) (string, error) {
	if len(text) < 16 || strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", errors.New("a token needs at least 16 characters of ASCII, and no space: make one with `openssl rand -hex 16`")
	}
	return text, nil
}

// ParseListenAddress parses an address for HTTP. It refuses one that would include the WAN unasked.
func ParseListenAddress(text string) (netip.AddrPort, error) {
	address, err := netip.ParseAddrPort(strings.Replace(text, "localhost:", "127.0.0.1:", 1))
	if strings.HasPrefix(text, ":") || address.Addr().Unmap().IsUnspecified() {
		return address, fmt.Errorf(`%q would open it to the WAN too: name each address, such as "127.0.0.1:9810" or the router's on a LAN`, text)
	}
	if err != nil {
		return address, fmt.Errorf(`%q is not an address and port like "127.0.0.1:9810"`, text)
	}
	return address, nil
}

func readState(t *table) (s State) {
	if file, ok := optional(t, "file", parseText); ok {
		s = State{File: t.resolve("file", file), Interval: get(t, "interval", parseDuration, 5*time.Second)}
	} else if t.has("interval") {
		t.errorf("interval", `needs a file: add a line such as file = "nat.state"`)
	}
	return s
}

func readContainer(t *table, sides []*side) []netip.Addr {
	gateways := list(t, "gateway", ipv4.parseNodeAddress)
	for _, gateway := range gateways {
		if !slices.ContainsFunc(sides[1:], func(s *side) bool { return s.real.Name != "" || s.real.Subnet.Contains(gateway) }) {
			t.errorf("gateway", "%v is on no LAN with a real interface: give an address in the subnet of a [[lan]]", gateway)
		}
	}
	return gateways
}

// ControlSocket returns the socket that a file names, or "". The rest of the
// file may be wrong, as it is while being edited for a router that runs.
func ControlSocket(path string) (string, error) {
	file, err := File(path)
	if err != nil {
		return "", err
	}
	return readControl(newDocument(file).table("control")).Socket, nil
}
