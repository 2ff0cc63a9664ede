// Package portmap lets LAN hosts open ports, by PCP, NAT-PMP and UPnP's Internet gateway device.
// All three ask one book of leases, whose rules are in this file.
//
// It may import config, state, structure and the core.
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

// Open returns the table's settings with the leases, behind what the owner has opened.
func Open(cfg nat.Config, leases []Lease) nat.Config {
	cfg.Forwards, cfg.Pinholes = slices.Clip(cfg.Forwards), slices.Clip(cfg.Pinholes)
	for _, l := range leases {
		if ports := (packet.Range{First: l.Port, Last: l.Port}); l.isPinhole() {
			cfg.Pinholes = append(cfg.Pinholes, nat.Pinhole{Proto: l.Proto, Ports: ports, To: netip.PrefixFrom(l.To.Addr(), l.To.Addr().BitLen())})
		} else {
			cfg.Forwards = append(cfg.Forwards, nat.Forward{Proto: l.Proto, Ports: ports, To: l.To})
		}
	}
	return cfg
}

// Gateway is the router whose ports are leased.
type Gateway interface {
	// Public returns the WAN's IPv4 address, if it has one.
	Public() netip.Addr
	// Reserved returns a test for the ports that the owner forwards now, or that the host has a service on.
	Reserved() func(packet.Proto, uint16) bool
	// Borrower is that of nat.Table.
	Borrower(proto packet.Proto, port uint16) (lan netip.AddrPort, lent bool)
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

// book is safe for concurrent use.
type book struct {
	cfg     config.PortMapping
	gateway Gateway
	now     func() time.Time

	mu     sync.Mutex
	leases []Lease // never changed in place
}

// request has the Lease's Port as a wish, and no Expires.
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

// plainText leaves out what could steer a terminal, or hide other text.
func plainText(text string) string {
	runes := slices.DeleteFunc([]rune(strings.ToValidUTF8(text, "?")), func(r rune) bool { return !unicode.IsPrint(r) })
	return string(runes[:min(len(runes), maxDescriptionLen)])
}

func (b *book) allows(l *Lease) bool {
	return (l.Proto == packet.TCP || l.Proto == packet.UDP) && l.To.Port() != 0 &&
		(b.cfg.LowPorts || l.To.Port() >= firstHighPort && (l.Port == 0 || l.Port >= firstHighPort))
}

// grant makes or renews a lease. The caller has checked that To is the client's own address.
func (b *book) grant(r request) (Lease, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if r.isPinhole() || !r.exact && r.Port < firstHighPort && !b.cfg.LowPorts {
		r.Port = r.To.Port()
	}
	if !b.allows(&r.Lease) {
		return Lease{}, errNotAllowed
	}
	if !r.isPinhole() && !b.gateway.Public().IsValid() {
		return Lease{}, errNoWAN
	}
	r.Expires, r.Description = b.now().Add(min(r.lifetime, b.cfg.MaxLifetime)), plainText(r.Description)
	i := slices.IndexFunc(b.leases, func(l Lease) bool {
		if r.exact {
			return l.Proto == r.Proto && l.Port == r.Port && l.To.Addr() == r.To.Addr()
		}
		return l.Proto == r.Proto && l.To == r.To
	})
	leases := slices.Clone(b.leases)
	if i >= 0 {
		if r.Nonce != nil && leases[i].Nonce != nil && !slices.Equal(r.Nonce, leases[i].Nonce) { // RFC 6887, section 11.3
			return leases[i], errNotAllowed
		}
		r.Port = leases[i].Port
		leases[i] = r.Lease
		return r.Lease, b.replace(leases)
	}
	switch held := len(b.of(r.To.Addr())); {
	case held >= b.cfg.MaxHostLeases:
		return Lease{}, errHostLimit
	case !fair.MayTake(held, config.MaxLeases-len(leases)):
		return Lease{}, errNoRoom
	}
	if !r.isPinhole() {
		if r.Port = b.choosePort(r); r.Port == 0 {
			return Lease{}, errPortTaken
		}
	}
	return r.Lease, b.replace(append(leases, r.Lease))
}

func (b *book) choosePort(r request) uint16 {
	reserved := b.gateway.Reserved()
	isFree := func(port uint16) bool {
		borrower, lent := b.gateway.Borrower(r.Proto, port)
		return port != 0 && !reserved(r.Proto, port) && (!lent || borrower == r.To) &&
			!slices.ContainsFunc(b.leases, func(l Lease) bool { return l.Proto == r.Proto && l.Port == port && !l.isPinhole() })
	}
	if isFree(r.Port) {
		return r.Port
	}
	const attempts = 32
	for port, n := r.To.Port(), 0; n < attempts && !r.exact; port, n = uint16(firstHighPort+rand.IntN(1<<16-firstHighPort)), n+1 {
		if isFree(port) {
			return port
		}
	}
	return 0
}

// of needs the lock.
func (b *book) of(host netip.Addr) []Lease {
	return slices.DeleteFunc(slices.Clone(b.leases), func(l Lease) bool { return l.To.Addr() != host })
}

// list returns a host's own, so that none learns what its neighbours run.
func (b *book) list(host netip.Addr) []Lease {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.of(host)
}

// end removes the leases that are chosen.
func (b *book) end(chosen func(Lease) bool) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !slices.ContainsFunc(b.leases, chosen) {
		return errNoLease
	}
	return b.replace(slices.DeleteFunc(slices.Clone(b.leases), chosen))
}

func (b *book) replace(leases []Lease) error {
	err := b.gateway.Lease(leases)
	if err == nil {
		b.leases = leases
	}
	return err
}

// review ends the leases that have run out, and with reserved those whose port the owner or the host has taken since.
func (b *book) review(reserved func(packet.Proto, uint16) bool) {
	now := b.now()
	_ = b.end(func(l Lease) bool { // a failure is met again the next time
		return !l.Expires.After(now) || reserved != nil && !l.isPinhole() && reserved(l.Proto, l.Port)
	})
}
