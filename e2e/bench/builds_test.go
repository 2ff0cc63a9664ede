package bench

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"qrouter/e2e/rig"
)

const (
	// These two name binaries to use instead of the working tree's and the last release's.
	binaryVariable   = "QROUTER_BENCH_BINARY"
	baselineVariable = "QROUTER_BENCH_BASELINE"
	// This one passes the release's directory into the sandbox.
	releasedTreeVariable = "QROUTER_BENCH_RELEASED_TREE"

	releasedSuffix = "-release"
)

// A build is one of the two versions of qrouter that are compared.
type build struct {
	suffix string // of its paths' names
	binary string
	source string // the root of its module; empty if only the binary was given
}

func current() build {
	if os.Getenv(binaryVariable) != "" {
		return build{binary: rig.Binary}
	}
	return build{binary: rig.Binary, source: "../.."}
}

func released() build {
	if given := os.Getenv(baselineVariable); given != "" {
		return build{suffix: releasedSuffix, binary: given}
	}
	tree := os.Getenv(releasedTreeVariable)
	return build{releasedSuffix, tree + "/bin/qrouter", tree}
}

// chooseBuilds does its work before the sandbox, which has no network from which to get modules.
func chooseBuilds() error {
	flag.Parse()
	if rig.Binary != "" || flag.Lookup("test.bench").Value.String() == "" {
		return nil
	}
	if given := os.Getenv(binaryVariable); given != "" {
		if err := flag.Set("binary", given); err != nil {
			return err
		}
	}
	if given := os.Getenv(baselineVariable); given != "" {
		_, err := exec.LookPath(given)
		return err
	}
	script := exec.Command("../../scripts/build-released")
	script.Stderr = os.Stderr
	tree, err := script.Output()
	if err != nil {
		return fmt.Errorf("building the last release: %w", err)
	}
	return os.Setenv(releasedTreeVariable, strings.TrimSpace(string(tree)))
}
