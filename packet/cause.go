package packet

// Cause says why a packet was dropped, or that it was not.
type Cause uint8

// The causes, and their number.
const (
	Accepted Cause = iota // no drop

	Overflow   // the queue was at its limit
	Early      // the queue's random drop
	Forced     // the queue's average was past its upper threshold
	GreedyUDP  // MFRED found UDP above its share
	GreedyFlow // FRED found the flow above its share
	Shed       // its video layer is shed
	LinkLoss   // the emulated link lost it
	LinkFull   // an unshaped link held too much in its delay

	Malformed   // the headers are inconsistent
	Unsupported // a protocol that the router does not carry
	Spoofed     // the source does not live behind the device it came from
	NoRoute     // the destination cannot be forwarded to
	TTLExpired  // no hops left
	TooBig      // longer than the egress MTU, and not to be fragmented
	Reassembly  // a fragment that came twice, or whose datagram did not complete
	NoService   // for the router itself, and no ping
	Unsolicited // inbound, and part of no flow
	TableFull   // a new flow, with the table at its limit
	HostLimit   // a new flow, with its LAN host at a limit
	NoPort      // a new flow, with every WAN port taken
	WriteFailed // the device refused it

	NumCauses
)

// The drops that are configured or commanded. They lie beyond the range of Drops, and are counted in
// Blocks. RedundantAck is counted by its class instead.
const (
	LinkDown     Cause = NumCauses + iota // the link is down in its direction
	RuleDrop                              // its rule drops it
	RuleReject                            // its rule rejects it
	RuleLoss                              // its rule's loss
	RuleRate                              // over its rule's rate limit
	FlowReset                             // its connection has been aborted
	HostRate                              // over its host's rate limit
	RedundantAck                          // the ACK filter has replaced it by a later one

	endOfCauses
)

// Blocks counts the configured drops, indexed by their cause minus NumCauses.
type Blocks [RedundantAck - NumCauses]uint64

// FirstRouterCause is the first cause after those that arise in a pipeline.
const FirstRouterCause = Malformed

var causeNames = [endOfCauses]string{
	Accepted:     "accepted",
	Overflow:     "overflow",
	Early:        "early",
	Forced:       "forced",
	GreedyUDP:    "greedy_udp",
	GreedyFlow:   "greedy_flow",
	Shed:         "shed",
	LinkLoss:     "link_loss",
	LinkFull:     "link_full",
	Malformed:    "malformed",
	Unsupported:  "unsupported",
	Spoofed:      "spoofed",
	NoRoute:      "no_route",
	TTLExpired:   "ttl_expired",
	TooBig:       "too_big",
	Reassembly:   "reassembly",
	NoService:    "no_service",
	Unsolicited:  "unsolicited",
	TableFull:    "table_full",
	HostLimit:    "host_limit",
	NoPort:       "no_port",
	WriteFailed:  "write_failed",
	LinkDown:     "link_down",
	RuleDrop:     "rule_drop",
	RuleReject:   "rule_reject",
	RuleLoss:     "rule_loss",
	RuleRate:     "rule_rate",
	FlowReset:    "flow_reset",
	HostRate:     "ceiling",
	RedundantAck: "ack_filter",
}

func (c Cause) String() string { return causeNames[c] }

// Drops counts dropped packets by cause.
type Drops [NumCauses]uint64

// Total returns the sum over all causes.
func (d *Drops) Total() uint64 {
	var total uint64
	for _, n := range d {
		total += n
	}
	return total
}
