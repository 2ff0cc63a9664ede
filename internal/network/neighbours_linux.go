package network

import (
	"slices"

	"qrouter/internal/service"
	"qrouter/internal/service/neighbours"
	"qrouter/nat"
	"qrouter/router"
)

// mac returns the MAC address of a host's interface of that number, or of a router's WAN. It counts the nodes from 1.
func (node *Node) mac(device int) [6]byte {
	const locallyAdministered = 2
	number := slices.Index(node.network.Nodes, node) + 1
	return [6]byte{locallyAdministered, 3: byte(device), 4: byte(number >> 8), 5: byte(number)}
}

// services tells a router which addresses belong to one of the nodes on its LAN.
func (node *Node) services(r *router.Router) []service.Service {
	var all []nat.Neighbour
	for _, other := range node.network.Nodes {
		for number, each := range other.Interfaces() {
			if each.Behind != node.Node {
				continue
			}
			for _, address := range each.Addresses {
				all = append(all, nat.Neighbour{Addr: address.Addr(), MAC: other.mac(number)})
			}
		}
	}
	return []service.Service{neighbours.NewStatic(r, all)}
}
