package config

import (
	"maps"
	"net/netip"
)

// nameServerName is that of the host which `dns = true` adds, unless the file has it.
const nameServerName = "dns"

// nameServerAddresses lie far from those that are assigned, so that adding the server moves none.
var nameServerAddresses = [len(families)]netip.Addr{netip.MustParseAddr("198.18.255.53"), netip.MustParseAddr("fd71::ffff:53")}

func withNameServer(file Layer) Layer {
	hosts, _ := file.values["host"].(tree)
	if wanted, _ := peek(newDocument(file), "dns", parseBool); !wanted || hosts == nil || hosts[nameServerName] != nil {
		return file
	}
	hosts = maps.Clone(hosts)
	hosts[nameServerName] = tree{}
	file.values = maps.Clone(file.values)
	file.values["host"] = hosts
	return file
}

func (n *Network) readNameServer(root *table) {
	if !get(root, "dns", parseBool, false) {
		return
	}
	server := n.Find(nameServerName)
	switch {
	case server == nil:
		root.errorf("dns", "has no effect without a host: add a line such as [host.alice]")
		return
	case server.table.has("behind"):
		server.table.errorf("behind", "would hide the lab's DNS server from some hosts: leave it on the public network")
	}
	for i, address := range nameServerAddresses {
		if !server.given[i].address.IsValid() {
			server.given[i].address = address
		}
	}
	n.NameServer = server
}
