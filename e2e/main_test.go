// Package e2e tests the behaviour of the built binary with real tools. It may import anything.
//
// A test calls t.Parallel unless it measures a time or a rate, or its comment gives another reason.
// Go runs the serial tests first, so those have the machine to themselves.
package e2e

import (
	"testing"

	"qrouter/e2e/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
