package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"qrouter/classify"
)

// MAC is a device's Ethernet address.
type MAC [6]byte

func (m MAC) String() string { return net.HardwareAddr(m[:]).String() }

var errNoMAC = errors.New("no MAC address")

func parseMAC(text string) (MAC, error) {
	mac, _ := net.ParseMAC(text) // nil for anything else
	switch {
	case len(mac) != len(MAC{}):
		return MAC{}, fmt.Errorf(`%q is %w like "02:00:00:00:00:01"`, text, errNoMAC)
	case mac[0]&1 != 0 || MAC(mac) == MAC{}:
		return MAC{}, fmt.Errorf("%q is no device's MAC address: see `ip neighbour`", text)
	}
	return MAC(mac), nil
}

// PinnedDevice is a [[device]]: a name that the owner has pinned to MAC addresses.
type PinnedDevice struct {
	Name string
	MACs []MAC
}

// maxDevices bounds both the pinned names, and the names in use.
const maxDevices = 1024

var (
	// pinnedName leaves out what separates the items of a list, and a port from its host.
	pinnedName = regexp.MustCompile(`^[\pL\pN][\pL\pN\pM _.'’-]*$`)
	// leasedName is what a DHCP client can call itself.
	leasedName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]*$`)
	// mistypedAddress is no name, though it may look like one.
	mistypedAddress = regexp.MustCompile(`^[0-9.\- ]+$|^\d+\.\d+\.|^([0-9A-Fa-f]{2}-){3}`)
)

// maxNameLetters is that of a DNS label. As a repetition in the patterns above, it would cost megabytes.
const maxNameLetters = 63

// IsLeasedName reports whether a name that a device gives itself is plain enough to be taken.
func IsLeasedName(text string) bool {
	return len(text) <= maxNameLetters && leasedName.MatchString(text)
}

// deviceNames has what a key may name instead of a LAN address. All names are in lower case.
type deviceNames struct {
	lab    names
	pinned map[string][]MAC
	// sides has the index of each interface.
	sides map[string]int
	// hasLeases is set if any other name may turn up in the lease file.
	hasLeases bool
	// used has the names, MAC addresses and interfaces that some key gives.
	used map[string]bool
}

// deviceKind is what a key has given in place of an address.
type deviceKind int

const (
	byMAC deviceKind = iota
	byPinnedName
	byInterface
	byLeasedName
)

func (n *deviceNames) kindOf(name string) deviceKind {
	_, err := parseMAC(name)
	switch {
	case err == nil:
		return byMAC
	case n.pinned[name] != nil:
		return byPinnedName
	case n.sides[name] > 0:
		return byInterface
	}
	return byLeasedName
}

// readDevices comes before all keys that may name one.
func (c *Spec) readDevices(root *table, sides []*side) {
	n := &deviceNames{lab: c.inputs.names, pinned: map[string][]MAC{}, sides: map[string]int{}, hasLeases: c.LeaseFile != "", used: map[string]bool{}}
	c.devices = n
	for i, s := range slices.Backward(sides) {
		if name := s.device.Name; !s.Kernel || s.real.Name != "" {
			n.sides[strings.ToLower(cmp.Or(s.real.Name, name))] = i
		}
	}
	tables := root.tables("device")
	if len(tables) > maxDevices {
		root.errorf("device", "there are %d, and at most %d can be", len(tables), maxDevices)
	}
	owners := map[MAC]string{}
	for _, t := range tables {
		name, hasName := required(t, "name", parsePinnedName, "laptop")
		macs := list(t, "mac", parseMAC)
		key := strings.ToLower(name)
		_, isInterface := n.sides[key]
		switch {
		case len(macs) == 0:
			t.errorf("mac", "is missing: add a line such as mac = \"02:00:00:00:00:01\"; `qrouter usage` lists them")
		case !hasName:
			continue
		case n.pinned[key] != nil:
			t.errorf("name", "%q is another device's too: give one [[device]] a list of MAC addresses", name)
		case isInterface || n.lab[key] != nil:
			t.errorf("name", "%q is the name of an interface or of a lab's node: choose another", name)
		}
		for _, mac := range macs {
			if owners[mac] != "" {
				t.errorf("mac", "%v belongs to %q already", mac, owners[mac])
			}
			owners[mac] = name
		}
		n.pinned[key] = macs
		c.Devices = append(c.Devices, PinnedDevice{name, macs})
	}
}

func parsePinnedName(text string) (string, error) {
	if _, err := parseMAC(text); !pinnedName.MatchString(text) || utf8.RuneCountInString(text) > maxNameLetters || mistypedAddress.MatchString(text) || !errors.Is(err, errNoMAC) {
		return "", fmt.Errorf("%q is not a name: use up to 63 letters, digits, spaces and _.'-, begin with a letter or a digit, and do not make it look like an address", text)
	}
	return text, nil
}

// lanHost is a network, or else a device's name, a MAC address or an interface.
type lanHost struct {
	network netip.Prefix
	name    string
}

func (h lanHost) String() string {
	if h.name != "" {
		return h.name
	}
	return h.network.String()
}

func (n *deviceNames) parseHost(text string) (lanHost, error) {
	network, networkErr := n.lab.parseNetwork(text)
	if networkErr == nil {
		return lanHost{network: network}, nil
	}
	name := strings.ToLower(text)
	mac, err := parseMAC(text)
	side, isInterface := n.sides[name]
	switch {
	case err == nil:
		name = mac.String()
	case !errors.Is(err, errNoMAC):
		return lanHost{}, err
	case isInterface && side == 0:
		return lanHost{}, fmt.Errorf("%q is the WAN's interface: name a LAN's", text)
	case isInterface || n.pinned[name] != nil:
	case mistypedAddress.MatchString(text) && !strings.Contains(text, "-"), strings.Contains(text, "/"):
		return lanHost{}, networkErr
	case !IsLeasedName(text) || mistypedAddress.MatchString(text):
		return lanHost{}, fmt.Errorf(`%w, or a MAC address like "02:00:00:00:00:01"`, networkErr)
	case !n.hasLeases:
		return lanHost{}, n.unknownName(text, networkErr)
	}
	n.used[name] = true
	if len(n.used) > maxDevices {
		return lanHost{}, fmt.Errorf("at most %d devices can be named: give networks or interfaces", maxDevices)
	}
	return lanHost{name: name}, nil
}

func (n *deviceNames) unknownName(text string, networkErr error) error {
	if len(n.lab) > 0 { // that error lists the lab's names
		return networkErr
	}
	return fmt.Errorf("%w, nor a known name%s", networkErr, cmp.Or(n.didYouMean(text), ": name a device in a [[device]] table, or set hosts.lease_file"))
}

func (n *deviceNames) didYouMean(text string) string {
	return didYouMean(text, slices.Concat(slices.Sorted(maps.Keys(n.pinned)), slices.Sorted(maps.Keys(n.sides))))
}

// parseRemote takes no name from the lease file, since a server's domain name would pass for one.
func (n *deviceNames) parseRemote(text string) (lanHost, error) {
	if name := strings.ToLower(text); n.kindOf(name) != byLeasedName {
		return n.parseHost(text)
	}
	network, err := n.lab.parseNetwork(text)
	return lanHost{network: network}, err
}

// splitHosts returns the devices with their names alone. See Spec.locate.
func splitHosts(hosts []lanHost) (networks []netip.Prefix, devices []classify.Device) {
	for _, host := range hosts {
		if host.name == "" {
			networks = append(networks, host.network)
		} else {
			devices = append(devices, classify.Device{Name: host.name})
		}
	}
	return networks, devices
}

// warnOfOpenedPort is for a key that opens a port to a name.
func (n *deviceNames) warnOfOpenedPort(t *table, name string) {
	if name != "" && n.kindOf(name) == byLeasedName {
		t.warnf("to", "opens a port to whichever device calls itself %q: pin the name to a MAC address in a [[device]] table", name)
	}
}

// LeasedNames returns the names in use, in lower case, that only the lease file can explain.
func (c *Spec) LeasedNames() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(c.devices.used)), func(name string) bool { return c.devices.kindOf(name) != byLeasedName })
}
