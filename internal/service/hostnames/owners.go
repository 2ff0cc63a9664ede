package hostnames

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"qrouter/internal/config"
	"qrouter/internal/service"
)

// A device chooses the name in its lease, and dnsmasq gives a name to whoever has asked for it last. So a name that
// the config pins belongs to its MAC addresses alone. One that the config only uses stays with the first device
// that had it, for as long as that has a lease or nobody else asks.

// owners has the device of each name that the config uses without pinning it, in lower case.
type owners map[string]config.MAC

func (o owners) updated(used []string, leases []lease) owners {
	next := owners{}
	for _, name := range used {
		owner, hasOwner := o[name]
		isPresent := hasOwner && slices.ContainsFunc(leases, func(l lease) bool { return l.mac == owner })
		for _, l := range leases { // dnsmasq lists the oldest last
			if !isPresent && l.mac != (config.MAC{}) && strings.EqualFold(l.name, name) {
				owner = l.mac
				hasOwner = true
			}
		}
		if hasOwner {
			next[name] = owner
		}
	}
	return next
}

// maxFindings bounds those about devices that have taken another's name.
const maxFindings = 4

// names returns what each host is shown as. A device gets no name that is another's.
func (o owners) names(pinned []config.PinnedDevice, leases []lease) (names service.Names, deviceNames map[[6]byte]string, findings []service.Finding) {
	names = service.Names{}
	deviceNames = map[[6]byte]string{}
	rightful := map[string][]config.MAC{}
	for _, name := range slices.Sorted(maps.Keys(o)) {
		rightful[name] = []config.MAC{o[name]}
		deviceNames[o[name]] = name
	}
	isPinned := map[config.MAC]bool{}
	for _, device := range pinned {
		rightful[strings.ToLower(device.Name)] = device.MACs
		for _, mac := range device.MACs {
			deviceNames[mac] = device.Name
			isPinned[mac] = true
		}
	}
	for _, l := range leases {
		macs, isTaken := rightful[strings.ToLower(l.name)]
		hasMAC := l.mac != config.MAC{}
		isAnothers := isTaken && !slices.Contains(macs, l.mac)
		if isAnothers && hasMAC && !isPinned[l.mac] && len(findings) < maxFindings {
			findings = append(findings, service.Finding{
				Topic: "names",
				Text:  fmt.Sprintf("%v calls itself %q, which is the name of %v, so what the config says of that name does not apply to it", l.mac, l.name, macs[0]),
				Fix:   "if it is the same device, list both MAC addresses in a [[device]] table",
			})
		}
		name := l.name
		if isPinned[l.mac] || isAnothers || name == "" {
			name = deviceNames[l.mac]
		}
		if name != "" {
			names[l.addr] = name
		}
		if name != "" && hasMAC {
			deviceNames[l.mac] = name
		}
	}
	return names, deviceNames, findings
}
