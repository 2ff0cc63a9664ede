package portmap

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"time"

	"qrouter/packet"
)

// PCP is RFC 6887. NAT-PMP (natpmp.go) is its version 0, on the same port.
const (
	pcpPort      = 5351
	announcePort = 5350
	pcpVersion   = 2
	isAnswer     = 0x80

	pcpHeaderLen = 24
	pcpMapLen    = 36
	pcpMaxLen    = 1100

	opAnnounce = 0
	opMap      = 1

	optionPreferFailure = 2
	firstOptionalOption = 128
)

// pcpResult is a code of section 7.4.
type pcpResult byte

const (
	pcpSuccess pcpResult = iota
	pcpUnsupportedVersion
	pcpNotAuthorized
	pcpMalformedRequest
	pcpUnsupportedOpcode
	pcpUnsupportedOption
	pcpMalformedOption
	pcpNetworkFailure
	pcpNoResources
	pcpUnsupportedProtocol
	pcpUserExceededQuota
	pcpCannotProvideExternal
	pcpAddressMismatch
)

var be = binary.BigEndian

func pcpResultOf(err error) pcpResult {
	for cause, result := range map[error]pcpResult{errNotAllowed: pcpNotAuthorized, errHostLimit: pcpUserExceededQuota, errNoWAN: pcpNetworkFailure} {
		if errors.Is(err, cause) {
			return result
		}
	}
	return pcpNoResources
}

// answerPCP returns nil for what gets no answer (section 8.2).
func (s *Server) answerPCP(message []byte, client netip.Addr) []byte {
	switch {
	case len(message) < 2 || message[1]&isAnswer != 0:
		return nil
	case message[0] == 0:
		return s.answerNATPMP(message, client)
	case message[0] != pcpVersion:
		return s.pcpFailure(message, pcpUnsupportedVersion)
	case len(message) < pcpHeaderLen:
		return nil
	case len(message) > pcpMaxLen || len(message)%4 != 0:
		return s.pcpFailure(message, pcpMalformedRequest)
	case netip.AddrFrom16([16]byte(message[8:])).Unmap() != client:
		return s.pcpFailure(message, pcpAddressMismatch)
	case message[1] == opAnnounce:
		return s.pcpHeader(opAnnounce, pcpSuccess, 0)
	case message[1] != opMap:
		return s.pcpFailure(message, pcpUnsupportedOpcode)
	case len(message) < pcpHeaderLen+pcpMapLen:
		return s.pcpFailure(message, pcpMalformedRequest)
	}
	return s.answerMap(message, client)
}

func (s *Server) pcpHeader(opcode byte, result pcpResult, lifetime uint32) []byte {
	header := be.AppendUint32(be.AppendUint32([]byte{pcpVersion, opcode | isAnswer, 0, byte(result)}, lifetime), s.epoch())
	return append(header, make([]byte, pcpHeaderLen-len(header))...)
}

// pcpFailure repeats the request, and says for how long the same would fail.
func (s *Server) pcpFailure(message []byte, result pcpResult) []byte {
	lifetime := uint32(30 * 60)
	if slices.Contains([]pcpResult{pcpNetworkFailure, pcpNoResources, pcpUserExceededQuota, pcpCannotProvideExternal}, result) {
		lifetime = 30
	}
	answer := append(s.pcpHeader(message[1], result, lifetime), message[min(len(message), pcpHeaderLen):min(len(message), pcpMaxLen)]...)
	return append(answer, make([]byte, -len(answer)&3)...)
}

func readOptions(options []byte) (preferFailure bool, result pcpResult) {
	for len(options) > 0 { // their length is a multiple of four
		code, length := options[0], int(be.Uint16(options[2:]))
		next := 4 + (length+3)&^3
		switch {
		case next > len(options), code == optionPreferFailure && (length != 0 || preferFailure):
			return false, pcpMalformedOption
		case code == optionPreferFailure:
			preferFailure = true
		case code < firstOptionalOption: // a third party and filters among them
			return false, pcpUnsupportedOption
		}
		options = options[next:]
	}
	return preferFailure, pcpSuccess
}

func (s *Server) answerMap(message []byte, client netip.Addr) []byte {
	body := slices.Clone(message[pcpHeaderLen:][:pcpMapLen])
	r := request{
		Lease:    Lease{Nonce: slices.Clone(body[:12]), Proto: packet.Proto(body[12]), To: netip.AddrPortFrom(client, be.Uint16(body[16:])), Port: be.Uint16(body[18:]), By: "pcp"},
		lifetime: time.Duration(be.Uint32(message[4:])) * time.Second,
	}
	wishedAddress, public := netip.AddrFrom16([16]byte(body[20:])).Unmap(), s.gateway.Public()
	if client.Is6() {
		public = client
	}
	preferFailure, result := readOptions(message[pcpHeaderLen+pcpMapLen:])
	switch {
	case result != pcpSuccess:
	case r.Proto == 0 && r.To.Port() != 0:
		result = pcpMalformedRequest
	case preferFailure && (r.lifetime == 0 || r.Port == 0):
		result = pcpMalformedOption
	case r.lifetime == 0:
		result = s.unmap(r)
	case r.Proto != packet.TCP && r.Proto != packet.UDP:
		result = pcpUnsupportedProtocol
	case preferFailure && (!wishedAddress.IsUnspecified() && wishedAddress != public || client.Is6() && r.Port != r.To.Port()):
		result = pcpCannotProvideExternal
	default:
		r.exact = preferFailure
		lease, err := s.grant(r)
		if preferFailure && errors.Is(err, errPortTaken) {
			return s.pcpFailure(message, pcpCannotProvideExternal)
		} else if err != nil {
			return s.pcpFailure(message, pcpResultOf(err))
		}
		be.PutUint16(body[18:], lease.Port)
		*(*[16]byte)(body[20:]) = public.As16()
		r.lifetime = time.Duration(lease.left(s.now())) * time.Second
	}
	if result != pcpSuccess {
		return s.pcpFailure(message, result)
	}
	answer := append(s.pcpHeader(opMap, pcpSuccess, uint32(r.lifetime/time.Second)), body...)
	if preferFailure {
		answer = append(answer, optionPreferFailure, 0, 0, 0)
	}
	return answer
}

// unmap succeeds for a lease that is not there, so that it can be repeated (section 15.1).
func (s *Server) unmap(r request) pcpResult {
	isNamed := func(l Lease) bool { return l.Proto == r.Proto && l.To == r.To }
	if slices.ContainsFunc(s.list(r.To.Addr()), func(l Lease) bool { return isNamed(l) && l.Nonce != nil && !slices.Equal(l.Nonce, r.Nonce) }) {
		return pcpNotAuthorized
	}
	if err := s.end(isNamed); err != nil && !errors.Is(err, errNoLease) {
		return pcpNoResources
	}
	return pcpSuccess
}
