package portmap

import (
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"sync"
	"time"

	"qrouter/internal/config"
	"qrouter/nat"
	"qrouter/packet"
)

// flowTable is the part of router.Router that has the NAT's flows.
type flowTable interface {
	MappedEndpoint(proto packet.Proto, port uint16) (lan netip.AddrPort, mapped bool)
	MappedPort(proto packet.Proto, lan netip.AddrPort) (port uint16, mapped bool)
	Flows() iter.Seq[nat.Record]
	Forget([]packet.Flow) int
}

// Gateway is the router whose ports are leased.
type Gateway interface {
	flowTable
	// Public returns the IPv4 address that clients are told, if the WAN has one.
	Public() netip.Addr
	// Forwards returns those of the configuration, which the RFCs call static mappings.
	Forwards() []nat.Forward
	// Firewall returns the configuration's IPv6 pinholes, and whether anything else is filtered.
	Firewall() (pinholes []nat.Pinhole, enabled bool)
	// HostPorts returns a test for the WAN ports on which the gateway itself has a socket now.
	HostPorts() func(packet.Proto, uint16) bool
	// Lease puts leases in force, in place of the earlier ones.
	Lease([]Lease) error
}

// leaseTable is safe for concurrent use.
type leaseTable struct {
	cfg     config.PortMapping
	gateway Gateway
	log     *leaseLog
	now     func() time.Time

	listingMu sync.Mutex // for nextListing; taken before mu
	// nextListing is the earliest time at which the flows may be listed again.
	nextListing time.Time

	mu     sync.Mutex // for all below
	leases []Lease
	// reserved are leases that PCP has deleted while they had outbound traffic. They open nothing.
	reserved []Lease
	// epochBegan is the time by which clients learn that they should ask again.
	epochBegan time.Time
}

// restore takes up those of the saved leases that the settings allow.
func (t *leaseTable) restore(saved []Lease) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	var kept []Lease
	for _, l := range saved {
		l.Description = plainText(l.Description)
		switch {
		case !l.Expires.After(t.now()):
			t.log.ended(l, endExpired)
		case !t.allowsPort(l.Port), !t.allowsPort(l.To.Port()), !isTCPOrUDP(l.Proto), isPCPsPort(l.Proto, l.Port),
			!t.canFilter(l), len(l.Filters) > maxFilters, len(kept) == config.MaxLeases,
			count(kept, func(other Lease) bool { return other.To.Addr() == l.To.Addr() }) >= t.cfg.MaxHostLeases:
			t.log.ended(l, endNotAllowed)
		default:
			kept = append(kept, l)
		}
	}
	return t.replaceLocked(kept)
}

// restartEpoch tells clients that their leases may have changed. Some then choose a new nonce.
func (t *leaseTable) restartEpoch() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.epochBegan = t.now()
	for i := range t.leases {
		t.leases[i].nonceBindsFrom = t.leases[i].Expires.Add(nonceGrace)
	}
}

func (t *leaseTable) epoch() uint32 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return seconds(t.now().Sub(t.epochBegan))
}

func (t *leaseTable) all() []Lease {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.leases)
}

// list returns a host's own, so that none learns what its neighbours run.
func (t *leaseTable) list(host netip.Addr) []Lease {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.ofHostLocked(host)
}

func (t *leaseTable) ofHostLocked(host netip.Addr) []Lease {
	return slices.DeleteFunc(slices.Clone(t.leases), func(l Lease) bool { return l.To.Addr() != host })
}

// end removes the leases that are chosen, and returns how many.
func (t *leaseTable) end(reason ending, chosen func(Lease) bool) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.endLocked(reason, chosen)
}

func (t *leaseTable) endLocked(reason ending, chosen func(Lease) bool) (int, error) {
	var kept, ended []Lease
	for _, l := range t.leases {
		if chosen(l) {
			ended = append(ended, l)
		} else {
			kept = append(kept, l)
		}
	}
	if len(ended) == 0 {
		return 0, nil
	}
	if err := t.replaceLocked(kept); err != nil {
		return 0, err
	}
	for _, l := range ended {
		t.log.ended(l, reason)
	}
	return len(ended), nil
}

func (t *leaseTable) replaceLocked(leases []Lease) error {
	if err := t.gateway.Lease(slices.Clone(leases)); err != nil {
		return fmt.Errorf("the router has not taken the change: %w", err)
	}
	t.leases = leases
	return nil
}

// expire ends the leases that have run out.
func (t *leaseTable) expire() {
	now := t.now()
	_, _ = t.end(endExpired, func(l Lease) bool { return !l.Expires.After(now) }) // a failure is met again the next time
}

// udpServerAge is how long the gateway must have a UDP socket for it to count as a server's.
// A resolver's socket on a random port looks the same, but lasts for one question.
const udpServerAge = time.Minute

// yieldPorts ends the leases whose port a forward or a server on the gateway has taken, and reports whether there were any.
func (t *leaseTable) yieldPorts() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.leases) == 0 {
		return false
	}
	now := t.now()
	isHosts := t.gateway.HostPorts()
	for i := range t.leases {
		l := &t.leases[i]
		if l.isPinhole() || !isHosts(l.Proto, l.Port) {
			l.hostSocketSince = time.Time{}
		} else if l.hostSocketSince.IsZero() {
			l.hostSocketSince = now
		}
	}
	// A failure is met again the next time.
	forwarded, _ := t.endLocked(endForwarded, func(l Lease) bool { return !l.isPinhole() && isForwarded(t.gateway.Forwards(), l.Proto, l.Port) })
	served, _ := t.endLocked(endHostServer, func(l Lease) bool {
		return !l.hostSocketSince.IsZero() && (l.Proto == packet.TCP || now.Sub(l.hostSocketSince) >= udpServerAge)
	})
	return forwarded+served > 0
}
