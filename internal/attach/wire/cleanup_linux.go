package wire

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"qrouter/internal/attach/machine"
)

// Filters are recognised by their names, so that any later process can remove them, even without
// CAP_BPF.

// filtersOf returns the owner's filters on an interface, and the number of other filters there.
func filtersOf(device netlink.Link, o owner) (ours []*netlink.BpfFilter, others int) {
	for _, d := range []direction{ingress, egress} {
		filters, _ := netlink.FilterList(device, uint32(d)) // none if it is gone
		for _, f := range filters {
			if bpf, isOurs := o.filter(f); isOurs {
				ours = append(ours, bpf)
			} else {
				others++
			}
		}
	}
	return ours, others
}

func removeFilter(f *netlink.BpfFilter) error {
	// An ingress qdisc lists its filters under both directions, so one may be gone already.
	if err := netlink.FilterDel(&netlink.BpfFilter{
		FilterAttrs: f.FilterAttrs,
		Fd:          -1,
	}); err != nil &&
		!errors.Is(err, unix.ENOENT) &&
		!errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("remove a tc filter: %w", err)
	}
	return nil
}

// unhook removes the owner's filters from an interface. It removes the qdisc too, if the owner
// added it and no other filter uses it.
func unhook(index int, o owner) (err error) {
	device := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
	ours, others := filtersOf(device, o)
	if others == 0 && slices.ContainsFunc(ours, func(f *netlink.BpfFilter) bool { return strings.HasSuffix(f.Name, withQdisc) }) {
		if netlink.QdiscDel(clsact(index)) == nil {
			return nil
		}
	}
	for _, f := range ours {
		err = errors.Join(err, removeFilter(f))
	}
	return err
}

// hooked returns the interfaces on which the owner has filters.
func hooked(s *machine.Snapshot, o owner) (indexes []int) {
	for _, device := range s.Links {
		ours, _ := filtersOf(device, o)
		if len(ours) > 0 {
			indexes = append(indexes, device.Attrs().Index)
		}
	}
	return indexes
}

// Remains reports whether a gateway has hooks on this host.
func Remains(s *machine.Snapshot) bool { return len(hooked(s, gatewayOwner)) > 0 }

// Remove removes the hooks of a gateway that no longer runs.
func Remove(s *machine.Snapshot) (err error) {
	for _, index := range hooked(s, gatewayOwner) {
		err = errors.Join(err, unhook(index, gatewayOwner))
	}
	return err
}

// RemoveShapers removes the hooks that killed shapers have left, and reports whether there were
// any.
func RemoveShapers(s *machine.Snapshot) (found bool, err error) {
	for _, index := range hooked(s, shaperOwner) {
		if s.Link(shaperDevice(0, index)) == nil {
			found = true
			err = errors.Join(err, unhook(index, shaperOwner))
		}
	}
	return found, err
}

// removeStale unhooks the interfaces that an earlier run's config had, and this one's has not.
func (h *hooks) removeStale(s *machine.Snapshot) (err error) {
	for _, index := range hooked(s, h.owner) {
		if h.installed[hook{index, ingress}] == nil && h.installed[hook{index, egress}] == nil {
			err = errors.Join(err, unhook(index, h.owner))
		}
	}
	return err
}
