// Package wire is the tc/eBPF attachment, which `wan.attach = "wire"` and `qrouter shape` select.
// The host routes and filters as any Linux router does. tc programs on the WAN interface redirect
// its packets through the router, by way of TUN devices (qr-*):
//
//	upload:   eth1 → host → eth0's egress hook → qr-lan1 or qr-host → router → qr-wan → eth0
//	download: eth0's ingress hook → qr-wan → router → qr-host → eth0's ingress again → host → eth1
//
// A gateway fails closed. Its programs stay attached when the router dies, notice that its TUN
// devices are gone, and drop traffic between the WAN and the LANs until the next router starts.
// A shaper's programs pass everything instead.
//
// Start reading at programs.go, which has one function for each hook. The programs are generated
// at run time (assembler.go), so building needs no C compiler. router/hairpin.go explains hairpinning.
//
// It may import attach, attach/guard, attach/machine, attach/tun, config, linux and the core.
package wire
