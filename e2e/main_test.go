// Package e2e tests the behaviour of the built binary with real tools. It may import anything.
package e2e

import (
	"testing"

	"qrouter/e2e/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
