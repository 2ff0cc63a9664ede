package rig

import (
	"fmt"
	"testing"
)

// VaryingLine is a gateway behind a modem with a long FIFO, which is a second router.
type VaryingLine struct {
	*Home
	Far   *Host
	Modem RouterProcess
}

// NewVaryingLine has an RTT of 20 ms. line has more keys of the modem's [link], and settings the gateway's.
func NewVaryingLine(t testing.TB, line, settings string) *VaryingLine {
	v := &VaryingLine{Home: NewHome(t, settings), Far: NewHost(t)}
	v.Server.Sysctl("net.ipv4.ip_forward", "1")
	v.Modem = StartRouter(t, WriteConfig(t, fmt.Sprintf(`
		lan = [{tun = "inner", address = "10.1.0.1/24", netns = %q}]
		wan = {tun = "outer", address = "203.0.113.1/24", netns = %q}
		route = [{to = "198.51.100.0/24", via = "inner"}]
		nat.enabled = false
		[link]
		delay = "10ms"
		buffer = "1mb"
		%s`, v.Server.Name, v.Far.Name, line)))
	for _, address := range []string{"203.0.113.3", "203.0.113.4"} {
		v.Far.Run("ip address add %s dev lo", address)
	}
	v.Start()
	return v
}

// Reflectors are the far host's three addresses.
const Reflectors = "[auto_rate]\nreflectors = ['203.0.113.2', '203.0.113.3', '203.0.113.4']\n"
