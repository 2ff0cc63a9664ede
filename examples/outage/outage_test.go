// Package outage has an unchanged curl download through a line that fails for a while.
package outage

import (
	"bytes"
	"crypto/rand"
	"net/http"
	"slices"
	"testing"

	"qrouter/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }

func TestADownloadOutlastsAnOutage(t *testing.T) {
	file := make([]byte, 1<<20) // over a second's worth
	rand.Read(file)
	l := lab.Load(t, "net.toml")
	listener, err := l.Host("server").Listen("tcp", ":80")
	if err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(file) }))
	}()

	got, err := l.Host("alice").Command("curl", "--silent", "--noproxy", "*", "--max-time", "60", "http://server/").Output()
	if err != nil || !bytes.Equal(got, file) {
		t.Errorf("%d of %d bytes: %v", len(got), len(file), err)
	}
	stats := l.Router("home").Stats()
	if slices.Max(stats.Blocks[:]) == 0 {
		t.Error("the outage has lost no packet")
	}
}
