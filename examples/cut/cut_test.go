package cut

import (
	"net/http"
	"testing"
	"time"

	"qrouter/lab"
)

func TestMain(m *testing.M) { lab.Main(m) }

func TestARequestFailsOnceTheLinkIsCut(t *testing.T) {
	l := lab.New(t, "router.home.link.delay = '50ms'\nhost.alice.behind = 'home'\n[host.server]")
	listener, err := l.Host("server").Listen("tcp", ":80")
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = http.Serve(listener, http.NotFoundHandler()) }()
	client := http.Client{Timeout: 3 * time.Second, Transport: &http.Transport{DialContext: l.Host("alice").DialContext}}
	if _, err := client.Head("http://server/"); err != nil {
		t.Fatal(err)
	}
	if err := l.Router("home").Set("link.down=true"); err != nil {
		t.Fatal(err)
	}
	if _, err := client.Head("http://server/"); err == nil {
		t.Fatal("the link is down, and the request went through")
	}
}
