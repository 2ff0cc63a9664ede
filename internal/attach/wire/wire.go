// Package wire splices the router into the WAN interface, with tc programs. The
// host routes and filters as any Linux router, and the router sits between it and the cable:
//
//	upload:   eth1 → host → eth0's egress hook → qr-lan1 or qr-host → router → qr-wan → cable
//	download: cable → eth0's ingress hook → qr-wan → router → qr-host → eth0's ingress again → host → eth1
//
// The programs outlive the router, see that its devices are gone, and guard the LANs
// until the next one starts. programs.go has them, and router/hairpin.go the way of a hairpin.
//
// It may import attach, attach/machine, attach/tun, config, linux and the core.
package wire
