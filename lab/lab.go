// Package lab gives a Go test a whole network: hosts with the kernel's own TCP, behind
// routers with NAT and links that the test can change. It is `qrouter lab` as a library.
//
// A lab runs in its own namespaces, is isolated from the machine's network, and ends with its test.
// Tests may run in parallel. They need root, unless TestMain calls Main.
//
// It may import internal/network, and what that may.
package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"qrouter/internal/attach/tun"
	"qrouter/internal/config"
	"qrouter/internal/linux/namespace"
	"qrouter/internal/network"
	"qrouter/internal/record"
	"qrouter/internal/report"
)

// Lab is a running network. Its methods, and those of its nodes, may be called from any
// goroutine, but Host and Router fail the test as t.Fatal does.
type Lab struct {
	t       testing.TB
	network *network.Network
}

// Main lets a package's tests make labs without root, by re-executing them in a user namespace.
// Outside their labs, the tests still use the machine's network.
//
//	func TestMain(m *testing.M) { lab.Main(m) }
func Main(m *testing.M) {
	if !namespace.Privileged() && !namespace.IsRerun() {
		var failed *exec.ExitError
		switch err := namespace.RerunInSameNetwork(context.Background()); {
		case err == nil:
			os.Exit(0)
		case errors.As(err, &failed):
			os.Exit(max(failed.ExitCode(), 1))
		default:
			userNamespaceErr = err // only the tests that need a lab fail
		}
	}
	os.Exit(m.Run())
}

// userNamespaceErr is why Main could not create a user namespace.
var userNamespaceErr error

func checkPrivilege() error {
	switch {
	case namespace.Privileged():
		return tun.Available()
	case userNamespaceErr != nil:
		return userNamespaceErr
	case namespace.IsRerun():
		return errors.New("a user namespace gives no privileges here: " + namespace.UserNamespaceAdvice)
	}
	return errors.New("this needs CAP_SYS_ADMIN and CAP_NET_ADMIN: run as root, or add `func TestMain(m *testing.M) { lab.Main(m) }`")
}

// New starts the network that a text describes, in the format of `qrouter lab`.
func New(t testing.TB, toml string) *Lab {
	t.Helper()
	return Options{}.New(t, toml)
}

// Load starts the network of a file.
func Load(t testing.TB, path string) *Lab {
	t.Helper()
	return Options{}.Load(t, path)
}

// Build starts a network from values.
func Build(t testing.TB, n Network) *Lab {
	t.Helper()
	return Options{}.Build(t, n)
}

// Options are the flags of `qrouter lab`.
type Options struct {
	// Record, unless empty, is a directory for the run's events, samples and report. The report is made when the test ends.
	Record string
	// RecordInterval is the time between two samples, or 0 for 100 ms.
	RecordInterval time.Duration
}

// New is the function of that name, with options.
func (o Options) New(t testing.TB, toml string) *Lab {
	t.Helper()
	plan, err := config.ParseNetworkText("network", toml, namespace.HasIPv6())
	return o.start(t, plan, err)
}

// Load is the function of that name, with options.
func (o Options) Load(t testing.TB, path string) *Lab {
	t.Helper()
	plan, err := config.LoadNetwork(path, namespace.HasIPv6(), nil)
	return o.start(t, plan, err)
}

// Build is the function of that name, with options.
func (o Options) Build(t testing.TB, n Network) *Lab {
	t.Helper()
	plan, err := config.BuildNetwork(n.specs(), n.Keys, namespace.HasIPv6())
	return o.start(t, plan, err)
}

// finishRecord only warns, as a full disk does.
func finishRecord(t testing.TB, recorder *record.Recorder) {
	if recorder == nil {
		return
	}
	outcome := t.Name() + " has passed"
	if t.Failed() {
		outcome = t.Name() + " has failed"
	}
	recorder.Close(outcome)
	if _, err := record.WriteReport(filepath.Join(recorder.Dir(), report.PageName), recorder.Dir()); err != nil {
		t.Logf("lab: the record has no report: %v", err)
	}
}

func (o Options) start(t testing.TB, plan *config.Network, err error) *Lab {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatalf("lab: %v", err)
		}
	}
	must(err)
	must(checkPrivilege())
	log := zerolog.New(zerolog.ConsoleWriter{Out: t.Output(), NoColor: true, PartsExclude: []string{zerolog.TimestampFieldName}})
	recorder, err := record.Create(record.Options{Dir: o.Record, Interval: o.RecordInterval}, log)
	must(err)
	t.Cleanup(func() { finishRecord(t, recorder) })
	n, err := network.Open(plan, network.Options{
		Recorder: recorder,
		Log:      log.Level(zerolog.InfoLevel), Print: func(host, line string) { _, _ = fmt.Fprintf(t.Output(), "%s| %s\n", host, line) },
	})
	must(err)
	t.Cleanup(func() {
		if err := n.Close(); err != nil {
			t.Errorf("lab: %v", err)
		}
	})
	must(n.Start())
	return &Lab{t, n}
}

// Host returns the host of that name.
func (l *Lab) Host(name string) *Host {
	l.t.Helper()
	node := l.network.Find(name)
	if node == nil || node.IsRouter {
		l.t.Fatalf("lab: there is no host %q in\n%v", name, l)
	}
	return &Host{l.network, node}
}

// Router returns the router of that name, or a host's own link.
func (l *Lab) Router(name string) *Router {
	l.t.Helper()
	node := l.network.Find(name)
	if node == nil || node.Daemon == nil {
		l.t.Fatalf("lab: there is no router, and no host with a link, %q in\n%v", name, l)
	}
	return &Router{l.network, node}
}

// String returns a table of the nodes and their addresses.
func (l *Lab) String() string { return l.network.Plan.String() }
