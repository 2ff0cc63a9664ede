// Package classify gives each packet its class and DSCP by ordered rules.
//
// A rule names a flow's two ends as "LAN" and "remote", not as source and
// destination, so one rule can cover both directions.
//
// It may import packet, qdisc and internal/structure.
package classify

import (
	"net/netip"
	"slices"

	"qrouter/packet"
	"qrouter/qdisc"
)

// Rule matches a packet if each of its non-empty lists has an entry that does.
type Rule struct {
	// Name tells apart rules that have the same conditions. It may be empty.
	Name string

	// Inactive makes the rule match nothing, as outside its hours.
	Inactive bool
	// Directions limits the rule to the packets that go one way.
	Directions  []packet.Direction
	Protos      []packet.Proto
	LAN, Remote []netip.Prefix
	// LANDevices and RemoteDevices are further entries of LAN and Remote.
	LANDevices, RemoteDevices []Device
	// Groups matches the group of a multicast packet, whichever way that goes.
	Groups []netip.Prefix
	// Ports matches at either end. Only TCP and UDP have ports.
	Ports, LANPorts, RemotePorts []packet.Range
	DSCPs                        []packet.DSCP
	// Lengths matches the IP length; in a GSO packet, that of each segment.
	Lengths []packet.Range

	// DSCP is written into the packet and decides its class, unless KeepDSCP is set.
	DSCP     packet.DSCP
	KeepDSCP bool
	// Treatment is given to the packet. Its Class and Background count only with SetClass.
	Treatment packet.Treatment
	// SetClass takes the class from Treatment, whatever the DSCP. Markers then leave the DSCP alone.
	SetClass bool

	// The router applies these four. Action drops or rejects. Otherwise Loss is a probability of loss, Line
	// has any other impairments, and Rate is a limit that the rule's flows share in each direction.
	Action Action
	Loss   float64
	Line   qdisc.Line
	Rate   qdisc.Rate

	// Continue lets later rules that match give the packet the settings that this one does not. See Sets.
	Continue bool
	// Explicit has the settings that the rule decides even though they have their zero value, such as a delay of 0.
	Explicit Settings
}

// HasEffect reports whether the rule does more than classify and add to the link's delay.
func (r *Rule) HasEffect() bool {
	return r.Action != Pass || r.Rate > 0 || r.Treatment.Bypass || r.Impairs()
}

// Impairs reports whether Impairments has more than Treatment.ExtraDelay.
func (r *Rule) Impairs() bool {
	limitsDelayed := r.Line.Netem.Limit > 0 && r.Treatment.ExtraDelay > 0
	return r.Loss > 0 || !r.Line.IsPerfect() || limitsDelayed
}

// Impairments returns Line with the rule's Loss and Treatment.ExtraDelay.
func (r *Rule) Impairments() qdisc.Line {
	line := r.Line
	line.Loss = max(line.Loss, r.Loss)
	line.Delay += r.Treatment.ExtraDelay
	return line
}

// Action is what becomes of a rule's packets.
type Action uint8

// The actions.
const (
	Pass   Action = iota
	Drop          // without an answer
	Reject        // with a TCP reset or an ICMP error
)

func (a Action) String() string { return [...]string{"pass", "drop", "reject"}[a] }

// Classifier holds rules, of which the first that matches wins, unless it has Continue.
type Classifier struct {
	rules []Rule
	// These have each rule's Sets and HasEffect.
	sets      []Settings
	hasEffect []bool
	indexes   []*index
	byLength  bool
}

// New returns a classifier with those rules.
func New(rules []Rule) *Classifier {
	c := &Classifier{rules: rules, byLength: slices.ContainsFunc(rules, func(r Rule) bool { return len(r.Lengths) > 0 })}
	for i := range rules {
		c.sets = append(c.sets, rules[i].Sets())
		c.hasEffect = append(c.hasEffect, rules[i].HasEffect())
	}
	for some := range slices.Chunk(rules, indexedAtOnce) {
		c.indexes = append(c.indexes, newIndex(some))
	}
	return c
}

// Evaluate fills v for a packet of the flow. claimed is the DSCP that the rules match on.
func (c *Classifier) Evaluate(v *Verdict, flow *packet.Flow, d packet.Direction, claimed packet.DSCP, length int) {
	v.Matched = v.Matched[:0]
	if len(c.rules) > 0 {
		v.Matched = c.appendMatches(v.Matched, query{flow, d, claimed, length})
	}
	c.decide(v)
}

