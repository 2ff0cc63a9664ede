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

// A hook is one direction of an interface. Its program is a filter on the
// clsact qdisc, which stays when the router dies. Where the kernel has tcx (6.6),
// it is there too while the router lives: that comes before every filter, and no tc command removes it.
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
	// defaultPriority is one that others are unlikely to want.
	defaultPriority = 113
	filterHandle    = 113
	// withQdisc ends a filter's name if the qdisc is ours too.
	withQdisc = "+clsact"
)

// owner begins a filter's name.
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
	// Looking up a route is only for programs whose licence agrees with the GPL.
	return ebpf.NewProgram(&ebpf.ProgramSpec{Name: "qrouter", Type: ebpf.SchedCLS, License: "Dual MIT/GPL", Instructions: code})
}

// hooks keeps programs attached.
type hooks struct {
	owner     owner
	installed map[hook]*installed
	// qdiscs has the interfaces whose clsact we, or a router before us, have added.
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

// replace makes the programs ours, and reports whether a filter had to be put back.
// private interfaces are the router's own, where nobody competes.
func (h *hooks) replace(programs map[hook]asm.Instructions, private []int) (restored bool, err error) {
	// What leads out of the router comes before what leads into it.
	for _, wantPrivate := range []bool{true, false} {
		for at, code := range programs {
			if slices.Contains(private, at.index) != wantPrivate {
				continue
			}
			again, stepErr := h.install(at, code, !wantPrivate)
			restored = restored || again
			if stepErr != nil && exists(at.index) { // another Sync follows if it is gone
				err = errors.Join(err, stepErr)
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

func (h *hooks) install(at hook, code asm.Instructions, shared bool) (restored bool, err error) {
	digest := sha256.New()
	if err := code.Marshal(digest, nl.NativeEndian()); err != nil {
		return false, err
	}
	name := fmt.Sprintf("%s%.6x", h.owner, digest.Sum(nil))
	now := h.installed[at]
	unchanged := true
	if now == nil || now.name != name {
		program, err := load(code)
		if err != nil {
			return false, fmt.Errorf("load a hook's program: %w", err)
		}
		old := now
		now = &installed{name: name, program: program}
		unchanged = false
		if old != nil {
			if old.tcx != nil && old.tcx.Update(program) == nil {
				now.tcx = old.tcx
				old.tcx = nil
			}
			old.close()
		}
		h.installed[at] = now
		if shared && now.tcx == nil {
			kind := map[direction]ebpf.AttachType{ingress: ebpf.AttachTCXIngress, egress: ebpf.AttachTCXEgress}[at.direction]
			now.tcx, _ = link.AttachTCX(link.TCXOptions{Interface: at.index, Program: program, Attach: kind, Anchor: link.Head()}) // the filter will do
		}
	}
	added, err := h.installFilter(at, now)
	return added && unchanged, err
}

// installFilter reports whether there was none of ours.
func (h *hooks) installFilter(at hook, wanted *installed) (added bool, err error) {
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
	case kind == "clsact", at.direction == ingress:
	case wanted.tcx != nil:
		return false, nil // the LANs' hooks guard the WAN too
	default:
		return false, errNoEgressHook(device.Attrs().Name)
	}
	filters, err := netlink.FilterList(device, uint32(at.direction))
	if err != nil {
		return false, fmt.Errorf("list the filters of %s: %w", device.Attrs().Name, err)
	}
	ours, priority := h.choosePriority(at, filters)
	if wanted.tcx == nil && slices.ContainsFunc(filters, func(f netlink.Filter) bool { return f.Attrs().Priority < priority }) {
		h.warn(fmt.Sprintf("another program's filter on %s has priority 1, and can keep packets from the router: give it a higher number", device.Attrs().Name))
	}
	name := wanted.name
	if h.qdiscs[at.index] {
		name += withQdisc
	}
	if len(ours) == 1 && ours[0].Name == name && ours[0].Priority == priority {
		return false, nil
	}
	err = netlink.FilterReplace(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: at.index, Parent: uint32(at.direction), Handle: filterHandle, Priority: priority, Protocol: unix.ETH_P_ALL},
		Fd:          wanted.program.FD(), Name: name, DirectAction: true,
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

// choosePriority returns our filters, and a priority before the others', or else the first that is free.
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

// close leaves the filters.
func (h *hooks) close() {
	for _, i := range h.installed {
		i.close()
	}
	clear(h.installed)
}

func errNoEgressHook(name string) error {
	return fmt.Errorf("%s has an ingress qdisc, which leaves no room for an egress hook: move its filters to `tc qdisc add dev %[1]s clsact`", name)
}

func clsact(index int) netlink.Qdisc {
	return &netlink.GenericQdisc{QdiscType: "clsact", QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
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
