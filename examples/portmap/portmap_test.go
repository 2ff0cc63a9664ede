// Package portmap opens a port with goupnp, from behind a lab's NAT.
package portmap

import (
	"fmt"
	"log"
	"os"
	"testing"

	"github.com/huin/goupnp/dcps/internetgateway1"

	"qrouter/lab"
)

const addressVariable = "OWN_ADDRESS"

func TestMain(m *testing.M) {
	own := os.Getenv(addressVariable)
	if own == "" {
		lab.Main(m)
	} else if err := openPort(own); err != nil {
		log.Fatal(err)
	}
}

// openPort knows nothing of the lab. It prints where the port can be reached.
func openPort(own string) error {
	gateways, failures, err := internetgateway1.NewWANIPConnection1Clients()
	if len(gateways) != 1 {
		return fmt.Errorf("found %d gateways: %v, %w", len(gateways), failures, err)
	}
	if description, err := gateways[0].Service.RequestSCPD(); err != nil || description.GetAction("AddPortMapping") == nil {
		return fmt.Errorf("the gateway does not offer it: %w", err)
	}
	if err := gateways[0].AddPortMapping("", 6000, "TCP", 5000, own, true, "example", 600); err != nil {
		return err
	}
	public, err := gateways[0].GetExternalIPAddress()
	fmt.Print(public, ":6000")
	return err
}

func TestAHostOpensItsPort(t *testing.T) {
	l := lab.New(t, "router.home.port_mapping.enabled = true\nhost.alice.behind = 'home'\n[host.friend]")
	alice := l.Host("alice")
	if _, err := alice.Listen("tcp", ":5000"); err != nil {
		t.Fatal(err)
	}
	cmd := alice.Command(os.Args[0])
	cmd.Env = append(os.Environ(), addressVariable+"="+alice.Addr().String())
	public, err := cmd.CombinedOutput()
	if err == nil {
		_, err = l.Host("friend").DialContext(t.Context(), "tcp", string(public))
	}
	if err != nil {
		t.Errorf("%s: %v", public, err)
	}
}
