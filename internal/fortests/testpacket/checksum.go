package testpacket

import (
	"errors"
	"fmt"

	"qrouter/packet"
)

var checksumAt = map[packet.Proto]int{packet.TCP: 16, packet.UDP: 6, packet.ICMP: 2, icmpv6: 2}

func isIPv6(b []byte) bool { return b[0]>>4 == 6 }

func transportOf(b []byte) (start int, proto packet.Proto) {
	if !isIPv6(b) {
		return int(b[0]&15) * 4, packet.Proto(b[9])
	}
	for start, proto = 40, packet.Proto(b[6]); proto == destinationOptions || proto == fragmentHeader; {
		proto = packet.Proto(b[start])
		start += 8 + 8*int(b[start+1])
	}
	return start, proto
}

// seal writes the length and, in IPv4, the header checksum.
func seal(b []byte) {
	if isIPv6(b) {
		be.PutUint16(b[4:], uint16(len(b)-40))
		return
	}
	be.PutUint16(b[2:], uint16(len(b)))
	MendHeader(b)
}

// MendHeader corrects the checksum of what looks like an IPv4 header, so that
// damage done to it on purpose gets past that first check.
func MendHeader(b []byte) {
	if len(b) >= 20 && !isIPv6(b) {
		be.PutUint16(b[10:], 0)
		be.PutUint16(b[10:], ^sum(b[:min(int(b[0]&15)*4, len(b))]))
	}
}

// Verify recomputes the checksums of a finished, whole packet from scratch.
func Verify(b []byte) error {
	start, proto := transportOf(b)
	_, known := checksumAt[proto]
	switch {
	case isIPv6(b) && int(be.Uint16(b[4:])) != len(b)-40, !isIPv6(b) && int(be.Uint16(b[2:])) != len(b):
		return errors.New("wrong length")
	case !isIPv6(b) && sum(b[:start]) != 0xffff:
		return errors.New("wrong IP header checksum")
	case !known, proto == packet.UDP && be.Uint16(b[start+6:]) == 0:
	case sum(append(pseudoHeader(b), b[start:]...)) != 0xffff:
		return fmt.Errorf("wrong %v checksum", proto)
	}
	return nil
}

func pseudoHeader(b []byte) []byte {
	start, proto := transportOf(b)
	addresses := b[12:20]
	if isIPv6(b) {
		addresses = b[8:40]
	} else if proto == packet.ICMP {
		return nil
	}
	return be.AppendUint16(append(append([]byte(nil), addresses...), 0, byte(proto)), uint16(len(b)-start))
}

// sum is RFC 1071's one's-complement sum, a byte at a time.
func sum(b []byte) uint16 {
	total := 0
	for i, v := range b {
		total += int(v) << (8 * (1 - i%2))
	}
	for total > 0xffff {
		total = total&0xffff + total>>16
	}
	return uint16(total)
}
