package wire

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A hook is the ingress or the egress of an interface. Its program is attached in two ways:
//
// As a filter on the clsact qdisc, which stays when the router dies, so that the gateway fails
// closed.
//
// With tcx, where the kernel has it (Linux 6.6). That lasts only as long as this process, but it
// runs before every filter, and no tc command removes it. A shaper uses tcx alone where it can, because
// the kernel drops an interface's outgoing packets while it adds or removes a qdisc.
type hook struct {
	index     int
	direction direction
}

type direction uint32

const (
	ingress direction = netlink.HANDLE_MIN_INGRESS
	egress  direction = netlink.HANDLE_MIN_EGRESS
)

const (
	// defaultPriority is an arbitrary one that other programs are unlikely to use.
	defaultPriority = 113
	filterHandle    = 113
	// withQdisc is appended to a filter's name if qrouter added the qdisc, so that a later process
	// knows to remove it.
	withQdisc = "+clsact"
)

// owner is the prefix of a filter's name. The rest is a hash of the program.
type owner string

const (
	gatewayOwner owner = "qrouter:"
	shaperOwner  owner = "qrouter-shape:"
)

func (o owner) filter(f netlink.Filter) (*netlink.BpfFilter, bool) {
	bpf, ok := f.(*netlink.BpfFilter)
	return bpf, ok && strings.HasPrefix(bpf.Name, string(o))
}

func load(code asm.Instructions) (*ebpf.Program, error) {
	// bpf_fib_lookup is available only to programs with a GPL-compatible licence.
	return ebpf.NewProgram(&ebpf.ProgramSpec{Name: "qrouter", Type: ebpf.SchedCLS, License: "Dual MIT/GPL", Instructions: code})
}

// hooks keeps programs attached.
type hooks struct {
	owner     owner
	installed map[hook]*installed
	// qdiscs has the interfaces whose clsact qdisc this or an earlier qrouter process added.
	qdiscs map[int]bool
	warn   func(string)
}

type installed struct {
	name    string
	program *ebpf.Program
	tcx     link.Link // nil without tcx
}

func (i *installed) close() {
	if i.tcx != nil {
		_ = i.tcx.Close() // detaches it
	}
	_ = i.program.Close() // a filter keeps its own reference
}

// replace attaches the programs, and detaches all others that it attached before. It reports
// whether someone had removed a filter, which is then back. tuns are the router's own devices.
func (h *hooks) replace(programs map[hook]asm.Instructions, tuns []int) (restored bool, err error) {
	// The hooks that take packets from the router must be ready before those that feed it.
	for _, onTUN := range []bool{true, false} {
		for at, code := range programs {
			if slices.Contains(tuns, at.index) != onTUN {
				continue
			}
			wasMissing, installErr := h.install(at, code, !onTUN)
			restored = restored || wasMissing
			if installErr != nil && exists(at.index) { // if the interface is gone, another Sync follows
				err = errors.Join(err, installErr)
			}
		}
	}
	for at, old := range h.installed {
		if programs[at] == nil {
			old.close()
			delete(h.installed, at)
			delete(h.qdiscs, at.index)
			err = errors.Join(err, unhook(at.index, h.owner))
		}
	}
	return restored, err
}

func exists(index int) bool {
	_, err := netlink.LinkByIndex(index)
	return err == nil
}

// install loads a program if it has changed, and makes sure that it is attached.
// shared says that other programs may have filters on the interface, which makes tcx worthwhile.
func (h *hooks) install(at hook, code asm.Instructions, shared bool) (restored bool, err error) {
	digest := sha256.New()
	if err := code.Marshal(digest, nl.NativeEndian()); err != nil {
		return false, err
	}
	name := fmt.Sprintf("%s%.6x", h.owner, digest.Sum(nil))
	old := h.installed[at]
	if old != nil && old.name == name {
		return h.installFilter(at, old, shared)
	}

	program, err := load(code)
	if err != nil {
		return false, fmt.Errorf("load a hook's program: %w", err)
	}
	current := &installed{name: name, program: program}
	h.installed[at] = current
	if old != nil {
		if old.tcx != nil && old.tcx.Update(program) == nil { // atomic, so no packet misses the hook
			current.tcx = old.tcx
			old.tcx = nil
		}
		old.close()
	}
	if shared && current.tcx == nil {
		kind := ebpf.AttachTCXIngress
		if at.direction == egress {
			kind = ebpf.AttachTCXEgress
		}
		// If the kernel has no tcx, the filter is enough.
		current.tcx, _ = link.AttachTCX(link.TCXOptions{Interface: at.index, Program: program, Attach: kind, Anchor: link.Head()})
	}
	_, err = h.installFilter(at, current, shared)
	return false, err
}

