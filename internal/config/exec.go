package config

// ExecOptions are what `qrouter exec` is told.
type ExecOptions struct {
	// Path names a config file, or is empty.
	Path string
	// Flags are link settings by key, for both directions.
	Flags Keys
	IPv6  bool
}

// LoadExec builds a router with one LAN for a command, from what is Portable of the file.
func LoadExec(o ExecOptions) (*Config, error) {
	file, err := File(o.Path)
	if err != nil {
		return nil, err
	}
	// The networks are small and out of the way, since a command cannot reach their
	// namesakes outside. The dialer decides on link-local addresses.
	lan := Keys{"tun": "qrouter0", "netns": "its own", "address": "10.113.0.1/30"}
	wan := Keys{"tun": "sockets", "address": "10.113.0.9/29"}
	if o.IPv6 {
		lan["address6"], wan["address6"] = "fd71:7274:0:1::1/64", "fd71:7274:0:2::1/64"
	}
	cfg, err := Build(file.Portable(), LinkFlags(o.Flags),
		Tables("lan", lan), Values(wan.Under("wan")), Tables("route", Keys{"to": "169.254.0.0/16", "via": "sockets"}))
	if err == nil {
		cfg.Sides[0].Way = Netstack
		cfg.Sides[1].Device.Namespace = "" // the process that creates the device is in it already
	}
	return cfg, err
}
