package control

import (
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"qrouter/internal/config"
	"qrouter/nat"
	"qrouter/packet"
)

var states = []nat.State{nat.Open, nat.Opening, nat.Established, nat.LANClosed, nat.RemoteClosed, nat.Closed}

func classNames() (names []string) {
	for class := range packet.NumClasses {
		names = append(names, class.String())
	}
	return names
}

func either[T ~string](choices []T) (text string) {
	for _, choice := range choices[:len(choices)-1] {
		text += string(choice) + ", "
	}
	return strings.TrimSuffix(text, ", ") + " or " + string(choices[len(choices)-1])
}

func checkChoice[T ~string](text string, choices []T) error {
	if !slices.Contains(choices, T(text)) {
		return fmt.Errorf("%q is none of %s", text, either(choices))
	}
	return nil
}

// FlowFilters describes the conditions that a listing takes, by name.
var FlowFilters = map[string]string{
	"proto": "only this `PROTOCOL`",
	"host":  "only flows with an end in this `ADDRESS` or network",
	"port":  "only flows with this `PORT` at either end or on the WAN",
	"class": "only this `CLASS`: " + either(classNames()),
	"state": "only this `STATE`: " + either(states),
}

type condition func(*nat.Record) bool

func parsePort(text string) (uint16, error) {
	port, err := strconv.ParseUint(text, 10, 16)
	if err != nil || port == 0 {
		return 0, fmt.Errorf("%q is not a port", text)
	}
	return uint16(port), nil
}

// parseHosts returns a test for an address, a network or the name of a lab's node.
func parseHosts(text string, spec *config.Spec) (func(netip.Addr) bool, error) {
	networks, err := spec.ParseHosts(text)
	return func(addr netip.Addr) bool {
		return slices.ContainsFunc(networks, func(network netip.Prefix) bool { return network.Contains(addr) })
	}, err
}

func parseCondition(name, text string, spec *config.Spec) (condition, error) {
	text = strings.ToLower(text)
	switch name {
	case "proto":
		proto, err := config.ParseProto(text)
		return func(r *nat.Record) bool { return r.Proto == proto }, err
	case "host":
		isChosen, err := parseHosts(text, spec)
		return func(r *nat.Record) bool { return isChosen(r.Inside().Addr()) || isChosen(r.Remote.Addr()) }, err
	case "port":
		port, err := parsePort(text)
		return func(r *nat.Record) bool {
			return slices.Contains([]uint16{r.Inside().Port(), r.LAN.Port(), r.Remote.Port(), r.WANPort}, port)
		}, err
	case "class":
		return func(r *nat.Record) bool { return r.Class.String() == text }, checkChoice(text, classNames())
	}
	return func(r *nat.Record) bool { return string(r.State) == text }, checkChoice(text, states)
}

func parseConditions(query url.Values, spec *config.Spec) (conditions []condition, err error) {
	for name := range FlowFilters {
		if query.Has(name) {
			c, err := parseCondition(name, query.Get(name), spec)
			if err != nil {
				return nil, fmt.Errorf("--%s: %w", name, err)
			}
			conditions = append(conditions, c)
		}
	}
	return conditions, nil
}
