// Package portmap lets LAN hosts open ports, by PCP, NAT-PMP and UPnP's Internet gateway device.
// All three ask one table of leases, whose rules are in this file.
package portmap

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode"

	"qrouter/internal/config"
	"qrouter/internal/structure/fair"
	"qrouter/nat"
	"qrouter/packet"
)

// Lease is a forward, or in IPv6 a pinhole, for a time. It is also the stored form.
type Lease struct {
	Proto packet.Proto `json:"proto"`
	// Port is the WAN's, and in IPv6 the host's own.
	Port    uint16         `json:"port"`
	To      netip.AddrPort `json:"to"`
	Expires time.Time      `json:"expires"`
	// By is "pcp", "nat-pmp" or "upnp".
	By          string `json:"by"`
	Description string `json:"description,omitempty"`
	// Nonce is what a client of PCP has to know to change it.
	Nonce []byte `json:"nonce,omitempty"`
}

func (l *Lease) isPinhole() bool { return l.To.Addr().Is6() }

func (l *Lease) left(now time.Time) uint32 {
	return uint32(max(l.Expires.Sub(now).Round(time.Second), 0) / time.Second)
}

// openPorts returns what the NAT table needs for the leases.
func openPorts(leases []Lease) (forwards []nat.Forward, pinholes []nat.Pinhole) {
	for _, l := range leases {
		ports := packet.Range{First: l.Port, Last: l.Port}
		if l.isPinhole() {
			pinholes = append(pinholes, nat.Pinhole{Proto: l.Proto, Ports: ports, To: netip.PrefixFrom(l.To.Addr(), l.To.Addr().BitLen())})
		} else {
			forwards = append(forwards, nat.Forward{Proto: l.Proto, Ports: ports, To: l.To})
		}
	}
	return forwards, pinholes
}

// Gateway is the router whose ports are leased.
type Gateway interface {
	// Public returns the WAN's IPv4 address, if it has one.
	Public() netip.Addr
	// Reserved returns a test for the ports that the owner forwards now, or that the host has a service on.
	Reserved() func(packet.Proto, uint16) bool
	// Mapping returns the LAN end of the flows that use a WAN port.
	Mapping(proto packet.Proto, port uint16) (lan netip.AddrPort, inUse bool)
	// Lease puts leases in force, in place of the earlier ones.
	Lease([]Lease) error
}

// The reasons for a refusal. Each protocol has its codes for them.
var (
	errNotAllowed = errors.New("not allowed")
	errPortTaken  = errors.New("the port is taken")
	errHostLimit  = errors.New("the host has all the leases that it may")
	errNoRoom     = errors.New("there is no room for another lease")
	errNoWAN      = errors.New("the WAN has no address")
	errNoLease    = errors.New("there is no such lease")
)

// leaseTable is safe for concurrent use.
type leaseTable struct {
	cfg     config.PortMapping
	gateway Gateway
	now     func() time.Time

	mu     sync.Mutex
	leases []Lease // never changed in place
}

// request has the Lease's Port as a suggestion, and no Expires.
type request struct {
	Lease
	lifetime time.Duration
	// exact refuses any other port. It also names the lease by that port, not by its target.
	exact bool
}

const (
	firstHighPort     = 1024
	maxDescriptionLen = 80
)

// plainText leaves out what could control a terminal, or hide other text.
func plainText(text string) string {
	runes := slices.DeleteFunc([]rune(strings.ToValidUTF8(text, "?")), func(r rune) bool { return !unicode.IsPrint(r) })
	return string(runes[:min(len(runes), maxDescriptionLen)])
}

func (t *leaseTable) allows(l *Lease) bool {
	return (l.Proto == packet.TCP || l.Proto == packet.UDP) && l.To.Port() != 0 &&
		(t.cfg.LowPorts || l.To.Port() >= firstHighPort && (l.Port == 0 || l.Port >= firstHighPort))
}

// grant makes or renews a lease. The caller has checked that To is the client's own address.
func (t *leaseTable) grant(r request) (Lease, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if r.isPinhole() || !r.exact && r.Port < firstHighPort && !t.cfg.LowPorts {
		r.Port = r.To.Port()
	}
	if !t.allows(&r.Lease) {
		return Lease{}, errNotAllowed
	}
	if !r.isPinhole() && !t.gateway.Public().IsValid() {
		return Lease{}, errNoWAN
	}
	r.Expires = t.now().Add(min(r.lifetime, t.cfg.MaxLifetime))
	r.Description = plainText(r.Description)
	i := slices.IndexFunc(t.leases, func(l Lease) bool {
		if r.exact {
			return l.Proto == r.Proto && l.Port == r.Port && l.To.Addr() == r.To.Addr()
		}
		return l.Proto == r.Proto && l.To == r.To
	})
	leases := slices.Clone(t.leases)
	if i >= 0 {
		if r.Nonce != nil && leases[i].Nonce != nil && !slices.Equal(r.Nonce, leases[i].Nonce) { // RFC 6887, section 11.3
			return leases[i], errNotAllowed
		}
		r.Port = leases[i].Port
		leases[i] = r.Lease
		return r.Lease, t.replaceLocked(leases)
	}
	switch held := len(t.ofHostLocked(r.To.Addr())); {
	case held >= t.cfg.MaxHostLeases:
		return Lease{}, errHostLimit
	case !fair.MayTake(held, config.MaxLeases-len(leases)):
		return Lease{}, errNoRoom
	}
	if !r.isPinhole() {
		r.Port = t.choosePortLocked(r)
		if r.Port == 0 {
			return Lease{}, errPortTaken
		}
	}
	return r.Lease, t.replaceLocked(append(leases, r.Lease))
}

func (t *leaseTable) choosePortLocked(r request) uint16 {
	reserved := t.gateway.Reserved()
	isFree := func(port uint16) bool {
		user, inUse := t.gateway.Mapping(r.Proto, port)
		return port != 0 && !reserved(r.Proto, port) && (!inUse || user == r.To) &&
			!slices.ContainsFunc(t.leases, func(l Lease) bool { return l.Proto == r.Proto && l.Port == port && !l.isPinhole() })
	}
	if isFree(r.Port) {
		return r.Port
	}
	if r.exact {
		return 0
	}
	const attempts = 32
	port := r.To.Port()
	for range attempts {
		if isFree(port) {
			return port
		}
		port = uint16(firstHighPort + rand.IntN(1<<16-firstHighPort))
	}
	return 0
}

func (t *leaseTable) ofHostLocked(host netip.Addr) []Lease {
	return slices.DeleteFunc(slices.Clone(t.leases), func(l Lease) bool { return l.To.Addr() != host })
}

// list returns a host's own, so that none learns what its neighbours run.
func (t *leaseTable) list(host netip.Addr) []Lease {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.ofHostLocked(host)
}

// end removes the leases that are chosen.
func (t *leaseTable) end(chosen func(Lease) bool) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !slices.ContainsFunc(t.leases, chosen) {
		return errNoLease
	}
	return t.replaceLocked(slices.DeleteFunc(slices.Clone(t.leases), chosen))
}

func (t *leaseTable) replaceLocked(leases []Lease) error {
	err := t.gateway.Lease(leases)
	if err == nil {
		t.leases = leases
	}
	return err
}

// review ends the leases that have run out, and with reserved those whose port the owner or the host has taken since.
func (t *leaseTable) review(reserved func(packet.Proto, uint16) bool) {
	now := t.now()
	_ = t.end(func(l Lease) bool { // a failure is met again the next time
		return !l.Expires.After(now) || reserved != nil && !l.isPinhole() && reserved(l.Proto, l.Port)
	})
}
