package exec

import (
	"net/netip"
	"strings"
)

const (
	resolvConf = "/etc/resolv.conf"
	// maxResolvers is as many as the C library uses.
	maxResolvers = 3
)

// aliasResolvers rewrites a resolv.conf. Each name server that the command could not reach, such as
// one on the host's loopback, gets an alias, counting up from first. It returns no text if none
// needs one.
func aliasResolvers(text string, first netip.Addr) (rewritten string, aliases map[netip.Addr]netip.Addr) {
	if text == "" {
		return "", nil
	}
	aliases = map[netip.Addr]netip.Addr{}
	alias := func(server netip.Addr) string {
		aliases[first] = server
		line := "nameserver " + first.String()
		first = first.Next()
		return line
	}
	lines := strings.Split(text, "\n")
	servers := 0
	for i, line := range lines {
		words := strings.Fields(line)
		if len(words) < 2 || words[0] != "nameserver" {
			continue
		}
		if server, err := netip.ParseAddr(words[1]); err == nil {
			servers++
			if servers <= maxResolvers && (server.Is6() || !server.IsGlobalUnicast()) {
				lines[i] = alias(server)
			}
		}
	}
	if servers == 0 { // resolv.conf(5): the default is this machine
		lines = append(lines, alias(netip.AddrFrom4([4]byte{127, 0, 0, 1})), "")
	}
	if len(aliases) == 0 {
		return "", nil
	}
	return strings.Join(lines, "\n"), aliases
}
