// Package etcd is an example for the shell: see net.toml, member and run.
package etcd

import (
	"testing"

	"qrouter-examples/internal/shell"
)

func TestNoAcknowledgedWriteIsLost(t *testing.T) {
	shell.RunLab(t, `wrote with (eu|us|asia) parted`, `wrote with (eu|us|asia) killed`, `each member has all 15 acknowledged writes`)
}