// EvaluateBetweenLANs is Evaluate for a packet from the flow's LAN end to another LAN's host. Either end can be a
// rule's LAN end, so one rule covers both directions. Rules that only classify do not count. It returns the
// direction in which the first rule has matched.
func (c *Classifier) EvaluateBetweenLANs(v *Verdict, flow *packet.Flow, claimed packet.DSCP, length int) packet.Direction {
	reversed := packet.Flow{LAN: flow.Remote, Remote: flow.LAN, Proto: flow.Proto}
	v.Matched = c.appendIfEffective(v.Matched[:0], query{flow, packet.Upload, claimed, length})
	asUpload := len(v.Matched)
	v.Matched = c.appendIfEffective(v.Matched, query{&reversed, packet.Download, claimed, length})
	d := packet.Upload
	if len(v.Matched) > asUpload && (asUpload == 0 || v.Matched[asUpload] < v.Matched[0]) {
		d = packet.Download
	}
	slices.Sort(v.Matched)
	v.Matched = slices.Compact(v.Matched)
	if last := slices.IndexFunc(v.Matched, func(i int) bool { return !c.rules[i].Continue }); last >= 0 {
		v.Matched = v.Matched[:last+1]
	}
	c.decide(v)
	return d
}

func (c *Classifier) appendIfEffective(matched []int, q query) []int {
	longer := c.appendMatches(matched, q)
	for _, i := range longer[len(matched):] {
		if c.hasEffect[i] || c.sets[i]&impairments != 0 {
			return longer
		}
	}
	return longer[:len(matched)]
}

func (c *Classifier) appendMatches(matched []int, q query) []int {
	for i := c.next(q, 0); i >= 0; i = c.next(q, i+1) {
		matched = append(matched, i)
		if !c.rules[i].Continue {
			break
		}
	}
	return matched
}

// next returns the index of the first rule from that one on that matches, or −1.
func (c *Classifier) next(q query, from int) int {
	for n := from / indexedAtOnce; n < len(c.indexes); n++ {
		i := c.indexes[n].first(q, max(from-n*indexedAtOnce, 0))
		if i >= 0 {
			return n*indexedAtOnce + i
		}
	}
	return -1
}

// Classify sets the class and DSCP of an upload whose Flow is set. claimed is the DSCP that the rules
// match on, and that the packet gets if no rule matches.
func (c *Classifier) Classify(p *packet.Packet, claimed packet.DSCP) {
	rule := &noRule
	i := c.Match(&p.Flow, claimed, p.SegmentLen())
	if i >= 0 {
		rule = &c.rules[i]
	}
	if rule.Continue {
		v := new(Verdict)
		c.Evaluate(v, &p.Flow, packet.Upload, claimed, p.SegmentLen())
		rule = v.Rule
	}
	var dscp packet.DSCP
	p.Treatment, dscp = rule.Apply(claimed)
	p.SetDSCP(dscp)
}

// Apply returns what the rule gives a packet that it matches.
func (r *Rule) Apply(claimed packet.DSCP) (packet.Treatment, packet.DSCP) {
	treatment := r.Treatment
	dscp := r.DSCP
	if r.KeepDSCP {
		dscp = claimed
	}
	if !r.SetClass {
		treatment.Class = dscp.Class()
		treatment.Background = dscp.IsBackground()
	}
	treatment.Granted = r.SetClass || !r.KeepDSCP
	// A class selector has no room for a colour, and must not leave as an AF code point.
	treatment.KeepDSCP = r.SetClass || treatment.Class.IsAF() && !dscp.IsAF()
	return treatment, dscp
}

// Uniform is UniformIn for an upload.
func (c *Classifier) Uniform(p *packet.Packet, claimed packet.DSCP) bool {
	return c.UniformIn(packet.Upload, p, claimed)
}

// UniformIn reports whether the same rules match every segment of p. The last can be shorter than the rest.
func (c *Classifier) UniformIn(d packet.Direction, p *packet.Packet, claimed packet.DSCP) bool {
	if !c.byLength || p.Segments() == 1 {
		return true
	}
	full := query{&p.Flow, d, claimed, p.SegmentLen()}
	last := query{&p.Flow, d, claimed, p.Size() - (p.Segments()-1)*p.SegmentLen()}
	for from := 0; ; {
		i := c.next(full, from)
		if i != c.next(last, from) {
			return false
		}
		if i < 0 || !c.rules[i].Continue {
			return true
		}
		from = i + 1
	}
}

// Match returns the index of the first rule that matches an upload of the flow, or −1.
func (c *Classifier) Match(flow *packet.Flow, claimed packet.DSCP, length int) int {
	return c.next(query{flow, packet.Upload, claimed, length}, 0)
}
