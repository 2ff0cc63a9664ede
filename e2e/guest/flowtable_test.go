//go:build guest

package guest

import (
	"fmt"
	"strings"
	"testing"

	"qrouter/e2e/rig"
)

func TestAFlowtableThatBypassesTheWANIsNamed(t *testing.T) {
	withoutFirewall(t)
	sh(t, "ip link add br0 type bridge; ip link add port0 master br0 type veth peer name peer0")
	t.Cleanup(func() { sh(t, "nft delete table inet fast; ip link delete br0; ip link delete port0") })
	reconfigure(t, `"eth0"`, `"br0"`)
	doctor := func() string { return sh(t, "qrouter doctor || true") }
	const finding = "flowtable f of table inet fast offloads flows to port0"

	sh(t, "nft 'add table inet fast; add flowtable inet fast f { hook ingress priority 0; devices = { eth1, br0 }; }'")
	report := doctor()
	if strings.Contains(report, "flowtable") {
		t.Errorf("packets to the bridge itself pass its hooks:\n%s", report)
	}
	sh(t, "nft 'add flowtable inet fast f { hook ingress priority 0; devices = { port0 }; }'")
	rig.WantContains(t, doctor(), "PROBLEM  flowtable", finding)
	rig.Eventually(t, "the finding in the status", func() bool { return strings.Contains(fmt.Sprint(status(t).Findings), finding) })
}
