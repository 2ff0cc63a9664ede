package machine

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"qrouter/router"
)

const (
	allForwarding  = "ipv4/ip_forward"
	allForwarding6 = "ipv6/conf/all/forwarding"
)

func forwardingOf(name string) string { return "ipv4/conf/" + name + "/forwarding" }

// Forwarding reports whether an interface forwards IPv4, and whether the host forwards IPv6.
func Forwarding(name string) (ipv4, ipv6 bool) {
	value, _ := ReadSysctl(forwardingOf(name)) // "" if there is none
	value6, _ := ReadSysctl(allForwarding6)
	return value == "1", value6 == "1"
}

// NeedsIPv6 reports whether a config from Sides.Describe has a LAN with IPv6.
func NeedsIPv6(cfg router.Config) bool { return lanAddress6(cfg).IsValid() }

// IPv6Advice is for a host on which IPv6 forwarding cannot be turned on.
const IPv6Advice = "start the container with --sysctl net.ipv6.conf.all.forwarding=1"

// Forward turns forwarding on. In IPv4 it does so only for the named interfaces, of which the first
// is the WAN. uplinks are the host's other interfaces to the internet.
func (j *Journal) Forward(s *Snapshot, names, uplinks []string, cfg router.Config, warn func(string)) error {
	for _, name := range names {
		link := s.Link(name)
		if link == nil { // another Sync follows when it appears
			continue
		}
		if on, _ := Forwarding(name); !on {
			j.record(allForwarding)
			if j.forwarding[name] == link.Index {
				warn(fmt.Sprintf("something has turned forwarding off for %s, and it is on again: stop the router to keep it off",
					name))
			}
		}
		j.forwarding[name] = link.Index
		if err := j.Set(forwardingOf(name), "1"); err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("turn on forwarding for %s: %w; set the sysctl net.ipv4.ip_forward to 1", name, err)
		}
	}
	if !NeedsIPv6(cfg) {
		return nil
	}
	// With forwarding on, the kernel ignores router advertisements and drops the routes learnt from
	// them, unless accept_ra is 2.
	keepAdvertisements := []string{names[0]}
	if _, hostForwards := j.HostForwards(names[0]); !hostForwards {
		keepAdvertisements = append(keepAdvertisements, uplinks...)
	}
	for _, device := range keepAdvertisements {
		name := "ipv6/conf/" + device + "/accept_ra"
		if device != "" && j.Original(name) == "1" {
			_ = j.Set(name, "2") // if this fails, so does the next Set, which warns
		}
	}
	if err := j.Set(allForwarding6, "1"); err != nil {
		warn(fmt.Sprintf("IPv6 is not forwarded (%v): %s", err, IPv6Advice))
	}
	return nil
}

// HostForwards reports whether the host would forward packets from the WAN without qrouter.
func (j *Journal) HostForwards(wan string) (ipv4, ipv6 bool) {
	return j.Original(forwardingOf(wan)) == "1" || j.hostEnabledForwarding(), j.Original(allForwarding6) == "1"
}

// hostEnabledForwarding reports whether another program, such as Docker, has set ip_forward since
// it was recorded. qrouter never sets that sysctl itself.
func (j *Journal) hostEnabledForwarding() bool {
	now, _ := ReadSysctl(allForwarding)
	return now == "1" && j.Original(allForwarding) == "0"
}

// keptByHost reports whether a sysctl must not be restored, because the host now wants forwarding
// too.
func (j *Journal) keptByHost(name string) bool {
	return name == allForwarding ||
		strings.HasPrefix(name, "ipv4/conf/") && strings.HasSuffix(name, "/forwarding") && j.hostEnabledForwarding()
}
