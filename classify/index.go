package classify

import (
	"math"
	"math/bits"
	"net/netip"
	"slices"

	"qrouter/internal/structure/span"
	"qrouter/packet"
)

// index finds the first matching rule without trying each (bit-vector classification). For every field
// it looks up a bitmap of the rules that accept the packet's value. The lowest bit that is set in all
// bitmaps is the match.
type index struct {
	proto, dscp, length             axis
	direction                       [packet.NumDirections][]uint64
	eitherPort, lanPort, remotePort axis
	lan, remote                     [2]axis  // for IPv4 and IPv6
	group                           *[2]axis // nil unless a rule names one
	// lanMAC and remoteMAC are nil unless a rule names a MAC address.
	lanMAC, remoteMAC *axis
	macOf             MACLookup
}

// indexedAtOnce bounds an index, whose memory grows with the square of its rules.
const indexedAtOnce = 1024

func newIndex(rules []Rule) *index {
	ranges := func(list func(*Rule) []packet.Range) axis {
		return newAxis(rules, func(r *Rule) []span.Range {
			return orAll(list(r), func(r packet.Range) (span.Range, bool) {
				return span.Range{First: span.Of(r.First), Last: span.Of(r.Last)}, true
			})
		})
	}
	networks := func(endOf func(*Rule) end) (axes [2]axis) {
		for version := range axes {
			axes[version] = newAxis(rules, func(r *Rule) []span.Range { return endOf(r).acceptedAddresses(version) })
		}
		return axes
	}
	macs := func(endOf func(*Rule) end) *axis {
		if !slices.ContainsFunc(rules, func(r Rule) bool { return len(endOf(&r).acceptedMACs()) > 0 }) {
			return nil
		}
		return new(newAxis(rules, func(r *Rule) []span.Range { return endOf(r).acceptedMACs() }))
	}
	x := &index{
		proto:      newAxis(rules, acceptedProtos),
		dscp:       newAxis(rules, func(r *Rule) []span.Range { return orAll(r.DSCPs, only) }),
		length:     ranges(func(r *Rule) []packet.Range { return r.Lengths }),
		eitherPort: ranges(func(r *Rule) []packet.Range { return r.Ports }),
		lanPort:    ranges(func(r *Rule) []packet.Range { return r.LANPorts }),
		remotePort: ranges(func(r *Rule) []packet.Range { return r.RemotePorts }),
		lan:        networks(lanEnd),
		remote:     networks(remoteEnd),
		lanMAC:     macs(lanEnd),
		remoteMAC:  macs(remoteEnd),
	}
	directions := newAxis(rules, func(r *Rule) []span.Range {
		if r.Inactive {
			return nil
		}
		return orAll(r.Directions, only)
	})
	for d := range packet.NumDirections {
		x.direction[d] = directions.accepting(span.Of(d))
	}
	if slices.ContainsFunc(rules, func(r Rule) bool { return len(r.Groups) > 0 }) {
		x.group = new(networks(func(r *Rule) end { return end{networks: r.Groups} }))
	}
	return x
}

func versionOf(a netip.Addr) int {
	if a.Is4() {
		return 0
	}
	return 1
}

func only[T ~uint8](v T) (span.Range, bool) { return span.Only(span.Of(v)), true }

// orAll converts a rule's list to ranges. An empty list accepts every value.
func orAll[T any](list []T, convert func(T) (r span.Range, applies bool)) (ranges []span.Range) {
	if len(list) == 0 {
		return []span.Range{span.All}
	}
	for _, v := range list {
		if r, applies := convert(v); applies {
			ranges = append(ranges, r)
		}
	}
	return ranges
}

func acceptedProtos(r *Rule) []span.Range {
	if len(r.Ports)+len(r.LANPorts)+len(r.RemotePorts) == 0 {
		return orAll(r.Protos, only)
	}
	return orAll([]packet.Proto{packet.TCP, packet.UDP}, func(p packet.Proto) (span.Range, bool) {
		return span.Only(span.Of(p)), len(r.Protos) == 0 || slices.Contains(r.Protos, p)
	})
}

// query is what the rules see of a packet.
type query struct {
	flow      *packet.Flow
	direction packet.Direction
	claimed   packet.DSCP
	length    int
}

// first returns the first matching rule from that one on, or −1.
func (x *index) first(q query, from int) int {
	flow := q.flow
	direction := x.direction[q.direction]
	lanPort := span.Of(flow.LAN.Port())
	remotePort := span.Of(flow.Remote.Port())
	version := versionOf(flow.LAN.Addr())
	proto := x.proto.accepting(span.Of(flow.Proto))
	dscp := x.dscp.accepting(span.Of(q.claimed))
	size := x.length.accepting(span.Of(uint16(min(q.length, math.MaxUint16))))
	atLAN := x.eitherPort.accepting(lanPort)
	atRemote := x.eitherPort.accepting(remotePort)
	fromPort := x.lanPort.accepting(lanPort)
	toPort := x.remotePort.accepting(remotePort)
	lanHost := x.lan[version].accepting(span.OfAddr(flow.LAN.Addr()))
	remoteHost := x.remote[version].accepting(span.OfAddr(flow.Remote.Addr()))
	lanDevice := x.byMAC(x.lanMAC, flow.LAN.Addr(), lanHost)
	remoteDevice := x.byMAC(x.remoteMAC, flow.Remote.Addr(), remoteHost)
	group := proto // any bitmap that is in the AND already, if no rule names a group
	if x.group != nil && flow.LAN.Addr().IsMulticast() {
		group = x.group[version].accepting(span.OfAddr(flow.LAN.Addr()))
	} else if x.group != nil {
		group = x.group[version].accepting(span.OfAddr(flow.Remote.Addr()))
	}
	allowed := ^uint64(0) << (from % 64)
	for i := from / 64; i < len(proto); i++ {
		set := allowed & proto[i] & direction[i] & group[i] & (atLAN[i] | atRemote[i]) & fromPort[i] & toPort[i] &
			(lanHost[i] | lanDevice[i]) & (remoteHost[i] | remoteDevice[i]) & dscp[i] & size[i]
		if set != 0 {
			return 64*i + bits.TrailingZeros64(set)
		}
		allowed = ^uint64(0)
	}
	return -1
}

// axis has, for each span of a field's values, the set of rules that accept them.
type axis struct {
	spans span.Spans
	sets  [][]uint64
}

func newAxis(rules []Rule, accepted func(*Rule) []span.Range) axis {
	ranges := make([][]span.Range, len(rules))
	for i := range rules {
		ranges[i] = accepted(&rules[i])
	}
	a := axis{spans: span.Cut(slices.Concat(ranges...))}
	words := (len(rules) + 63) / 64
	a.sets = slices.Collect(slices.Chunk(make([]uint64, words*a.spans.Len()), words))
	for rule := range rules {
		for _, r := range ranges[rule] {
			for i := range a.spans.Within(r) {
				a.sets[i][rule/64] |= 1 << (rule % 64)
			}
		}
	}
	return a
}

func (a *axis) accepting(n span.Number) []uint64 { return a.sets[a.spans.Find(n)] }
