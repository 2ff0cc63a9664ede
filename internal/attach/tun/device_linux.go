package tun

import (
	"encoding/binary"
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"qrouter/internal/config"
	"qrouter/packet"
)

// Device is an open TUN device. It is not safe for concurrent use.
type Device struct {
	cfg      config.Device
	index    int // 0 for a device that was adopted
	fd       int
	offload  bool            // the kernel accepts partial checksums and GSO packets
	splitter packet.Splitter // for when it does not
	transfer func(call uintptr, fd int, buf []byte) (int, unix.Errno)
	batch    batchWriter
}

// Each packet is preceded by a struct virtio_net_hdr, in the packet's headroom.
const (
	flagsAt          = 0
	gsoTypeAt        = 1
	headerLenAt      = 2
	gsoSizeAt        = 4
	checksumStartAt  = 6
	checksumOffsetAt = 8
)

var native = binary.NativeEndian

// Read implements router.Device.
func (d *Device) Read(buf []byte) (n int, offload packet.Offload, err error) {
	n, errno := d.transfer(unix.SYS_READ, d.fd, buf)
	switch {
	case errno == unix.EBADFD:
		return 0, offload, fmt.Errorf("device %s was deleted", d.cfg.Name)
	case errno == unix.EAGAIN, errno == unix.EINTR, errno == unix.EINVAL:
		return 0, offload, nil // EINVAL: the kernel dropped a packet that it could not describe
	case errno != 0:
		return 0, offload, fmt.Errorf("read from device %s: %w", d.cfg.Name, errno)
	}
	if buf[gsoTypeAt] != unix.VIRTIO_NET_HDR_GSO_NONE {
		offload.SegmentSize = int(native.Uint16(buf[gsoSizeAt:]))
	}
	if buf[flagsAt]&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM != 0 {
		offload.ChecksumStart = int(native.Uint16(buf[checksumStartAt:]))
		offload.ChecksumOffset = int(native.Uint16(buf[checksumOffsetAt:]))
	}
	offload.ChecksumVerified = buf[flagsAt]&unix.VIRTIO_NET_HDR_F_DATA_VALID != 0
	return max(min(n, len(buf))-packet.Headroom, 0), offload, nil
}

// Write implements router.Device.
func (d *Device) Write(p *packet.Packet) error {
	if !d.offload {
		return d.writeWithoutOffload(p)
	}
	err := d.writeAsIs(p)
	offload, _ := p.Offload()
	if !errors.Is(err, unix.EINVAL) || offload == (packet.Offload{}) {
		return err
	}
	// Some kernels offer offloads and then refuse them.
	return d.writeWithoutOffload(p)
}

// writeWithoutOffload segments the packet and completes its checksums in software.
func (d *Device) writeWithoutOffload(p *packet.Packet) error {
	if p.Segments() == 1 {
		p.FinishChecksum()
		return d.writeAsIs(p)
	}
	if d.splitter.Pool == nil {
		d.splitter.Pool = packet.NewPool(packet.MaxLen)
	}
	for i := range p.Segments() {
		segment := d.splitter.Segment(p, i)
		err := d.writeWithoutOffload(segment)
		segment.Release()
		if err != nil {
			return err
		}
	}
	return nil
}

func (d *Device) writeAsIs(p *packet.Packet) error {
	if _, errno := d.transfer(unix.SYS_WRITE, d.fd, frameOf(p)); errno != 0 {
		return errno
	}
	return nil
}

// frameOf returns p with its virtio header.
func frameOf(p *packet.Packet) []byte {
	frame := p.Buffer()[:packet.Headroom+len(p.Bytes())]
	clear(frame[:packet.Headroom])
	offload, headerLen := p.Offload()
	if offload.ChecksumStart != 0 {
		frame[flagsAt] = unix.VIRTIO_NET_HDR_F_NEEDS_CSUM
		native.PutUint16(frame[checksumStartAt:], uint16(offload.ChecksumStart))
		native.PutUint16(frame[checksumOffsetAt:], uint16(offload.ChecksumOffset))
	}
	if offload.SegmentSize != 0 {
		frame[gsoTypeAt] = gsoType(p)
		native.PutUint16(frame[headerLenAt:], uint16(headerLen))
		native.PutUint16(frame[gsoSizeAt:], uint16(offload.SegmentSize))
	}
	return frame
}

func gsoType(p *packet.Packet) uint8 {
	if p.Proto() == packet.UDP {
		return unix.VIRTIO_NET_HDR_GSO_UDP_L4
	}
	if p.IsIPv6() {
		return unix.VIRTIO_NET_HDR_GSO_TCPV6
	}
	return unix.VIRTIO_NET_HDR_GSO_TCPV4
}

// systemTransfer is a variable so that refuse_linux.go can inject faults.
var systemTransfer = rawTransfer

// rawTransfer reads or writes. The descriptor never blocks, so Go's scheduler need not be told.
func rawTransfer(call uintptr, fd int, buf []byte) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall(call, uintptr(fd), uintptr(unsafe.Pointer(&buf[0])), uintptr(len(buf)))
	return int(n), errno
}

// Coalesces implements router.Coalescer.
func (d *Device) Coalesces() bool { return d.offload }

// Fd implements router.Device.
func (d *Device) Fd() int { return d.fd }

// Close removes the device.
func (d *Device) Close() {
	d.batch.close()
	_ = unix.Close(d.fd) // holds no data to lose
}

// SetCarrier has the kernel's end of the device report a carrier, or none. Any goroutine may call it until Close.
func (d *Device) SetCarrier(on bool) error {
	value := 0
	if on {
		value = 1
	}
	return unix.IoctlSetPointerInt(d.fd, unix.TUNSETCARRIER, value)
}
