// Package routes is the policy-routing attachment, which `wan.attach = "routes"` selects. It needs
// no eBPF.
//
// Each interface gets a TUN device. The kernel forwards into it what the router
// is to see, and forwards on what the router writes:
//
//	upload:   eth1 → qr-lan1 → router → qr-wan → eth0
//	download: eth0 → qr-wan → router → qr-lan1 → eth1
//
// The host keeps its addresses and routes. rules_linux.go has the rules.
//
// It may import attach, attach/guard, attach/machine, attach/tun, config, linux and the core.
package routes

// lastRulePort is the highest port that a routing rule can match.
const lastRulePort = 65534
