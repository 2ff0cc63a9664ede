// Package nftables writes qrouter's own nftables tables, `inet qrouter` and a lab's `bridge qrouter`. It touches no other.
//
// The messages are encoded here because google/nftables cannot test a table without committing
// it, which `qrouter doctor` has to do.
//
// It may import nothing of the project's.
package nftables

import (
	"encoding/binary"
	"errors"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// TableName is the table's name in the inet family.
const TableName = "qrouter"

// A Hook is where a base chain is attached.
type Hook struct {
	kind             string
	number, priority int32
}

var (
	// Forward runs before the usual filter chains.
	Forward = &Hook{"filter", unix.NF_INET_FORWARD, -10}
	// AfterSourceNAT runs in postrouting, before conntrack confirms a new flow.
	AfterSourceNAT = &Hook{"filter", unix.NF_INET_POST_ROUTING, 300}
	// LateDestinationNAT sees the first packet of each flow that the usual NAT chains have left alone.
	LateDestinationNAT = &Hook{"nat", unix.NF_INET_PRE_ROUTING, -50}
	// LateSourceNAT does the same in postrouting.
	LateSourceNAT = &Hook{"nat", unix.NF_INET_POST_ROUTING, 150}
	// LateOutputNAT is LateDestinationNAT for the host's own packets.
	LateOutputNAT = &Hook{"nat", unix.NF_INET_LOCAL_OUT, -50}
)

// A Chain accepts what none of its rules drops.
type Chain struct {
	Name  string
	Hook  *Hook // nil for a chain that others jump to
	Rules []Rule
}

func message(kind, flags int, attributes ...*nl.RtAttr) *nl.NetlinkRequest {
	return messageIn(unix.NFPROTO_INET, kind, flags, attributes...)
}

func messageIn(family uint8, kind, flags int, attributes ...*nl.RtAttr) *nl.NetlinkRequest {
	request := nl.NewNetlinkRequest(unix.NFNL_SUBSYS_NFTABLES<<8|kind, flags)
	request.Seq = 0 // so that equal tables have equal encodings
	request.AddData(&nl.Nfgenmsg{NfgenFamily: family})
	request.AddData(text(unix.NFTA_TABLE_NAME, TableName)) // the first attribute of chains and rules too
	for _, attribute := range attributes {
		request.AddData(attribute)
	}
	return request
}

// A Transaction replaces the whole table at once.
type Transaction []byte

// Replace returns the transaction that leaves the table with these chains. Without any, it deletes the table.
func Replace(chains ...Chain) Transaction { return replace(unix.NFPROTO_INET, chains) }

func replace(family uint8, chains []Chain) (t Transaction) {
	add := func(kind, flags int, attributes ...*nl.RtAttr) {
		t = append(t, messageIn(family, kind, flags, attributes...).Serialize()...)
	}
	add(unix.NFT_MSG_NEWTABLE, unix.NLM_F_CREATE) // deleting a missing table would fail
	add(unix.NFT_MSG_DELTABLE, 0)
	if len(chains) > 0 {
		add(unix.NFT_MSG_NEWTABLE, unix.NLM_F_CREATE)
	}
	for _, c := range chains {
		attributes := []*nl.RtAttr{text(unix.NFTA_CHAIN_NAME, c.Name)}
		if c.Hook != nil {
			attributes = append(attributes,
				text(unix.NFTA_CHAIN_TYPE, c.Hook.kind),
				nested(unix.NFTA_CHAIN_HOOK, number(unix.NFTA_HOOK_HOOKNUM, c.Hook.number), number(unix.NFTA_HOOK_PRIORITY, c.Hook.priority)))
		}
		add(unix.NFT_MSG_NEWCHAIN, unix.NLM_F_CREATE, attributes...)
	}
	for _, c := range chains {
		for _, rule := range c.Rules {
			add(unix.NFT_MSG_NEWRULE, unix.NLM_F_CREATE|unix.NLM_F_APPEND,
				text(unix.NFTA_RULE_CHAIN, c.Name), nested(unix.NFTA_RULE_EXPRESSIONS, rule...))
		}
	}
	return t
}

// Commit carries the transaction out. After an error nothing has changed.
func (t Transaction) Commit() error {
	return send(slices.Concat(batchMark(unix.NFNL_MSG_BATCH_BEGIN), t, batchMark(unix.NFNL_MSG_BATCH_END)))
}

// Check returns the error that Commit would, and changes nothing: the kernel aborts a batch that has no end.
func (t Transaction) Check() error {
	return send(slices.Concat(batchMark(unix.NFNL_MSG_BATCH_BEGIN), t))
}

func batchMark(kind int) []byte {
	request := nl.NewNetlinkRequest(kind, 0)
	request.AddRawData([]byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, 0, unix.NFNL_SUBSYS_NFTABLES})
	return request.Serialize()
}

// send returns the batch's first error. The kernel has queued all errors by the time the write returns.
func send(batch []byte) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_NETFILTER)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(fd) }() // holds no data to lose
	// A batch has to fit the send buffer. The default one holds several hundred rules.
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, len(batch)+unix.Getpagesize())
	if err := unix.Sendto(fd, batch, 0, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}); err != nil {
		return err
	}
	reply := make([]byte, unix.SizeofNlMsghdr+unix.SizeofNlMsgerr)
	if _, err := unix.Read(fd, reply); errors.Is(err, unix.EAGAIN) {
		return nil
	} else if err != nil {
		return err
	}
	return unix.Errno(-int32(binary.NativeEndian.Uint32(reply[unix.SizeofNlMsghdr:])))
}

// Version returns a value that changes when the table or one of its rules is added, replaced or
// removed. It is "" if there is no table, or if it cannot be read.
func Version() string {
	const tableHandle = 4 // NFTA_TABLE_HANDLE
	tables, err := message(unix.NFT_MSG_GETTABLE, 0).Execute(unix.NETLINK_NETFILTER, 0)
	if err != nil {
		return ""
	}
	rules, _ := message(unix.NFT_MSG_GETRULE, unix.NLM_F_DUMP).Execute(unix.NETLINK_NETFILTER, 0) // too few also make another version
	return valuesOf(tables, unix.NFTA_TABLE_FLAGS) + valuesOf(tables, tableHandle) + valuesOf(rules, unix.NFTA_RULE_HANDLE)
}

func valuesOf(messages [][]byte, kind uint16) string {
	var values []byte
	for _, m := range messages {
		attributes, _ := nl.ParseRouteAttr(m[nl.SizeofNfgenmsg:]) // the kernel's are well formed
		i := slices.IndexFunc(attributes, func(a syscall.NetlinkRouteAttr) bool { return a.Attr.Type == kind })
		if i >= 0 {
			values = append(values, attributes[i].Value...)
		}
	}
	return string(values)
}
