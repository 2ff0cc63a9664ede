package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"qrouter/packet"
)

func parseText(text string) (string, error) {
	if text == "" {
		return "", errors.New("is empty: give a value, or leave the key out")
	}
	return text, nil
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off":
		return false, nil
	}
	return false, fmt.Errorf("%q is neither true nor false", text)
}

func intIn(least, most int) parser[int] {
	return func(text string) (int, error) {
		n, err := strconv.Atoi(text)
		if err != nil || n < least || n > most {
			return 0, fmt.Errorf("%q is not a whole number from %d to %d", text, least, most)
		}
		return n, nil
	}
}

// oneOf parses the name of one of the choices, in either case.
func oneOf[T any](choices ...T) parser[T] {
	names := make([]string, len(choices))
	for i, choice := range choices {
		names[i] = fmt.Sprint(choice)
	}
	return func(text string) (choice T, err error) {
		i := slices.Index(names, strings.ToLower(text))
		if i < 0 {
			return choice, fmt.Errorf("%q is unknown%s The choices are %s", text, cmp.Or(didYouMean(text, names), "."), strings.Join(names, ", "))
		}
		return choices[i], nil
	}
}

func keyOf[V any](choices map[string]V) parser[string] {
	return oneOf(slices.Sorted(maps.Keys(choices))...)
}

func parseAddr(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(text)
	if err != nil || addr.Is4In6() || addr.Zone() != "" {
		return addr, fmt.Errorf(`%q is not an IP address like "10.0.0.2"`, text)
	}
	return addr, nil
}

func hostPrefix(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

// ParseNetwork parses a prefix, or one address.
func ParseNetwork(text string) (netip.Prefix, error) {
	if addr, err := parseAddr(text); err == nil {
		return hostPrefix(addr), nil
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil || prefix.Addr().Is4In6() {
		return prefix, fmt.Errorf(`%q is not an IP address or a network like "10.0.0.0/24"`, text)
	}
	if prefix != prefix.Masked() {
		return prefix, fmt.Errorf(`%q has host bits set: write "%v" for the network or "%v" for the host`, text, prefix.Masked(), prefix.Addr())
	}
	return prefix, nil
}

// parseRange parses ports or lengths.
func parseRange(text string) (packet.Range, error) {
	from, to, isSpan := strings.Cut(strings.NewReplacer("–", "-", ":", "-", " ", "").Replace(text), "-")
	if !isSpan {
		to = from
	}
	first, firstErr := intIn(0, math.MaxUint16)(from)
	last, lastErr := intIn(0, math.MaxUint16)(to)
	if firstErr != nil || lastErr != nil {
		return packet.Range{}, fmt.Errorf(`%q is not a number up to 65535 or a range like "5000-5100"`, text)
	}
	if first > last {
		return packet.Range{}, fmt.Errorf(`%q runs backwards: write "%d-%d"`, text, last, first)
	}
	return packet.Range{First: uint16(first), Last: uint16(last)}, nil
}

// ParseProto parses a protocol's name or number.
func ParseProto(text string) (packet.Proto, error) {
	if text == "58" || strings.EqualFold(text, "icmpv6") {
		return packet.ICMP, nil // which covers both versions
	}
	if n, err := intIn(0, math.MaxUint8)(text); err == nil {
		return packet.Proto(n), nil
	}
	proto, err := oneOf(packet.TCP, packet.UDP, packet.ICMP)(text)
	if err != nil {
		return 0, fmt.Errorf("%w, or a number up to 255", err)
	}
	return proto, nil
}

var dscpAliases = map[string]string{"AF1": "AF11", "AF2": "AF21", "AF3": "AF31", "AF4": "AF41", "CS0": "BE", "DF": "BE", "LE": "1", "VA": "44"}

// ParseDSCP parses a code point's name or number.
func ParseDSCP(text string) (packet.DSCP, error) {
	name := strings.ToUpper(text)
	if alias, ok := dscpAliases[name]; ok {
		name = alias
	}
	digits, base := name, 10
	if hex, ok := strings.CutPrefix(name, "0X"); ok {
		digits = hex
		base = 16
	}
	number, err := strconv.ParseUint(digits, base, 8)
	for dscp := range packet.MaxDSCP + 1 {
		if name == dscp.String() || err == nil && number == uint64(dscp) {
			return dscp, nil
		}
	}
	if err == nil {
		return 0, fmt.Errorf("%q is above 63: if it is a whole TOS byte, write %q", text, packet.DSCP(number>>2))
	}
	return 0, fmt.Errorf("%q is not a DSCP: write EF, AF11 to AF43, CS0 to CS7, BE, or a number up to 63", text)
}
