// Package bench measures the built binary against its targets and its peers. Each
// benchmark runs once (-benchtime 1x). It may import anything.
package bench

import (
	"log"
	"os"
	"testing"

	"qrouter/e2e/rig"
)

func TestMain(m *testing.M) {
	if len(os.Args) == 4 && os.Args[1] == relayArgument {
		log.Fatal(relay(os.Args[2], os.Args[3]))
	}
	if err := chooseBuilds(); err != nil {
		log.Fatal(err)
	}
	rig.Main(m)
}
