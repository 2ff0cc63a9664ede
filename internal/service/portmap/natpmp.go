package portmap

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"time"

	"qrouter/packet"
)

// The opcodes and results of RFC 6886.
const (
	pmpAddress = 0
	pmpMapUDP  = 1
	pmpMapTCP  = 2
	pmpMapLen  = 12

	pmpSuccess           = 0
	pmpRefused           = 2
	pmpNetworkFailure    = 3
	pmpNoResources       = 4
	pmpUnsupportedOpcode = 5
)

func (s *Server) pmpHeader(opcode, result byte) []byte {
	return be.AppendUint32([]byte{0, opcode | isAnswer, 0, result}, s.epoch())
}

func (s *Server) pmpAddress() []byte {
	public, result := s.gateway.Public(), byte(pmpSuccess)
	if !public.IsValid() {
		result = pmpNetworkFailure
	}
	return append(s.pmpHeader(pmpAddress, result), cmp.Or(public, netip.IPv4Unspecified()).AsSlice()...)
}

func (s *Server) answerNATPMP(message []byte, client netip.Addr) []byte {
	opcode := message[1]
	switch {
	case client.Is6(), len(message) > pcpMaxLen:
		return nil
	case opcode == pmpAddress:
		return s.pmpAddress()
	case opcode != pmpMapUDP && opcode != pmpMapTCP: // section 3.5
		return slices.Concat([]byte{0, opcode | isAnswer, 0, pmpUnsupportedOpcode}, message[min(len(message), 4):])
	case len(message) < pmpMapLen:
		return nil
	}
	r := request{
		Lease:    Lease{Proto: packet.UDP, To: netip.AddrPortFrom(client, be.Uint16(message[4:])), Port: be.Uint16(message[6:]), By: "nat-pmp"},
		lifetime: time.Duration(be.Uint32(message[8:])) * time.Second,
	}
	if opcode == pmpMapTCP {
		r.Proto = packet.TCP
	}
	var lease Lease
	var err error
	if r.lifetime == 0 { // port 0 stands for all (section 3.4)
		err = s.end(func(l Lease) bool {
			return l.Proto == r.Proto && l.To.Addr() == client && (l.To == r.To || r.To.Port() == 0 && l.By == r.By)
		})
	} else {
		lease, err = s.grant(r)
	}
	result := byte(pmpNoResources)
	switch {
	case err == nil, errors.Is(err, errNoLease):
		result = pmpSuccess
	case errors.Is(err, errNotAllowed):
		result = pmpRefused
	case errors.Is(err, errNoWAN):
		result = pmpNetworkFailure
	}
	if err != nil {
		lease = Lease{}
	}
	return be.AppendUint32(be.AppendUint16(be.AppendUint16(s.pmpHeader(opcode, result), r.To.Port()), lease.Port), lease.left(s.now()))
}
