// Package packet holds one IP packet on its way through the router: its
// buffer, views of its headers, and what the stages have decided about it.
//
// A packet may be a GSO packet: many TCP segments or UDP datagrams behind one
// header, as the kernel's segmentation offload hands them over. It counts as
// its segments everywhere.
//
// Nothing here is safe for concurrent use. It may import internal/structure.
//
// # The essentials
//
//   - [New] makes a [Packet]. Fill its [Packet.Buffer] behind the [Headroom], and call [Packet.Parse].
//   - [Cause] is what Parse and every later stage answer: accepted, or why not.
//   - [Packet.Bytes] is the packet, and [Packet.Size] what it counts as on a link.
//   - [Flow] names its conversation, and [Class] its queue.
//
// # By task
//
//   - Reading headers: [Packet.Src], [Packet.Dst], [Packet.Proto], [Packet.TTL], [Packet.IsIPv6],
//     [Packet.TCP], [Packet.Payload], [Packet.HasOptions].
//   - Rewriting them, checksums included: [Packet.SetSrc], [Packet.SetDst], [Packet.SetTTL],
//     [Packet.SetID], [Packet.ClampMSS], [Packet.RecordHop].
//   - Flows: [Packet.SetFlow], [Packet.Host], [Direction], [Proto], [Range].
//   - DiffServ: [DSCP], [Colour], [Treatment], [Layer], [Packet.SetDSCP], [Packet.SetColour],
//     [Packet.MarkCongestion].
//   - ICMP: [Packet.ICMP], [Packet.IsQuery], [Packet.IsReply], [Packet.IsError], [Packet.IsEchoRequest],
//     [Packet.AnswerEcho], [Packet.Quote], [Packet.MakeICMPError], [ICMPError], [Packet.RecomputeICMPChecksum].
//   - GSO packets and checksums: [Offload], [Packet.Segments], [Packet.SegmentLen], [Splitter],
//     [GRO], [Packet.FinishChecksum], [Packet.Intact], [Packet.FlipBit].
//   - Fragments: [Packet.IsFragment], [Packet.Fits], [Packet.LeavesInFragments], [Reassembler].
//   - Memory: [Pool], [List], [Packet.Clone], [Packet.Release].
//   - Counting: [Drops].
package packet
