package exec

import (
	"fmt"
	"net/netip"
	"testing"
)

func TestOnlyUnreachableResolversGetAnAlias(t *testing.T) {
	for text, want := range map[string][2]string{
		"nameserver 192.0.2.1\n": {"", "map[]"},
		"search lan\nnameserver 127.0.0.53\nnameserver 192.0.2.1\nnameserver\tfe80::1%eth0\nnameserver ::1\n": {
			"search lan\nnameserver 10.0.0.1\nnameserver 192.0.2.1\nnameserver 10.0.0.2\nnameserver ::1\n",
			"map[10.0.0.1:127.0.0.53 10.0.0.2:fe80::1%eth0]",
		},
		"# none": {"# none\nnameserver 10.0.0.1\n", "map[10.0.0.1:127.0.0.1]"},
	} {
		rewritten, aliases := aliasResolvers(text, netip.MustParseAddr("10.0.0.1"))
		if rewritten != want[0] || fmt.Sprint(aliases) != want[1] {
			t.Errorf("%q gives %q and %v", text, rewritten, aliases)
		}
	}
}
