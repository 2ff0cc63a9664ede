// Package firewall reads the host's nftables and iptables rules, to tell what
// they would do with a forwarded packet. It changes nothing, and sends nothing.
//
// It understands the conditions that forward chains commonly have. Any other condition is resolved
// in the packet's favour, so a reported drop is certain. Packets are assumed to have no firewall
// mark.
//
// It may import linux/nftables.
package firewall

import (
	"net/netip"
	"regexp"
	"slices"
)

// Packet is a TCP or UDP packet that the host is about to forward.
type Packet struct {
	In, Out string
	// A port of 0 or an invalid address means that it is unknown.
	Src, Dst netip.AddrPort
	IPv6     bool
	Proto    uint8
	// Reply is set for a packet of an established connection. Otherwise the packet is a
	// connection's first.
	Reply bool
}

// Chain names a base chain, which is one that is attached to a netfilter hook.
type Chain struct {
	// Family is nft's word: "ip", "ip6" or "inet".
	Family, Table, Name string
	// Program is what manages it: "nft", "iptables", "ip6tables", or one of those two with "-legacy".
	Program string
}

// Ruleset is all of the host's rules that can drop or translate a forwarded packet.
type Ruleset struct {
	// In the postrouting chains, source NAT is represented as verdictDrop, so that one evaluation
	// serves both.
	forward, postrouting []*chain
	// LegacyUnread is set if iptables-legacy may have rules that this process is not allowed to
	// read.
	LegacyUnread bool
	// LegacyNAT is set if iptables-legacy has a nat table, which Translates does not read.
	LegacyNAT bool
	// raw has the encoded rules and set elements, in which MentionsInterface searches.
	raw [][]byte
}

// match says whether a rule's conditions are true. The values are ordered so that min is a logical
// AND.
type match uint8

const (
	no match = iota
	maybe
	yes
)

func matchOf(matches bool) match {
	if matches {
		return yes
	}
	return no
}

func (a match) negatedIf(inverted bool) match {
	if inverted {
		return yes - a
	}
	return a
}

type verdict uint8

const (
	verdictContinue verdict = iota
	verdictAccept
	verdictDrop
	verdictReturn // to the chain that jumped here
	verdictJump
	verdictGoto
)

type outcome struct {
	match   match
	verdict verdict
	target  *chain
}

type rule func(Packet) outcome

type chain struct {
	Chain
	rules  []rule
	policy verdict
}

// maxDepth is the kernel's limit on jumps.
const maxDepth = 16

// evaluate returns verdictAccept if the chain may accept the packet, verdictDrop if it is sure to
// drop it, and otherwise verdictReturn.
func (c *chain) evaluate(p Packet, depth int) verdict {
	if c == nil || depth > maxDepth {
		return verdictAccept
	}
	mayReturn := false
	for _, r := range c.rules {
		o := r(p)
		if o.match == no {
			continue
		}
		result := o.verdict
		if o.verdict == verdictJump || o.verdict == verdictGoto {
			result = o.target.evaluate(p, depth+1)
			if result == verdictReturn && o.verdict == verdictJump {
				result = verdictContinue
			}
		}
		switch {
		case result == verdictAccept:
			return verdictAccept
		case result == verdictContinue:
		case o.match == maybe:
			mayReturn = mayReturn || result == verdictReturn
		case mayReturn:
			return verdictReturn // the calling chain may still accept it
		default:
			return result
		}
	}
	return verdictReturn
}

// Drops returns the first forward chain that is sure to drop a packet.
func (r *Ruleset) Drops(p Packet) (Chain, bool) { return firstToDrop(r.forward, p) }

// Translates returns the first nftables chain that is sure to apply source NAT to a packet. It does
// not read iptables-legacy's nat table.
func (r *Ruleset) Translates(p Packet) (Chain, bool) { return firstToDrop(r.postrouting, p) }

func firstToDrop(chains []*chain, p Packet) (Chain, bool) {
	for _, c := range chains {
		if c.Family == "ip" && p.IPv6 || c.Family == "ip6" && !p.IPv6 {
			continue
		}
		result := c.evaluate(p, 0)
		if result == verdictDrop || result == verdictReturn && c.policy == verdictDrop {
			return c.Chain, true
		}
	}
	return Chain{}, false
}

// MentionsInterface reports whether the pattern matches in any rule or any set of interface names.
// An exact name is followed by a NUL byte there.
func (r *Ruleset) MentionsInterface(pattern *regexp.Regexp) bool {
	return slices.ContainsFunc(r.raw, pattern.Match)
}
