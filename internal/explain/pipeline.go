package explain

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"qrouter/classify"
	"qrouter/internal/config"
	"qrouter/packet"
	"qrouter/qdisc"
)

// classify follows a packet that crosses the link, in the order of the router's stages.
func (e *explanation) classify(d packet.Direction, flow packet.Flow) {
	dscp := e.dscp
	if d == packet.Download && !e.net.TrustDownloadDSCP {
		dscp = 0
	}
	var verdict classify.Verdict
	classify.New(e.net.Rules).Evaluate(&verdict, &flow, d, dscp, e.length)
	rule := verdict.Rule
	if len(verdict.Matched) == 0 {
		e.say("rule", "none matches")
	}
	e.listRules(&verdict)
	e.listPossibleRules(&verdict, &flow, d, dscp)
	switch {
	case rule.Action != classify.Pass:
		e.say("dropped", "rule_%v", rule.Action)
		return
	case e.net.Down[d] && !rule.Treatment.Bypass:
		e.say("dropped", "link_down")
		return
	}
	e.ruleEffects(rule)
	e.shareLimit(d, flow.LAN.Addr())
	treatment, dscp := rule.Apply(dscp)
	switch {
	case treatment.Bypass:
		e.say("link", "bypassed")
	case e.net.Pipelines[d].OneClass:
		e.say("queue", "one fifo for all classes: buffer = %s", e.Directions[d].Buffer)
		e.link(d)
	default:
		e.class(d, treatment, dscp, flow.LAN.Addr())
		e.link(d)
	}
	e.ruleDelay(rule)
}

func (e *explanation) listRules(verdict *classify.Verdict) {
	for _, i := range verdict.Matched {
		e.say("rule", "%d: %s", i+1, e.RuleSettings[i])
	}
}

func (e *explanation) ruleDelay(rule *classify.Rule) {
	if rule.Treatment.ExtraDelay > 0 {
		e.say("delay", "the rule adds %v", rule.Treatment.ExtraDelay)
	}
}

func (e *explanation) ruleEffects(rule *classify.Rule) {
	if rule.Loss > 0 {
		e.say("loss", "the rule loses %v", config.Percent(rule.Loss))
	}
	if others := config.DescribeLine(&rule.Line); len(others) > 0 {
		e.say("faults", "%s", strings.Join(others, ", "))
	}
	if rule.Rate > 0 {
		e.say("limit", "%v, for all of the rule's flows together", rule.Rate)
	}
}

// listPossibleRules shows those that would come first for a certain device, or at another time.
func (e *explanation) listPossibleRules(verdict *classify.Verdict, flow *packet.Flow, d packet.Direction, dscp packet.DSCP) {
	for i, rule := range e.net.Rules {
		if slices.Contains(verdict.Matched, i) && !rule.Continue {
			return
		}
		var conditions []string
		if rule.Inactive {
			rule.Inactive = false
			conditions = append(conditions, "at another time")
		}
		for _, device := range rule.LANDevices {
			if len(device.Networks) == 0 {
				rule.LAN = append(slices.Clone(rule.LAN), netip.PrefixFrom(flow.LAN.Addr(), flow.LAN.Addr().BitLen()))
				conditions = append(conditions, fmt.Sprintf("if %v is %s", flow.LAN.Addr(), device.Name))
			}
		}
		if len(conditions) == 0 || slices.Contains(verdict.Matched, i) {
			continue
		}
		var possible classify.Verdict
		classify.New([]classify.Rule{rule}).Evaluate(&possible, flow, d, dscp, e.length)
		if len(possible.Matched) > 0 {
			e.say("rule", "%d would apply %s: %v", i+1, strings.Join(conditions, ", "), e.RuleSettings[i])
		}
	}
}

func (e *explanation) shareLimit(d packet.Direction, host netip.Addr) {
	for _, limit := range e.net.Ceilings {
		if limit.Direction == d && e.share("limit", limit.Rate.String(), limit.Networks, limit.MACs, host) {
			return
		}
	}
}

func (e *explanation) shareWeight(d packet.Direction, host netip.Addr) {
	for _, share := range e.net.Pipelines[d].Shares {
		if e.share("share", fmt.Sprint("weight ", share.Weight), share.Networks, share.MACs, host) {
			return
		}
	}
}

// share shows a share that has the host, or may have it by a MAC address. It reports whether it is sure to.
func (e *explanation) share(topic, what string, networks []netip.Prefix, macs []net.HardwareAddr, host netip.Addr) bool {
	var members []string
	if len(networks)+len(macs) == 0 {
		e.say(topic, "only if %v is a device that a share names: %s", host, what)
	}
	for _, network := range networks {
		members = append(members, network.String())
	}
	for _, mac := range macs {
		members = append(members, mac.String())
	}
	text := fmt.Sprintf("%s, for the share of %s together", what, strings.Join(members, ", "))
	if slices.ContainsFunc(networks, func(network netip.Prefix) bool { return network.Contains(host) }) {
		e.say(topic, "%s", text)
		return true
	}
	if len(macs) > 0 && !host.IsMulticast() {
		e.say(topic, "only if %v has such a MAC address: %s", host, text)
	}
	return false
}

func (e *explanation) class(d packet.Direction, treatment packet.Treatment, dscp packet.DSCP, host netip.Addr) {
	pipeline := &e.net.Pipelines[d]
	isShaped := pipeline.Shaper.Shaped()
	class := &e.Directions[d].Classes[treatment.Class]
	e.say("class", "%v, with DSCP %v and weight %d", treatment.Class, dscp, class.Weight)
	if treatment.Background && pipeline.Background && isShaped {
		e.say("limit", "background: it gets 5%% of the link, and whatever all other traffic leaves")
	}
	if pipeline.HostShare > 0 && isShaped && treatment.Claimed() {
		e.say("limit", "no rule gave this class, so the host gets at most %v of the link while another waits", config.Percent(pipeline.HostShare))
	}
	if len(class.Markers) == 0 {
		e.say("markers", "none")
	} else {
		e.say("markers", "%s: %v", strings.Join(class.Markers, ", "), class.MarkerSettings)
	}
	if pipeline.AckFilter && isShaped && e.proto == packet.TCP && (class.Isolate == qdisc.ByHosts || class.Isolate == qdisc.ByFlows) {
		e.say("filter", "a plain ACK replaces an earlier one of its flow in the queue")
	}
	e.say("queue", "%s: %v", class.Queue, class.QueueSettings)
	if isShaped && class.Isolate == qdisc.ByHosts {
		e.shareWeight(d, host)
	}
}

func (e *explanation) link(d packet.Direction) {
	parts := append([]string{e.rate(d), e.Directions[d].Scheduler + " scheduler"}, e.DescribeLink(d)...)
	e.say("link", "%s", strings.Join(parts, ", "))
}

func (e *explanation) rate(d packet.Direction) string {
	shaper := &e.net.Pipelines[d].Shaper
	if !shaper.Shaped() {
		return "unshaped"
	}
	rate := shaper.MeanRate().String()
	if e.AutoRate.MinRates[d] != 0 {
		rate = fmt.Sprintf("%v to %s by auto rate", e.AutoRate.MinRates[d], rate)
	}
	if shaper.CountDrops {
		rate += " with drops counted"
	}
	return rate
}
