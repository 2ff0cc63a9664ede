package config

import (
	"fmt"
	"math"
	"net/netip"
	"slices"

	"qrouter/classify"
	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/qdisc/queue"
	"qrouter/router"
)

func readRule(t *table, sessions map[string]uint16, devices *deviceNames) (classify.Rule, schedule) {
	r := classify.Rule{Name: t.sources[0].layer.item, Protos: condition(t, "proto", ParseProto)}
	r.LAN, r.LANDevices = splitHosts(condition(t, "lan", devices.parseHost))
	r.Remote, r.RemoteDevices = splitHosts(condition(t, "remote", devices.parseRemote))
	r.Groups = condition(t, "group", parseGroups)
	r.Ports = condition(t, "port", parseRange)
	r.LANPorts = condition(t, "lan_port", parseRange)
	r.RemotePorts = condition(t, "remote_port", parseRange)
	r.DSCPs = condition(t, "match_dscp", ParseDSCP)
	r.Lengths = condition(t, "length", parseRange)
	r.Directions = condition(t, "direction", oneOf(packet.Upload, packet.Download))
	schedule := readSchedule(t)
	readRuleSettings(t, sessions, &r)

	wantsPorts := len(r.Ports)+len(r.LANPorts)+len(r.RemotePorts) > 0
	if wantsPorts && len(r.Protos) > 0 && !slices.Contains(r.Protos, packet.TCP) && !slices.Contains(r.Protos, packet.UDP) {
		t.errorf("proto", "only tcp and udp have ports, so this rule would never match: remove the ports")
	}
	return r, schedule
}

// checkRuleQueues finds the keys of rules that are meant for a queue which their packets never meet.
func checkRuleQueues(tables []*table, cfg *router.Config) {
	hasClasses := !cfg.Pipelines[packet.Upload].OneClass || !cfg.Pipelines[packet.Download].OneClass
	for i, t := range tables {
		t.warnUnless(hasClasses, "class", "in the single FIFO of a buffer or a netem line")
		if t.has("reorder_early") && cfg.Rules[i].Line.Early > 0 && !slices.ContainsFunc(cfg.Rules, delays) {
			t.warnUnless(false, "reorder_early", "without a rule's delay to skip: it does not skip the link's")
		}
		if t.has("session") && !meetsQueue[queue.Layered](&cfg.Rules[i], cfg) {
			t.warnUnless(false, "session", `without queue = "layered" in the class of the rule's packets`)
		}
		if t.has("target_loss") && !meetsQueue[queue.FQA](&cfg.Rules[i], cfg) {
			t.warnUnless(false, "target_loss", `without queue = "fqa" in the class of the rule's packets`)
		}
	}
}

func delays(r classify.Rule) bool { return r.Treatment.ExtraDelay+r.Line.Jitter > 0 }

// meetsQueue reports whether any packet that matches a rule gets into a queue of type Q.
func meetsQueue[Q qdisc.QueueConfig](r *classify.Rule, cfg *router.Config) bool {
	const numDSCPs = 64
	for dscp := range packet.DSCP(numDSCPs) {
		if len(r.DSCPs) > 0 && !slices.Contains(r.DSCPs, dscp) {
			continue
		}
		treatment, _ := r.Apply(dscp)
		for d := range cfg.Pipelines {
			_, isQ := cfg.Pipelines[d].Classes[treatment.Class].Queue.(Q)
			if isQ && !cfg.Pipelines[d].OneClass {
				return true
			}
		}
	}
	return false
}

func parseGroups(text string) (netip.Prefix, error) {
	groups, err := ParseNetwork(text)
	if err == nil && (!groups.Addr().IsMulticast() || groups.Bits() < 8 && groups.Addr().Is6() || groups.Bits() < 4) {
		err = fmt.Errorf(`%q is not a multicast group or a range of them, like "239.1.1.1" or "ff3e::/16"`, text)
	}
	return groups, err
}

func readLayer(t *table, sessions map[string]uint16) packet.Layer {
	name, hasSession := optional(t, "session", parseText)
	number, hasLayer := optional(t, "layer", intIn(1, packet.MaxLayers))
	loss, _ := optional(t, "reported_loss", parsePercent)
	if t.has("session") != t.has("layer") || t.has("reported_loss") && !t.has("layer") {
		t.errorfAny([]string{"session", "layer", "reported_loss"}, `a video's rule needs both keys, such as session = "lecture" and layer = 1 for the base`)
	}
	if !hasSession || !hasLayer {
		return packet.Layer{}
	}
	if sessions[name] == 0 {
		sessions[name] = uint16(min(len(sessions)+1, math.MaxUint16))
	}
	return packet.Layer{Session: sessions[name], Index: uint8(number - 1), Loss: float32(loss)}
}

func condition[T any](t *table, key string, parse parser[T]) []T {
	values := list(t, key, parse)
	if t.has(key) && len(values) == 0 {
		t.errorf(key, "is empty: leave the key out to match anything")
	}
	return values
}