// installFilter adds or updates the hook's clsact filter, and reports whether it was missing.
func (h *hooks) installFilter(at hook, wanted *installed, shared bool) (added bool, err error) {
	if h.owner == shaperOwner && wanted.tcx != nil {
		return false, nil
	}
	device, err := netlink.LinkByIndex(at.index)
	if err != nil {
		return false, err
	}
	switch kind, err := ingressQdisc(device); {
	case err != nil:
		return false, err
	case kind == "":
		if err := netlink.QdiscAdd(clsact(at.index)); err != nil {
			return false, fmt.Errorf("add a clsact qdisc to %s: %w", device.Attrs().Name, err)
		}
		h.qdiscs[at.index] = true
		if h.owner == shaperOwner && shared {
			h.warn(fmt.Sprintf("before Linux 6.6, %s can lose outgoing packets as shape starts and stops: to avoid that, first run `tc qdisc add dev %[1]s clsact`",
				device.Attrs().Name))
		}
	case kind == "clsact", at.direction == ingress:
	case wanted.tcx != nil:
		// An ingress qdisc leaves no room for an egress filter. tcx serves while the router lives,
		// and the LANs' hooks fail closed after it.
		return false, nil
	default:
		return false, errNoEgressHook(device.Attrs().Name)
	}
	filters, err := netlink.FilterList(device, uint32(at.direction))
	if err != nil {
		return false, fmt.Errorf("list the filters of %s: %w", device.Attrs().Name, err)
	}
	ours, priority := h.choosePriority(at, filters)
	if wanted.tcx == nil && slices.ContainsFunc(filters, func(f netlink.Filter) bool { return f.Attrs().Priority < priority }) {
		h.warn(fmt.Sprintf("another program's filter on %s has priority 1, and can keep packets from the router: give it a higher number",
			device.Attrs().Name))
	}
	name := wanted.name
	if h.qdiscs[at.index] {
		name += withQdisc
	}
	if len(ours) == 1 && ours[0].Name == name && ours[0].Priority == priority {
		return false, nil
	}
	err = netlink.FilterReplace(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{
			LinkIndex: at.index,
			Parent:    uint32(at.direction),
			Handle:    filterHandle,
			Priority:  priority,
			Protocol:  unix.ETH_P_ALL,
		},
		Fd: wanted.program.FD(), Name: name, DirectAction: true,
	})
	if err != nil {
		return false, fmt.Errorf("add a filter to %s: %w", device.Attrs().Name, err)
	}
	for _, old := range ours {
		if old.Priority != priority {
			err = errors.Join(err, removeFilter(old))
		}
	}
	return len(ours) == 0, err
}

// choosePriority returns our filters, and a priority that runs before all others' if one is free,
// or else the lowest free one. It also notes whether the qdisc is ours.
func (h *hooks) choosePriority(at hook, filters []netlink.Filter) (ours []*netlink.BpfFilter, priority uint16) {
	taken := []uint16{defaultPriority + 1}
	for _, f := range filters {
		if bpf, isOurs := h.owner.filter(f); isOurs {
			ours = append(ours, bpf)
			h.qdiscs[at.index] = h.qdiscs[at.index] || strings.HasSuffix(bpf.Name, withQdisc)
		} else {
			taken = append(taken, f.Attrs().Priority)
		}
	}
	priority = max(slices.Min(taken)-1, 1)
	for slices.Contains(taken, priority) {
		priority++
	}
	return ours, priority
}

// areBypassed reports whether another program's filter redirects an interface's packets before its hooks see them.
func (h *hooks) areBypassed(index int) bool {
	return slices.ContainsFunc([]direction{ingress, egress}, func(d direction) bool {
		at := hook{index, d}
		return h.installed[at] != nil && h.installed[at].tcx == nil && isRedirectedFirst(at)
	})
}

// isRedirectedFirst reports whether a filter of priority 1, before which only tcx can run, redirects packets.
// What returns from an ifb does not reach the later filters.
func isRedirectedFirst(at hook) bool {
	filters, _ := netlink.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: at.index}}, uint32(at.direction)) // none if it is gone
	return slices.ContainsFunc(filters, func(f netlink.Filter) bool {
		return f.Attrs().Priority == 1 && slices.ContainsFunc(actionsOf(f), func(a netlink.Action) bool {
			mirred, ok := a.(*netlink.MirredAction)
			return ok && (mirred.MirredAction == netlink.TCA_EGRESS_REDIR || mirred.MirredAction == netlink.TCA_INGRESS_REDIR)
		})
	})
}

func actionsOf(f netlink.Filter) []netlink.Action {
	switch f := f.(type) {
	case *netlink.U32:
		return f.Actions
	case *netlink.MatchAll:
		return f.Actions
	case *netlink.Flower:
		return f.Actions
	case *netlink.FwFilter:
		return f.Actions
	}
	return nil
}

// checkFilters returns an error if an interface's hooks would be bypassed.
func checkFilters(link *netlink.LinkAttrs) error {
	if hasTCX() || !isRedirectedFirst(hook{link.Index, ingress}) && !isRedirectedFirst(hook{link.Index, egress}) {
		return nil
	}
	return fmt.Errorf("a tc filter on %s has priority 1, and redirects packets before the hooks could see them: give it a higher number", link.Name)
}

// close detaches the tcx links, and leaves the filters attached.
func (h *hooks) close() {
	for _, i := range h.installed {
		i.close()
	}
	clear(h.installed)
}

func errNoEgressHook(name string) error {
	return fmt.Errorf("%s has an ingress qdisc, which leaves no room for an egress hook: move its filters to `tc qdisc add dev %[1]s clsact`",
		name)
}

func clsact(index int) netlink.Qdisc {
	return &netlink.GenericQdisc{
		QdiscType:  "clsact",
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT},
	}
}

// ingressQdisc returns "clsact", "ingress" or "".
func ingressQdisc(device netlink.Link) (kind string, err error) {
	qdiscs, err := netlink.QdiscList(device)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return "", fmt.Errorf("list the qdiscs of %s: %w", device.Attrs().Name, err)
	}
	i := slices.IndexFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Attrs().Parent == netlink.HANDLE_CLSACT })
	if i >= 0 {
		return qdiscs[i].Type(), nil
	}
	return "", nil
}
