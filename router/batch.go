package router

import "qrouter/packet"

// A BatchWriter is a Device that writes several packets faster than one after another. The router uses it for UDP
// datagrams that leave at the same moment, which it may not merge as it does TCP segments.
type BatchWriter interface {
	// WriteBatch is Write for each packet in order. It sets one of errs for each.
	WriteBatch(packets []*packet.Packet, errs []error)
}

// maxBatch is about 70 µs of 2.5 Gbit/s. More measured no faster.
const maxBatch = 16

// writeBatch has copies of the datagrams that wait for one device.
type writeBatch struct {
	// writers has nil for each device that is none.
	writers []BatchWriter
	// isOpen is set while more packets are about to leave. Whoever sets it calls closeBatch.
	isOpen  bool
	device  int
	packets []*packet.Packet
	errs    [maxBatch]error
}

func newWriteBatch(devices []Device) writeBatch {
	b := writeBatch{writers: make([]BatchWriter, len(devices)), packets: make([]*packet.Packet, 0, maxBatch)}
	for i, device := range devices {
		b.writers[i], _ = device.(BatchWriter)
	}
	return b
}

// addToBatch reports whether p will be written later. If not, all that were before it have been written.
func (r *Router) addToBatch(p *packet.Packet, device int) bool {
	b := &r.batch
	fits := b.writers[device] != nil && p.Proto() == packet.UDP && p.Segments() == 1 && r.splitter.Pool.Holds(p)
	if !fits || device != b.device || len(b.packets) == maxBatch {
		r.submitBatch()
	}
	if fits {
		b.device = device
		b.packets = append(b.packets, r.splitter.Segment(p, 0))
	}
	return fits
}

func (r *Router) submitBatch() {
	b := &r.batch
	if len(b.packets) == 0 {
		return
	}
	b.writers[b.device].WriteBatch(b.packets, b.errs[:len(b.packets)])
	for i, p := range b.packets {
		r.countWrite(p, b.errs[i])
		p.Release()
	}
	b.packets = b.packets[:0]
}

func (r *Router) closeBatch() {
	r.batch.isOpen = false
	r.submitBatch()
}
