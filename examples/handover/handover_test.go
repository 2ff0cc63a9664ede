// Package handover is an example for the shell: see net.toml and run.
package handover

import (
	"testing"

	"qrouter-examples/internal/shell"
)

func TestADownloadGoesFromWiFiToLTE(t *testing.T) {
	const lteFlowOfSomeMegabytes = `tcp +10\.0\.2\.2:.* [1-6]\d{6} +\S+ +phone`
	shell.RunLab(t, `the file is whole`, lteFlowOfSomeMegabytes)
}
