package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"qrouter/e2e/rig"
	"qrouter/internal/fortests/manual"
)

const loopbackScript = `
import socket, subprocess, threading, time
def timed(what, least, f):
    began = time.monotonic()
    f()
    assert time.monotonic() - began >= least, what
def refused(host):
    try: socket.create_connection((host, 1), 10)
    except ConnectionRefusedError: return
    assert False
subprocess.run("qrouter rule add remote=localhost,127.0.0.0/8,10.113.0.2 direction=download delay=40ms".split(), check=True)
for family, host in (socket.AF_INET, "127.0.0.1"), (socket.AF_INET, "127.3.2.1"), (socket.AF_INET, "10.113.0.2"), (socket.AF_INET6, "::1"):
    server = socket.create_server((host, 0), family=family)
    threading.Thread(target=lambda: server.accept()[0].sendall(bytes(300000))).start()
    client = socket.socket(family)
    timed("the handshake with " + host, 0.06, lambda: client.connect(server.getsockname()))
    assert len(client.makefile("rb").read(300000)) == 300000
    timed("the reset from " + host, 0.06, lambda: refused(host))
    udp = socket.socket(family, socket.SOCK_DGRAM)
    udp.bind((host, 0))
    udp.settimeout(10)
    socket.socket(family, socket.SOCK_DGRAM).sendto(bytes(9000), udp.getsockname())
    assert len(udp.recv(10000)) == 9000
outside = socket.socket()
timed("the server outside", 0.06, lambda: outside.connect(("127.0.0.1", 8080)))
outside.sendall(b"GET / HTTP/1.0\r\n\r\n")
print(outside.makefile().read())
`

func TestLoopbackPutsTheLinkBetweenTheCommandsProcesses(t *testing.T) {
	t.Parallel()
	forBothUsers(t, func(t *testing.T, s *rig.Site) {
		s.Machine.ServeHTTP("127.0.0.1:8080", "from outside")
		lines := "qrouter exec --loopback --localhost 8080 --delay 10ms -- /usr/bin/python3 <<'END'" + loopbackScript + "END\n"
		p := inLab(s, "", lines)
		rig.WantContains(t, p.Succeed(), "from outside")
		if p.Stderr.String() != "" {
			t.Error(p.Stderr.String())
		}
	})
}

func TestTheFixturesOfTheManualWork(t *testing.T) {
	t.Parallel()
	rig.Need(t, "pytest-3")
	rig.Need(t, "go")
	page := readManual(t, "how-to/test-suite.md")
	dir := t.TempDir()
	for name, text := range map[string]string{
		"test_slow.py": manual.CodeBlocks(page, "python")[0], "client_test.go": manual.CodeBlocks(page, "go")[0], "go.mod": "module client\ngo 1.25\n",
	} {
		rig.Must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
	}
	s := rig.NewSite(t, false)
	for command, want := range map[string]string{"qrouter exec --loopback -- pytest-3": "1 passed", "go test -vet=off -exec 'qrouter exec --loopback --'": "PASS"} {
		p := s.Start(fmt.Sprintf("env -C %s no_proxy='*' PATH=%s:$PATH %s", dir, filepath.Dir(rig.Binary), command))
		p.Timeout = 5 * rig.Timeout // Go may have to compile its library
		rig.WantContains(t, p.Succeed(), want)
	}
}
