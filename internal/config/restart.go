package config

import (
	"fmt"
	"reflect"
	"slices"
	"strings"

	"qrouter/router"
)

// restartSettings is the one list of what a running router cannot change, whether by a
// reload, `qrouter set` or a step.
var restartSettings = []struct {
	// keys are dotted keys, or tables with all their keys.
	keys []string
	// what names them in an error.
	what  string
	equal func(a, b *Spec) bool
}{
	{[]string{"nat.enabled"}, "nat.enabled", func(a, b *Spec) bool {
		return a.Router.NAT.Address.IsValid() == b.Router.NAT.Address.IsValid()
	}},
	{[]string{"wan", "lan"}, "[wan] or [[lan]], or to the routes of their namespaces,", func(a, b *Spec) bool {
		sameAddresses := func(a, b router.Side) bool { return a.Address == b.Address && a.Address6 == b.Address6 }
		return a.Attach == b.Attach && reflect.DeepEqual(a.Sides, b.Sides) && slices.EqualFunc(a.Router.Sides, b.Router.Sides, sameAddresses)
	}},
	{[]string{"control", "state"}, "[control] or [state]", func(a, b *Spec) bool {
		return reflect.DeepEqual(a.Control, b.Control) && a.State == b.State
	}},
	{[]string{"history"}, "[history]", func(a, b *Spec) bool { return a.KeepsHistory == b.KeepsHistory }},
	{[]string{"container"}, "[container]", func(a, b *Spec) bool {
		return slices.Equal(a.ContainerGateways, b.ContainerGateways)
	}},
	{[]string{"multicast.enabled"}, "multicast.enabled", func(a, b *Spec) bool {
		return a.wantsMulticast == b.wantsMulticast
	}},
	{[]string{
		"port_mapping.enabled", "port_mapping.lans", "port_mapping.pcp", "port_mapping.upnp",
		"port_mapping.allow_low_ports", "port_mapping.max_host_leases", "port_mapping.max_lifetime",
	}, "[port_mapping]", func(a, b *Spec) bool {
		wanted := b.PortMapping
		wanted.ExternalAddress = a.PortMapping.ExternalAddress // a provider may change it at any time
		return reflect.DeepEqual(a.PortMapping, wanted)
	}},
}

// NeedsRestart returns an error that names the first change which a running router cannot make.
func NeedsRestart(running, wanted *Spec) error {
	for _, setting := range restartSettings {
		if !setting.equal(running, wanted) {
			return fmt.Errorf("a change to %s needs a restart", setting.what)
		}
	}
	return nil
}

func keyNeedsRestart(key string) bool {
	for _, setting := range restartSettings {
		if slices.ContainsFunc(setting.keys, func(name string) bool { return isUnder(key, name) }) {
			return true
		}
	}
	return false
}

func isUnder(key, name string) bool { return key == name || strings.HasPrefix(key, name+".") }
