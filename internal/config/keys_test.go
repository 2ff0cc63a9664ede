package config

import (
	"slices"
	"testing"
)

func TestKnownKeysHasThoseOfEveryKindOfTable(t *testing.T) {
	keys := KnownKeys()
	for _, key := range []string{
		"wan.attach", "wan.peer6", "lan.subnet", "link.count_drops", "link.profile", "link.min_rate", "class.shed_loss", "class.recolour_p",
		"class.reserve", "scheduler.order", "rule.group", "state.interval", "control.token_file", "port_mapping.upnp", "step.at", "host.run", "router.subnet6", "ipv6",
	} {
		if !slices.Contains(keys, key) {
			t.Errorf("%s is missing", key)
		}
	}
	for _, table := range []string{"nat", "lan", "rule", "link.class", "class.ef", "host.name"} {
		if slices.Contains(keys, table) {
			t.Errorf("%s is a table, and no key", table)
		}
	}
}
