// Package diffserv is an example for the shell: see net.toml and run.
package diffserv

import (
	"testing"

	"qrouter-examples/internal/shell"
)

func TestTheCallLosesNothingInEitherDomain(t *testing.T) {
	const (
		sendsWithoutDrops = ` .* \S+/\S+/\S+ +\d{2,} +0 *\n`
		sendsWithDrops    = ` .* \S+/\S+/\S+ +\d{3,} .*(early|forced|overflow)`
	)
	shell.RunLab(t, ` 0/\d{2,} \(0%\)`, `SUM.* [0-4]\.\d+ Mbits/sec`, `\nef`+sendsWithoutDrops, `\naf1`+sendsWithDrops)
}
