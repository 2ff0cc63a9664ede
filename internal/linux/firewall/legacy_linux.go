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

// legacyLayout describes iptables-legacy's filter table for one IP version. The offsets are those of
// struct ipt_entry (linux/netfilter_ipv4/ip_tables.h) and struct ip6t_entry.
type legacyLayout struct {
	family        string // as in Chain
	module        string // the kernel module that provides the table
	domain, level int    // for socket(2) and getsockopt(2)

	addressLen     int
	flagsAt        int // the inversion flags follow
	targetOffsetAt int // the offset of the next entry follows
	entryLen       int // without the matches and the target
	gotoFlag       byte
	fragmentFlag   byte // set by -f, which only IPv4 has
}

var legacyLayouts = []legacyLayout{
	{
		family: "ip", module: "iptable_filter", domain: unix.AF_INET, level: unix.IPPROTO_IP,
		addressLen: 4, flagsAt: 82, targetOffsetAt: 88, entryLen: 112, gotoFlag: 2, fragmentFlag: 1,
	},
	{
		family: "ip6", module: "ip6table_filter", domain: unix.AF_INET6, level: unix.IPPROTO_IPV6,
		addressLen: 16, flagsAt: 131, targetOffsetAt: 140, entryLen: 168, gotoFlag: 4,
	},
}

// legacyTable is a filter table as getsockopt(2) returns it.
type legacyTable struct {
	info    []byte // a struct ipt_getinfo
	entries []byte // the rules of all chains, one after another
}

// The layout of struct ipt_getinfo.
const (
	infoForwardAt = 44 // hook_entry[NF_INET_FORWARD]: the offset of the chain's first rule
	infoPolicyAt  = 64 // underflow[NF_INET_FORWARD]: the offset of the rule that holds its policy
	infoSizeAt    = 80
	infoLen       = 84
)

func (r *Ruleset) readLegacy() {
	for _, l := range legacyLayouts {
		// Asking for a table would create it, so first check that it exists.
		names, err := os.ReadFile("/proc/thread-self/net/" + l.family + "_tables_names")
		if errors.Is(err, fs.ErrPermission) && l.moduleIsLoaded() {
			r.LegacyUnread = true
		}
		r.LegacyNAT = r.LegacyNAT || slices.Contains(strings.Fields(string(names)), "nat")
		if !slices.Contains(strings.Fields(string(names)), "filter") {
			continue
		}
		table, err := l.fetch()
		if err != nil {
			r.LegacyUnread = true
			continue
		}
		r.addLegacy(l, table)
	}
}

func (l legacyLayout) moduleIsLoaded() bool {
	_, err := os.Stat("/sys/module/" + l.module + "/initstate")
	return err == nil
}

func (l legacyLayout) fetch() (legacyTable, error) {
	fd, err := unix.Socket(l.domain, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err != nil {
		return legacyTable{}, err
	}
	defer func() { _ = unix.Close(fd) }() // holds no data to lose
	get := func(option uintptr, buffer []byte) error {
		copy(buffer, "filter") // both requests begin with the table's name
		n := uint32(len(buffer))
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), uintptr(l.level), option,
			uintptr(unsafe.Pointer(&buffer[0])), uintptr(unsafe.Pointer(&n)), 0)
		if errno != 0 {
			return errno
		}
		return nil
	}
	const (
		getInfo    = 64 // IPT_SO_GET_INFO
		getEntries = 65 // IPT_SO_GET_ENTRIES
		// The layout of struct ipt_get_entries.
		sizeAt    = 32
		entriesAt = 40
	)
	info := make([]byte, infoLen)
	if err := get(getInfo, info); err != nil {
		return legacyTable{}, err
	}
	reply := make([]byte, entriesAt+binary.NativeEndian.Uint32(info[infoSizeAt:]))
	copy(reply[sizeAt:], info[infoSizeAt:])
	if err := get(getEntries, reply); err != nil {
		return legacyTable{}, err
	}
	return legacyTable{info: info, entries: reply[entriesAt:]}, nil
}

func (r *Ruleset) addLegacy(l legacyLayout, table legacyTable) {
	first := int(binary.NativeEndian.Uint32(table.info[infoForwardAt:]))
	forward := l.chainAt(table.entries, first, map[int]*chain{})
	forward.Chain = Chain{Family: l.family, Table: "filter", Name: "FORWARD", Program: l.family + "tables-legacy"}
	// A RETURN skips the rules in between, and meets the policy.
	last := int(binary.NativeEndian.Uint32(table.info[infoPolicyAt:]))
	forward.policy = l.chainAt(table.entries, last, map[int]*chain{}).evaluate(Packet{}, 0)
	r.forward = append(r.forward, forward)
	r.raw = append(r.raw, table.entries)
}

