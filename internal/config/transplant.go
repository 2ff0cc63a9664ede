package config

import (
	"fmt"

	"github.com/BurntSushi/toml"
)

// ParseOn is Parse for a file that is to run on another network than its own.
// The file's sides, but for the WAN's MTU, its routes, forwards, pinholes, control
// and state give way to those of the setting, a config of ours. The setting's rules come
// before the file's, and its other keys apply where the file has none.
func ParseOn(setting, name string, raw []byte) (*Config, error) {
	root, err := transplant(name, raw, setting)
	if err != nil {
		return nil, err
	}
	return read(root, nil)
}

func transplant(name string, raw []byte, setting string) (*table, error) {
	root, err := newDocument(name, decodeText(raw))
	if err != nil {
		return nil, err
	}
	var ours tree
	if _, err := toml.Decode(setting, &ours); err != nil {
		return nil, fmt.Errorf("built-in config: %w", err)
	}
	theirs := root.sources[0].values
	wan, _ := theirs["wan"].(tree)
	for _, key := range []string{"lan", "wan", "route", "forward", "allow", "control", "state"} {
		delete(theirs, key)
	}
	if wan["mtu"] != nil && ours["wan"].(tree)["mtu"] == nil {
		theirs["wan"] = tree{"mtu": wan["mtu"]}
	}
	if rules, ok := ours["rule"]; ok { // under a key of their own, so that the file's keep their numbers
		ours[settingRulesKey] = rules
		delete(ours, "rule")
	}
	fillIn(theirs, ours)
	return root, nil
}

const settingRulesKey = "built-in rule"

func fillIn(values, defaults tree) {
	for key, fallback := range defaults {
		given, isTable := values[key].(tree)
		if more, ok := fallback.(tree); ok && isTable {
			fillIn(given, more)
		} else if values[key] == nil {
			values[key] = fallback
		}
	}
}
