// Package namespacetest gives a unit test a network namespace of its own, so that it can add
// interfaces, routes and firewall rules without touching the machine's.
//
// It may import namespace.
package namespacetest

import (
	"os"
	"testing"

	"qrouter/internal/linux/namespace"
)

// Namespace is an empty network namespace that ends with its test.
type Namespace struct{ net *namespace.Net }

// New skips the test under -short, and calls Unavailable if it lacks the privileges.
func New(t testing.TB) Namespace {
	t.Helper()
	if testing.Short() {
		t.Skip("needs root, which -short does without")
	}
	if !namespace.Privileged() {
		Unavailable(t, "needs CAP_SYS_ADMIN and CAP_NET_ADMIN")
	}
	net, err := namespace.New()
	if err != nil {
		Unavailable(t, err.Error())
	}
	t.Cleanup(net.Close)
	return Namespace{net}
}

// Do runs f inside the namespace, and fails the test if f returns an error.
// f runs on another goroutine, so it must not call t.Fatal or t.Skip.
func (n Namespace) Do(t testing.TB, f func() error) {
	t.Helper()
	if err := n.net.Do(f); err != nil {
		t.Fatal(err)
	}
}

// Unavailable skips a test that this machine cannot run. If CI is set it fails the test
// instead, so that a misconfigured runner cannot pass by skipping.
func Unavailable(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}
