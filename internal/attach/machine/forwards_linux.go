package machine

import (
	"slices"

	"qrouter/nat"
	"qrouter/packet"
)

// IsWide reports whether a forward, such as that to a DMZ host, is likely to cover ports that the host
// itself sends from.
func IsWide(f nat.Forward) bool { return int(f.Ports.Last-f.Ports.First)+1 >= 1024 }

// WideForwards are the forwards within which a new flow is first checked against the host's sockets.
type WideForwards []nat.Forward

// WideForwardsOf picks them out.
func WideForwardsOf(forwards []nat.Forward) WideForwards {
	return slices.DeleteFunc(slices.Clone(forwards), func(f nat.Forward) bool { return !IsWide(f) })
}

// Cover reports whether one of them has that port.
func (w WideForwards) Cover(proto packet.Proto, port uint16) bool {
	return slices.ContainsFunc(w, func(f nat.Forward) bool { return f.Proto == proto && f.Ports.Contains(port) })
}
