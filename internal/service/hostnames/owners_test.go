package hostnames

import (
	"net/netip"
	"testing"

	"qrouter/internal/config"
)

func TestANameStaysWithItsDevice(t *testing.T) {
	t.Parallel()
	first, second := config.MAC{2, 5: 1}, config.MAC{2, 5: 2}
	var o owners
	for _, step := range []struct {
		what, file string
		owner      config.MAC
		findings   int
	}{
		{"away", "", config.MAC{}, 0},
		{"the first to ask", "0 02:00:00:00:00:01 10.0.0.1 TV *", first, 0},
		{"renamed", "0 02:00:00:00:00:01 10.0.0.1 other *", first, 0},
		{"the file is being written", "", first, 0},
		{"another asks", "0 02:00:00:00:00:02 10.0.0.2 tv *\n0 02:00:00:00:00:01 10.0.0.1 * *", first, 1},
		{"by DHCPv6", "0 17 fd00::2 tv 00:01", first, 0},
		{"the first has gone", "0 02:00:00:00:00:02 10.0.0.2 tv *", second, 0},
	} {
		leases := parse(step.file)
		o = o.updated([]string{"tv"}, leases)
		names, _, findings := o.names(nil, leases)
		if o["tv"] != step.owner || len(findings) != step.findings || (names[netip.MustParseAddr("10.0.0.2")] == "tv") != (step.owner == second) {
			t.Errorf("%s: the owner is %v, with %v and %v", step.what, o["tv"], names, findings)
		}
	}
}
