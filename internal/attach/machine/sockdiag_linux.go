package machine

import (
	"encoding/binary"
	"errors"
	"net/netip"

	"golang.org/x/sys/unix"

	"qrouter/packet"
)

// A SocketFinder looks up one socket at a time with sock_diag(7). The kernel replies before the write
// returns, so the forwarding loop never waits for it. It is not safe for concurrent use.
type SocketFinder struct {
	fd      int
	message [256]byte
}

// NewSocketFinder returns a finder. On a kernel without sock_diag it finds nothing.
func NewSocketFinder() *SocketFinder {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_SOCK_DIAG)
	if err != nil {
		fd = -1
	}
	return &SocketFinder{fd: fd}
}

// Close releases the finder's descriptor.
func (s *SocketFinder) Close() {
	_ = unix.Close(s.fd) // holds no data to lose
	s.fd = -1
}

// Find returns the socket that would receive an IPv4 packet that arrives on the interface with that
// index. Only its Port and Listening are set.
func (s *SocketFinder) Find(proto packet.Proto, local, remote netip.AddrPort, index int) (socket Socket, found bool) {
	// The offsets in a struct nlmsghdr, followed by a struct inet_diag_req_v2.
	const (
		family          = 16
		protocol        = 17
		states          = 20
		sourcePort      = 24
		destinationPort = 26
		source          = 28
		destination     = 44
		link            = 60
		cookie          = 64
		length          = 72
	)
	m := s.message[:length]
	native := binary.NativeEndian
	clear(m)
	native.PutUint32(m, length)
	native.PutUint16(m[4:], unix.SOCK_DIAG_BY_FAMILY)
	native.PutUint16(m[6:], unix.NLM_F_REQUEST)
	m[family] = unix.AF_INET
	m[protocol] = byte(proto)
	native.PutUint32(m[states:], ^uint32(0))
	native.PutUint32(m[link:], uint32(index))
	native.PutUint64(m[cookie:], ^uint64(0))
	src := local
	dst := remote
	if proto == packet.UDP { // the UDP lookup expects the local address in the destination fields
		src, dst = dst, src
	}
	binary.BigEndian.PutUint16(m[sourcePort:], src.Port())
	binary.BigEndian.PutUint16(m[destinationPort:], dst.Port())
	*(*[4]byte)(m[source:]) = src.Addr().As4()
	*(*[4]byte)(m[destination:]) = dst.Addr().As4()
	_, writeErr := unix.Write(s.fd, m)
	_, readErr := unix.Read(s.fd, s.message[:])
	if errors.Join(writeErr, readErr) != nil || native.Uint16(s.message[4:]) != unix.SOCK_DIAG_BY_FAMILY {
		return Socket{}, false
	}
	const stateAt = 17 // in the reply, a struct inet_diag_msg
	state := s.message[stateAt]
	return Socket{Port: local.Port(), Listening: state == unix.BPF_TCP_LISTEN || state == unix.BPF_TCP_CLOSE}, true
}
