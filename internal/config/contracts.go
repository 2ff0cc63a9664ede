package config

import (
	"fmt"
	"strings"

	"qrouter/qdisc"
	"qrouter/qdisc/mark"
)

// Contract is the rate that a marker lets through as green, for a class or for one user.
type Contract struct {
	Rate qdisc.Rate // may be mark.Auto
	// Part, unless 0, makes it that fraction of a contract that is mark.Auto.
	Part float64
}

// String returns it as the config has it, or "" for the zero one.
func (c Contract) String() string {
	switch {
	case c == Contract{}:
		return ""
	case c.Part > 0:
		return Percent(c.Part).String()
	case c.Rate == mark.Auto:
		return "auto"
	}
	return c.Rate.String()
}

// contract is a Contract with what the keys that depend on it need.
type contract struct {
	Contract
	// link has the rate by which times become sizes. Those do not follow the traffic.
	link link
	// autoUsers is set if a class's users have mark.Auto unless told otherwise.
	autoUsers bool
}

// readShare reads a contract within c. One that is auto counts as nominal in sizes.
func (c contract) readShare(t *table, key string, nominal qdisc.Rate, autoByDefault bool) contract {
	fixed := func(rate qdisc.Rate) contract {
		rate = max(rate, minRate)
		return contract{Contract: Contract{Rate: rate}, link: c.link.at(rate)}
	}
	auto, usual := fixed(nominal), fixed(nominal)
	auto.Rate = mark.Auto
	if autoByDefault {
		usual = auto
	}
	return get(t, key, func(text string) (contract, error) {
		switch _, unit, isNumber := quantity(text); {
		case strings.EqualFold(text, "auto"):
			return auto, nil
		case !isNumber:
			return usual, fmt.Errorf(`%q is not a contract: write "auto", a rate like "5mbit", or a share like "25%%"`, text)
		case unit != "%":
			rate, err := parseRate(text)
			return fixed(rate), err
		}
		part, err := parseRatio(text)
		share := fixed(qdisc.Rate(part * float64(c.link.rate)))
		if c.Rate == mark.Auto {
			share.Contract = Contract{mark.Auto, part}
		}
		return share, err
	}, usual)
}
