// Package firewall reads the host's nftables and iptables rules, to tell what
// they would do with a forwarded packet. It changes nothing, and sends nothing.
//
// It understands the conditions that forward chains commonly have. Any other is
// taken in the packet's favour. A packet is taken to come without a mark.
//
// It may import nothing of the project's.
package firewall

import (
	"net/netip"
	"regexp"
	"slices"
)

// Packet is a TCP or UDP packet that the host is about to forward.
type Packet struct {
	In, Out string
	// A port of 0 stands for any, and so does a missing address.
	Src, Dst netip.AddrPort
	IPv6     bool
	Proto    uint8
	// Reply is set for a packet of an established connection, and else it is the first.
	Reply bool
}

// Chain names one that is on a hook.
type Chain struct {
	// Family is nft's word: "ip", "ip6" or "inet".
	Family, Table, Name string
	// Program is what manages it: "nft", "iptables", "ip6tables", or one of those two with "-legacy".
	Program string
}

// Ruleset is all of the host's rules that can drop or translate a forwarded packet.
type Ruleset struct {
	// To translate counts as to drop in the second.
	forward, postrouting []*chain
	// LegacyUnread is set if there may be rules of iptables-legacy that this process may not read.
	LegacyUnread bool
	// raw has the bytes in which interfaces are named.
	raw [][]byte
}

// match is whether a rule's conditions hold.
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
			return verdictReturn // what follows the jump may accept it
		default:
			return result
		}
	}
	return verdictReturn
}

// Drops returns the first chain that drops a packet.
func (r *Ruleset) Drops(p Packet) (Chain, bool) { return firstToDrop(r.forward, p) }

// Translates returns the first chain of nftables that changes a packet's source.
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

// MentionsInterface reports whether any rule or set has an interface whose name, with its terminator, matches.
func (r *Ruleset) MentionsInterface(pattern *regexp.Regexp) bool {
	return slices.ContainsFunc(r.raw, pattern.Match)
}
