package control

import (
	"bufio"
	"encoding/binary"
	"io"
	"math"
	"time"
)

// pcapng writes the three kinds of block that a capture needs. gopacket could,
// but its tables take megabytes in every router, capturing or not.
// An error shows at Flush.
type pcapng struct {
	*bufio.Writer
	block []byte
}

var little = binary.LittleEndian

// The codes of the options.
const (
	endOfOptions  = 0
	commentOption = 1
	nameOption    = 2 // of an interface
	flagsOption   = 2 // of a packet
	programOption = 4
	unitOption    = 9
)

func newPcapng(w io.Writer) *pcapng {
	const sectionHeader, byteOrderMagic, version, unknownLength = 0x0a0d0d0a, 0x1a2b3c4d, 1, math.MaxUint32
	f := &pcapng{Writer: bufio.NewWriterSize(w, 64<<10)}
	f.begin(sectionHeader, byteOrderMagic, version, unknownLength, unknownLength)
	f.option(programOption, []byte("qrouter"))
	f.end()
	return f
}

// addInterface gives it the next number, from 0.
func (f *pcapng) addInterface(name string, snapLen int) {
	const interfaceDescription, nanoseconds = 1, 9
	// Raw IP is 101 in the registry of link types. But libpcap translates the first interface's type into its
	// own number, 12, and then refuses any further interface that does not have that. Wireshark takes either.
	const rawIP = 12
	f.begin(interfaceDescription, rawIP, uint32(snapLen))
	f.option(nameOption, []byte(name))
	f.option(unitOption, []byte{nanoseconds})
	f.end()
}

// addPacket takes the start of a packet of that length.
func (f *pcapng) addPacket(iface int, at time.Time, data []byte, length int, outbound bool, comment string) {
	const enhancedPacket, inboundFlag, outboundFlag = 6, 1, 2
	f.begin(enhancedPacket, uint32(iface), uint32(at.UnixNano()>>32), uint32(at.UnixNano()), uint32(len(data)), uint32(length))
	f.padded(data)
	flags := [4]byte{inboundFlag}
	if outbound {
		flags[0] = outboundFlag
	}
	f.option(flagsOption, flags[:])
	if comment != "" {
		f.option(commentOption, []byte(comment))
	}
	f.end()
}

func (f *pcapng) begin(kind uint32, fields ...uint32) {
	f.block = little.AppendUint32(little.AppendUint32(f.block[:0], kind), 0) // end has the length
	for _, field := range fields {
		f.block = little.AppendUint32(f.block, field)
	}
}

func (f *pcapng) padded(data []byte) {
	f.block = append(append(f.block, data...), make([]byte, -len(data)&3)...)
}

func (f *pcapng) option(code uint16, value []byte) {
	f.block = little.AppendUint16(little.AppendUint16(f.block, code), uint16(len(value)))
	f.padded(value)
}

func (f *pcapng) end() {
	f.option(endOfOptions, nil)
	length := uint32(len(f.block) + 4)
	little.PutUint32(f.block[4:], length)
	f.block = little.AppendUint32(f.block, length)
	_, _ = f.Write(f.block)
}
