package config

// LoadShape builds the tc/eBPF attachment on an interface, with no NAT and no LAN, from what is Portable of the file.
func LoadShape(name, path string, flags Keys) (*Spec, error) {
	if _, err := parseDeviceName(name); err != nil {
		return nil, err
	}
	file, err := File(path)
	if err != nil {
		return nil, err
	}
	portable := file.Portable("control")
	delete(portable.values, "wan") // the interface has its own MTU
	usual := Keys{"download.trust_dscp": "true"}
	own := Keys{"wan.interface": name, "wan.attach": "wire", "nat.enabled": "false", "nat.filter_ipv6": "false"}
	cfg, err := inputs{layers: []Layer{Values(usual), portable, shapeFlags(flags), Values(own)}, withoutLAN: true}.build()
	if err != nil {
		return nil, err
	}
	return cfg.withWarnings(file.leftOut(portable)).adjusted((*Spec).keepDSCP).AttachedBy(Wire), nil
}

// shapeFlags is LinkFlags, but netem applies only to what leaves, as it does with tc.
func shapeFlags(flags Keys) Layer {
	layer := LinkFlags(flags)
	if line, isGiven := flags["netem"]; isGiven {
		delete(layer.values["link"].(tree), "netem")
		put(layer.values, []string{"upload", "netem"}, line)
	}
	return layer
}
