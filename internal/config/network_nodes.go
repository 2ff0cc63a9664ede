package config

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"qrouter/router"
)

// build makes the config of a router, or of a host's link.
func (n *Node) build(nodes []*Node, names names) (err error) {
	if !n.IsRouter && len(n.layers) == 1 && len(n.layers[0].values) == 0 {
		return nil
	}
	side := func(name string, addresses []netip.Prefix) Keys {
		keys := Keys{"tun": name}
		for i, address := range addresses {
			keys["address"+families[i].suffix] = address.String()
		}
		return keys
	}
	r := inputs{names: names, withoutLAN: !n.IsRouter}
	r.layers = append(slices.Clone(n.layers), Values(side("wan", n.Addresses).Under("wan"), Keys{"wan.mtu": strconv.Itoa(n.MTU)}))
	if n.IsRouter {
		var routes []Keys
		for _, child := range nodes {
			if child.Behind == n && child.IsRouter {
				for _, subnet := range child.Reached(nodes) {
					routes = append(routes, Keys{"to": subnet.String(), "via": "lan"})
				}
			}
		}
		r.layers = append(r.layers, Tables("lan", side("lan", n.LAN)), Tables("route", routes...))
	} else {
		r.layers = append(r.layers, Values(Keys{"nat.enabled": "false", "nat.filter_ipv6": "false"}))
	}
	if n.Config, err = r.build(); err != nil {
		return err
	}
	n.Config = n.Config.adjusted(func(c *Spec) {
		c.Router.Punctual = false // that keeps a processor, and the routers of a lab share theirs
		if !n.IsRouter {
			c.Sides = append(c.Sides, Side{Device: Device{Name: "eth0"}})
			c.Router.Sides[0].Kernel = true
			c.Router.Sides = append(c.Router.Sides, router.Side{Kernel: true, MTU: defaultMTU})
			c.Router.Splice = &router.Splice{Forwards4: true, Forwards6: true, Bridged: true}
		}
	})
	return nil
}

// names has the addresses of a lab's nodes.
type names map[string][]netip.Prefix

func namesOf(nodes []*Node) names {
	all := names{}
	for _, n := range nodes {
		all[n.Name] = n.Addresses
	}
	return all
}

// takesNames says which keys may have a node's name for an address, and of which families.
var takesNames = map[string]map[string][]family{
	"rule":    {"lan": {ipv4, ipv6}, "remote": {ipv4, ipv6}},
	"forward": {"to": {ipv4}, "from": {ipv4}},
	"allow":   {"to": {ipv6}, "from": {ipv6}},
	"share":   {"lan": {ipv4, ipv6}},
	"route":   {"via": {ipv4}},
}

// resolve returns the layers with addresses in place of the names.
func (all names) resolve(layers []Layer) []Layer {
	if all == nil {
		return layers
	}
	layers = slices.Clone(layers)
	for i := range layers {
		values := maps.Clone(layers[i].values)
		if auto, ok := values["auto_rate"].(tree); ok && auto["reflectors"] != nil {
			auto = maps.Clone(auto)
			values["auto_rate"], auto["reflectors"] = auto, all.replace(auto["reflectors"], []family{ipv4})
		}
		for array, keys := range takesNames {
			items, ok := asTrees(values[array])
			if !ok {
				continue
			}
			items = slices.Clone(items)
			for j := range items {
				items[j] = maps.Clone(items[j])
				for key, wanted := range keys {
					if items[j][key] != nil {
						items[j][key] = all.replace(items[j][key], wanted)
					}
				}
			}
			values[array] = items
		}
		layers[i].values = values
	}
	return layers
}

// replace returns a value that is no name as it is, for its parser to judge.
func (all names) replace(value any, wanted []family) any {
	text := Keys{}
	flatten(text, "", value)
	words, replaced := strings.Split(text[""], ","), false
	for i, word := range words {
		name, ports, hasPorts := strings.Cut(strings.TrimSpace(word), ":")
		var found []string
		for family, address := range all[name] {
			if slices.Contains(wanted, families[family]) {
				found = append(found, address.Addr().String())
			}
		}
		if len(found) > 0 {
			words[i] = strings.Join(found, ",")
			replaced = true
			if hasPorts {
				words[i] = fmt.Sprint(found[0], ":", ports)
			}
		}
	}
	if !replaced {
		return value
	}
	return strings.Join(words, ",")
}
