package firewall

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// legacyLayout is the layout of one version's filter table, from linux/netfilter_ipv4/ip_tables.h and its IPv6 twin.
type legacyLayout struct {
	family, module           string
	domain, level            int
	addressLen, flagsAt      int
	targetOffsetAt, entryLen int
	gotoFlag                 byte
}

var legacyLayouts = []legacyLayout{
	{"ip", "iptable_filter", unix.AF_INET, unix.IPPROTO_IP, 4, 82, 88, 112, 2},
	{"ip6", "ip6table_filter", unix.AF_INET6, unix.IPPROTO_IPV6, 16, 131, 140, 168, 4},
}

func (r *Ruleset) readLegacy() {
	for _, l := range legacyLayouts {
		// Asking for a table would create it, so first see whether it is there.
		names, err := os.ReadFile("/proc/self/net/" + l.family + "_tables_names")
		if errors.Is(err, fs.ErrPermission) {
			_, notLoaded := os.Stat("/sys/module/" + l.module + "/initstate")
			r.LegacyUnread = r.LegacyUnread || notLoaded == nil
		}
		if !slices.Contains(strings.Fields(string(names)), "filter") {
			continue
		}
		entries, forward, err := l.fetch()
		if err != nil {
			r.LegacyUnread = true
			continue
		}
		base := l.chainAt(entries, forward, map[int]*chain{})
		base.Chain = Chain{l.family, "filter", "FORWARD", l.family + "tables-legacy"}
		r.forward, r.raw = append(r.forward, base), append(r.raw, entries)
	}
}

// fetch returns the table's entries, and where among them the forward chain begins.
func (l legacyLayout) fetch() (entries []byte, forward int, err error) {
	fd, err := unix.Socket(l.domain, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err != nil {
		return nil, 0, err
	}
	defer func() { _ = unix.Close(fd) }() // holds no data to lose
	get := func(option uintptr, buffer []byte) error {
		copy(buffer, "filter")
		n := uint32(len(buffer))
		if _, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), uintptr(l.level), option, uintptr(unsafe.Pointer(&buffer[0])), uintptr(unsafe.Pointer(&n)), 0); errno != 0 {
			return errno
		}
		return nil
	}
	const getInfo, getEntries, infoLen, forwardAt, sizeAt, nameLen, entriesAt = 64, 65, 84, 44, 80, 32, 40
	info := make([]byte, infoLen)
	if err := get(getInfo, info); err != nil {
		return nil, 0, err
	}
	reply := make([]byte, entriesAt+binary.NativeEndian.Uint32(info[sizeAt:]))
	copy(reply[nameLen:], info[sizeAt:])
	return reply[entriesAt:], int(binary.NativeEndian.Uint32(info[forwardAt:])), get(getEntries, reply)
}

// chainAt reads up to the next chain's head. A policy is a rule like any other.
func (l legacyLayout) chainAt(entries []byte, at int, known map[int]*chain) *chain {
	if known[at] != nil {
		return known[at]
	}
	c, native := &chain{}, binary.NativeEndian
	known[at] = c
	for at+l.entryLen <= len(entries) {
		entry := entries[at:][:native.Uint16(entries[at+l.targetOffsetAt+2:])]
		at += len(entry)
		targetAt := int(native.Uint16(entry[l.targetOffsetAt:]))
		name, _, data := extensionAt(entry[targetAt:])
		o := outcome{verdict: extensionVerdict(name)}
		if name == "ERROR" {
			break
		}
		if code := int32(native.Uint32(append(slices.Clip(data), 0, 0, 0, 0))); name == "" && code < 0 {
			const nfRepeat = 4
			o.verdict = map[int32]verdict{nfDrop: verdictDrop, nfAccept: verdictAccept, nfRepeat: verdictReturn}[-code-1]
		} else if name == "" && int(code) != at {
			o.verdict, o.target = map[bool]verdict{false: verdictJump, true: verdictGoto}[entry[l.flagsAt]&l.gotoFlag != 0], l.chainAt(entries, int(code), known)
		}
		c.rules = append(c.rules, func(p Packet) outcome { return outcome{l.matches(entry[:targetAt], p), o.verdict, o.target} })
	}
	return c
}

// extensionAt reads a struct xt_entry_match or xt_entry_target.
func extensionAt(b []byte) (name string, revision int, data []byte) {
	const headerLen = 32
	text, _, _ := bytes.Cut(b[2:headerLen-1], []byte{0})
	return string(text), int(b[headerLen-1]), b[headerLen:binary.NativeEndian.Uint16(b)]
}

func (l legacyLayout) matches(entry []byte, p Packet) match {
	const invertIn, invertOut, invertSource, invertDestination, invertProto = 1, 2, 8, 0x10, 0x40
	inverted := func(flag byte) bool { return entry[l.flagsAt+1]&flag != 0 }
	masked := func(value []byte, at, maskAt int) match {
		for i := range value {
			if (value[i]^entry[at+i])&entry[maskAt+i] != 0 {
				return no
			}
		}
		return yes
	}
	n := l.addressLen
	address := func(addr netip.Addr, at int, flag byte) match {
		if !addr.IsValid() && slices.Max(entry[at+2*n:][:n]) != 0 {
			return maybe
		}
		return masked(addr.AsSlice(), at, at+2*n).negatedIf(inverted(flag))
	}
	names, proto := 4*n, binary.NativeEndian.Uint16(entry[4*n+64:])
	result := min(
		address(p.Src.Addr(), 0, invertSource), address(p.Dst.Addr(), n, invertDestination),
		masked(paddedName(p.In), names, names+32).negatedIf(inverted(invertIn)), masked(paddedName(p.Out), names+16, names+48).negatedIf(inverted(invertOut)),
		matchOf(proto == 0 || proto == uint16(p.Proto)).negatedIf(inverted(invertProto)),
	)
	for matches := entry[l.entryLen:]; len(matches) > 0; matches = matches[binary.NativeEndian.Uint16(matches):] {
		name, revision, info := extensionAt(matches)
		result = min(result, extensionMatch(name, revision, info, p))
	}
	return result
}
