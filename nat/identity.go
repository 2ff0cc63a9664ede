package nat

import (
	"bytes"
	"net"
	"net/netip"
	"slices"

	"qrouter/internal/structure/device"
	"qrouter/internal/structure/span"
	"qrouter/packet"
)

// HostOf returns the identity of the LAN host that a flow belongs to. That is its LAN address, unless
// SetNeighbour has given the address to a device. All of a device's addresses have one identity, which
// is none of them, and which changes only when other shares cover the device in that direction.
//
// e is the flow's entry, or nil if it has none. Where the host has translated the flow, f has the
// original one.
//
// This is the one place that decides who a host is. The router stamps its answer on each packet,
// where queues, markers and rate limits read it (packet.Packet.Host).
func (t *Table) HostOf(e *Entry, f *packet.Flow, d packet.Direction) netip.Addr {
	var owner *lanDevice
	if e != nil {
		owner = t.usage.addressOf(e).device
	} else if len(t.devices.byID) > 0 {
		owner = t.usage.find(span.OfAddr(f.LAN.Addr())).device
	}
	if owner == nil {
		return f.LAN.Addr()
	}
	if owner.sharesVersion != t.devices.sharesVersion {
		t.findShares(owner)
	}
	return owner.identity[d]
}

// A HostSet has the hosts that a share names. It covers a device by its MAC address, or by any one of
// its IP addresses.
type HostSet struct {
	Networks []netip.Prefix
	MACs     []net.HardwareAddr
}

// Shares has the hosts of one direction's weights and rate limits. Of each list, the first that covers
// a device applies.
type Shares struct{ Weights, Limits []HostSet }

// SetShares replaces the shares. Each device is matched against them with its next packet.
func (t *Table) SetShares(shares [packet.NumDirections]Shares) {
	t.devices.shares = shares
	t.devices.sharesVersion++
}

func (t *Table) findShares(owner *lanDevice) {
	covers := func(s HostSet) bool { return t.covers(s, owner) }
	for d, shares := range t.devices.shares {
		owner.identity[d] = owner.id.Addr(device.Shares{
			Weight: slices.IndexFunc(shares.Weights, covers),
			Limit:  slices.IndexFunc(shares.Limits, covers),
		})
	}
	owner.sharesVersion = t.devices.sharesVersion
}

func (t *Table) covers(s HostSet, owner *lanDevice) bool {
	for _, ref := range owner.addresses {
		addr := t.usage.addresses[ref].addr.Addr()
		if slices.ContainsFunc(s.Networks, func(network netip.Prefix) bool { return network.Contains(addr) }) {
			return true
		}
	}
	return slices.ContainsFunc(s.MACs, func(mac net.HardwareAddr) bool { return bytes.Equal(mac, owner.id.MAC[:]) })
}

// MACOf returns the MAC address of the device that SetNeighbour has given an address to.
func (t *Table) MACOf(addr netip.Addr) (mac [6]byte, isKnown bool) {
	owner := t.usage.find(span.OfAddr(addr)).device
	if owner == nil {
		return mac, false
	}
	return owner.id.MAC, true
}
