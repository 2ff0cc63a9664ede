package tun

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"qrouter/internal/linux/uring"
	"qrouter/packet"
)

// batchWriter opens its ring for the first batch, since most devices never get one.
type batchWriter struct {
	ring *uring.Ring
	// isUsable is for a device whose frames need no more than a virtio header, and so not for a TAP device. It ends when
	// io_uring fails: a container may forbid it, and an older kernel's TUN device does not take RWF_NOWAIT.
	isUsable bool
	// warn is told of that. It may be nil.
	warn    func(warning string)
	frames  [uring.MaxWrites][]byte
	written [uring.MaxWrites]bool
}

// WriteBatch implements router.BatchWriter. What io_uring does not write is written singly.
func (d *Device) WriteBatch(packets []*packet.Packet, errs []error) {
	for some := range slices.Chunk(packets, uring.MaxWrites) {
		written, wasTried := d.writeByRing(some)
		for i, p := range some {
			errs[i] = nil
			if written[i] {
				continue
			}
			errs[i] = d.Write(p)
			if errs[i] == nil && wasTried { // so it is the ring that has failed, and not the device
				d.batch.fail(errors.New("the TUN device refuses its writes, as it does before Linux 6.4"))
			}
		}
		errs = errs[len(some):]
	}
}

func (d *Device) writeByRing(packets []*packet.Packet) (written []bool, wasTried bool) {
	b := &d.batch
	written = b.written[:len(packets)]
	clear(written)
	if !b.isUsable || len(packets) == 1 {
		return written, false
	}
	var err error
	if b.ring == nil {
		b.ring, err = uring.New()
	}
	if err == nil {
		for i, p := range packets {
			b.frames[i] = frameOf(p)
		}
		err = b.ring.Write(d.fd, b.frames[:len(packets)], written)
	}
	if err != nil {
		b.fail(err)
	}
	return written, true
}

// probeIOUring makes a seccomp filter that kills for io_uring do so at the start, and not when a remote host sends a burst.
var probeIOUring = sync.OnceFunc(func() {
	ring, err := uring.New()
	if err == nil { // an error is reported with the first batch, if one ever comes
		ring.Close()
	}
})

func (b *batchWriter) fail(cause error) {
	if b.isUsable && b.warn != nil {
		b.warn(fmt.Sprintf("cannot use io_uring, so UDP at several hundred Mbit/s takes more CPU time; nothing else changes: %v", cause))
	}
	b.close()
}

func (b *batchWriter) close() {
	if b.ring != nil {
		b.ring.Close()
		b.ring = nil
	}
	b.isUsable = false
}
