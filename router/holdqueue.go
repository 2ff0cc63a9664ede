package router

import (
	"slices"
	"time"

	"qrouter/internal/linux/poll"
	"qrouter/packet"
)

// A holdQueue has copies of packets that wait for another goroutine's answer, the oldest first. All of them have the
// same timeout. Its user bounds it.
type holdQueue struct {
	packets []heldPacket
	bytes   int
}

type heldPacket struct {
	*packet.Packet
	path     path
	deadline time.Duration
}

func (q *holdQueue) add(p *packet.Packet, path path, deadline time.Duration) {
	q.packets = append(q.packets, heldPacket{p.Clone(), path, deadline})
	q.bytes += p.Size()
}

// release offers each packet to send, and removes it if send reports true.
func (q *holdQueue) release(send func(heldPacket) bool) {
	q.packets = slices.DeleteFunc(q.packets, func(held heldPacket) bool {
		size := held.Size()
		isSent := send(held)
		if isSent {
			q.bytes -= size
			held.Release()
		}
		return isSent
	})
}

// due returns when a packet has to go on without its answer.
func (q *holdQueue) due() time.Duration {
	if len(q.packets) == 0 {
		return poll.Never
	}
	return q.packets[0].deadline
}

func (q *holdQueue) held() (packets uint64) {
	for _, held := range q.packets {
		packets += uint64(held.Segments())
	}
	return packets
}