// chainAt decodes the chain that starts at an offset, and those that it jumps to. It stops at the
// head of the next user-defined chain, which has the target ERROR. A built-in chain ends
// sooner, in an unconditional rule that holds its policy.
func (l legacyLayout) chainAt(entries []byte, at int, decoded map[int]*chain) *chain {
	if decoded[at] != nil {
		return decoded[at]
	}
	c := &chain{}
	decoded[at] = c
	for at+l.entryLen <= len(entries) {
		targetAt := binary.NativeEndian.Uint16(entries[at+l.targetOffsetAt:])
		length := binary.NativeEndian.Uint16(entries[at+l.targetOffsetAt+2:])
		entry := entries[at:][:length]
		at += len(entry)

		name, _, data := extensionAt(entry[targetAt:])
		if name == "ERROR" {
			break
		}
		result := extensionVerdict(name)
		var target *chain
		if name == "" { // the standard target: a verdict if negative, else the offset to go on at
			code := int32(binary.NativeEndian.Uint32(data))
			switch {
			case code < 0:
				result = standardVerdicts[-code-1]
			case int(code) != at: // a rule without -j points to the next rule
				result = verdictJump
				if entry[l.flagsAt]&l.gotoFlag != 0 {
					result = verdictGoto
				}
				target = l.chainAt(entries, int(code), decoded)
			}
		}
		c.rules = append(c.rules, func(p Packet) outcome {
			return outcome{match: l.matches(entry[:targetAt], p), verdict: result, target: target}
		})
	}
	return c
}

// standardVerdicts decodes the standard target. iptables uses NF_REPEAT for RETURN.
var standardVerdicts = map[int32]verdict{nfDrop: verdictDrop, nfAccept: verdictAccept, nfRepeat: verdictReturn}

// extensionAt decodes a struct xt_entry_match or xt_entry_target.
func extensionAt(b []byte) (name string, revision int, data []byte) {
	const headerLen = 32 // a 16-bit length, the name, and the revision in the last byte
	text, _, _ := bytes.Cut(b[2:headerLen-1], []byte{0})
	return string(text), int(b[headerLen-1]), b[headerLen:binary.NativeEndian.Uint16(b)]
}

// The IPT_INV_* flags, which `!` sets.
const (
	invertIn          = 0x01
	invertOut         = 0x02
	invertSource      = 0x08
	invertDestination = 0x10
	invertFragment    = 0x20
	invertProto       = 0x40
)

// matches evaluates a rule's built-in conditions and its match extensions. The entry begins with
// the source and destination, their masks, the two interface names, their masks, and the protocol.
func (l legacyLayout) matches(entry []byte, p Packet) match {
	inverted := func(flag byte) bool { return entry[l.flagsAt+1]&flag != 0 }
	equalUnderMask := func(value []byte, at, maskAt int) match {
		for i := range value {
			if (value[i]^entry[at+i])&entry[maskAt+i] != 0 {
				return no
			}
		}
		return yes
	}
	address := func(addr netip.Addr, at int) match {
		maskAt := at + 2*l.addressLen
		if !addr.IsValid() && slices.Max(entry[maskAt:][:l.addressLen]) != 0 {
			return maybe
		}
		return equalUnderMask(addr.AsSlice(), at, maskAt)
	}
	device := func(name string, at int) match {
		return equalUnderMask(paddedName(name), at, at+2*unix.IFNAMSIZ)
	}
	namesAt := 4 * l.addressLen
	proto := binary.NativeEndian.Uint16(entry[namesAt+4*unix.IFNAMSIZ:])

	result := min(
		address(p.Src.Addr(), 0).negatedIf(inverted(invertSource)),
		address(p.Dst.Addr(), l.addressLen).negatedIf(inverted(invertDestination)),
		device(p.In, namesAt).negatedIf(inverted(invertIn)),
		device(p.Out, namesAt+unix.IFNAMSIZ).negatedIf(inverted(invertOut)),
		matchOf(proto == 0 || proto == uint16(p.Proto)).negatedIf(inverted(invertProto)),
	)
	if entry[l.flagsAt]&l.fragmentFlag != 0 { // a Packet is never a later fragment
		result = min(result, no.negatedIf(inverted(invertFragment)))
	}
	for rest := entry[l.entryLen:]; len(rest) > 0; rest = rest[binary.NativeEndian.Uint16(rest):] {
		name, revision, info := extensionAt(rest)
		result = min(result, extensionMatch(name, revision, info, p))
	}
	return result
}
