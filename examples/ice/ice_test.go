// Package ice connects two peers with pion/ice and coturn, over all pairs of the four classic kinds of NAT.
package ice

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"qrouter/lab"
)

const roleVariable = "ICE_ROLE"

func TestMain(m *testing.M) {
	role := os.Getenv(roleVariable)
	if role == "" {
		lab.Main(m)
	} else if err := runPeer(role == "left"); err != nil {
		log.Fatal(err)
	}
}

var kinds = map[string]map[string]string{
	"full-cone":       {"nat.filtering": "endpoint-independent"},
	"restricted":      {"nat.filtering": "address-dependent"},
	"port-restricted": {"nat.filtering": "address-and-port-dependent"},
	"symmetric":       {"nat.mapping": "address-and-port-dependent"},
}

// needsRelay is the expected result. A symmetric NAT's next port cannot be predicted, so a direct
// path needs a peer whose NAT accepts any port.
func needsRelay(a, b string) bool {
	wantsPort := func(kind string) bool { return kind == "symmetric" || kind == "port-restricted" }
	return a == "symmetric" && wantsPort(b) || b == "symmetric" && wantsPort(a)
}

func TestPeersConnectDirectlyWhereTheoryAllows(t *testing.T) {
	turn := "turnserver -n --no-cli --no-tls --no-dtls --no-tcp --lt-cred-mech --user user:secret --realm lab " +
		"--listening-ip 203.0.113.1 --db :memory: --pidfile '' --log-file stdout >/dev/null"
	network := lab.Network{
		Routers: map[string]lab.Node{},
		Hosts:   map[string]lab.Node{"turn": {Keys: map[string]string{"address": "203.0.113.1", "run": turn}}},
	}
	for kind, keys := range kinds {
		for _, side := range []string{"left-", "right-"} {
			network.Routers[side+kind+"-nat"] = lab.Node{Delay: 5 * time.Millisecond, Keys: keys}
			network.Hosts[side+kind] = lab.Node{Behind: side + kind + "-nat"}
		}
	}
	l := lab.Build(t, network)
	awaitTURN(t, l.Host("turn"))
	var pairs sync.WaitGroup
	for a := range kinds {
		for b := range kinds {
			left := startPeer(t, l, "left", a)
			right := startPeer(t, l, "right", b)
			pairs.Go(func() {
				path, err := exchangeOffers(left, right)
				t.Logf("%s and %s: %s", a, b, path)
				if err != nil || strings.Contains(path, "relay") != needsRelay(a, b) {
					t.Errorf("%s and %s: want a relay: %v; %v", a, b, needsRelay(a, b), err)
				}
			})
		}
	}
	pairs.Wait()
}

// awaitTURN is needed because coturn sleeps while it starts, so the lab takes it for ready too
// early.
func awaitTURN(t *testing.T, host *lab.Host) {
	for began := time.Now(); host.Command("timeout", "1", "turnutils_stunclient", "turn").Run() != nil; {
		if time.Since(began) > time.Minute {
			t.Fatal("coturn does not answer: is it installed?")
		}
	}
}

type peer struct {
	io.Writer
	*bufio.Reader
}

func startPeer(t *testing.T, l *lab.Lab, side, kind string) peer {
	cmd := l.Host(side + "-" + kind).Command(os.Args[0])
	cmd.Env = append(os.Environ(), roleVariable+"="+side)
	cmd.Stderr = os.Stderr
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr, cmd.Start()); err != nil {
		t.Fatal(err)
	}
	time.AfterFunc(time.Minute, func() { _ = cmd.Process.Kill() })
	return peer{in, bufio.NewReader(out)}
}

// exchangeOffers is the signalling server.
func exchangeOffers(left, right peer) (path string, err error) {
	line := func(p peer) string {
		text, readErr := p.ReadString('\n')
		err = errors.Join(err, readErr)
		return strings.TrimSpace(text)
	}
	leftOffer := line(left)
	rightOffer := line(right)
	_, leftErr := fmt.Fprintln(left, rightOffer)
	_, rightErr := fmt.Fprintln(right, leftOffer)
	path = line(left) + ", " + line(right)
	return path, errors.Join(err, leftErr, rightErr)
}
