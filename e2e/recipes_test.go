package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"qrouter/e2e/rig"
)

// reportSenders answers each datagram with its sender's address.
func reportSenders(socket rig.UDPSocket) {
	go func() {
		buf := make([]byte, 1<<16)
		for n, from, err := socket.ReadFromUDPAddrPort(buf); err == nil; n, from, err = socket.ReadFromUDPAddrPort(buf) {
			_, _ = socket.WriteToUDPAddrPort(append([]byte(from.String()+"\n"), buf[1:n]...), from) // a failure shows at the client
		}
	}()
}

// Not parallel: the recipes measure times, and their commands search all running routers.
func TestEachRecipePrintsWhatItSays(t *testing.T) {
	manual, err := os.ReadFile("../docs/how-to/fault-injection.md")
	rig.Must(t, err)
	recipes := regexp.MustCompile("(?s)\n## (.*?)\n.*?```sh\n(.*?)```").FindAllStringSubmatch(string(manual), -1)
	if len(recipes) != strings.Count(string(manual), "\n## ") {
		t.Fatalf("found %d recipes", len(recipes))
	}
	for _, recipe := range recipes {
		t.Run(recipe[1], func(t *testing.T) {
			s := rig.NewSite(t, false)
			dir := t.TempDir()
			s.Server.ServeHTTP(rig.FarIP+":80", "welcome\n")
			s.Machine.ServeHTTP("127.0.0.1:8080", "welcome\n")
			reportSenders(s.Server.UDP(rig.FarIP + ":7"))
			rig.Must(t, os.WriteFile(dir+"/hosts", []byte("127.0.0.1 localhost\n::1 localhost\n"+rig.FarIP+" server.test\n"), 0o644))
			rig.Must(t, os.WriteFile(dir+"/recipe", []byte(recipe[2]), 0o644))
			output := rig.StartPrepared(t, fmt.Sprintf("cd %q && mount --bind hosts /etc/hosts", dir),
				fmt.Sprintf("%s env no_proxy='*' PATH=%s:$PATH sh recipe 2>&1", s.Prefix, filepath.Dir(rig.Binary))).Finished()
			rest := output
			expectations := regexp.MustCompile("# → (.*)").FindAllStringSubmatch(recipe[2], -1)
			for _, expectation := range expectations {
				var kept bool
				_, rest, kept = strings.Cut(rest, expectation[1])
				if !kept {
					t.Fatalf("no %q in its place:\n%s", expectation[1], output)
				}
			}
			if len(expectations) == 0 {
				t.Error("it states no output")
			}
		})
	}
}
