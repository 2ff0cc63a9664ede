package hostnames

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"qrouter/internal/service"
	"qrouter/internal/service/servicetest"
)

var laptop, phone = netip.MustParseAddr("10.0.0.2"), netip.MustParseAddr("fd00::3")

func TestNamesAndFindingsFollowTheFile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "leases")
		host := servicetest.New(t, fmt.Sprintf("hosts.lease_file = %q", path))
		host.Start(New(service.Names{laptop: "known"}))
		want := func(names service.Names, finding string) {
			t.Helper()
			servicetest.Pass(period)
			if !maps.Equal(host.Status().Names, names) || !strings.Contains(host.Findings(), finding) || finding == "" && host.Findings() != "" {
				t.Errorf("%v, with the findings %q", host.Status().Names, host.Findings())
			}
		}
		write := func(text string) {
			if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		want(nil, "no such file")

		const first = "1 02:00:00:00:00:02 10.0.0.2 laptop *\n"
		write(first + "duid 00:01\n1 7 fd00::3 phone *\n1 02:00:00:00:00:04 10.0.0.4 * *\n1 x 10.0.0.5 \x1b[2J *\n")
		want(service.Names{laptop: "laptop", phone: "phone"}, "")

		const cut = "1 7 fd00::3 pho"
		write(first + strings.Repeat("\n", maxSize-len(first)-len(cut)) + cut + "ne *\n")
		want(service.Names{laptop: "laptop"}, "larger than the limit of 1 MiB")

		if err := cmp.Or(os.Remove(path), syscall.Mkfifo(path, 0o600)); err != nil {
			t.Fatal(err)
		}
		want(nil, "not a regular file")

		host.Configure("")
		want(service.Names{laptop: "known"}, "")
	})
}

func TestAStalledFileIsAFindingAndGivesWayToAnother(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var stalledReads atomic.Int32
		host := servicetest.New(t, "hosts.lease_file = '/stalled'")
		host.Start(&Service{read: func(path string, _ leaseFile) (leaseFile, error) {
			if path == "/stalled" {
				stalledReads.Add(1)
				<-t.Context().Done()
			}
			return leaseFile{}, errors.New(path + " was read")
		}})
		servicetest.Pass(time.Minute)
		if !strings.Contains(host.Findings(), "does not answer") || stalledReads.Load() != 1 {
			t.Errorf("after %d reads: %q", stalledReads.Load(), host.Findings())
		}
		host.Configure("hosts.lease_file = '/other'")
		servicetest.Pass(readTimeout)
		if !strings.Contains(host.Findings(), "/other was read") {
			t.Errorf("findings: %q", host.Findings())
		}
	})
}
