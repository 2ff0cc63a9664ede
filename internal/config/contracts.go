package config

import (
	"fmt"
	"strings"

	"qrouter/qdisc"
	"qrouter/qdisc/mark"
)

// contract is a class's or a user's.
type contract struct {
	rate qdisc.Rate // may be mark.Auto
	// part, unless 0, makes it that fraction of a contract that is mark.Auto.
	part float64
	// link has the rate by which times become sizes. Those do not follow the traffic.
	link link
	// autoUsers is set if a class's users have mark.Auto unless told otherwise.
	autoUsers bool
}

func (c contract) String() string {
	switch {
	case c.part > 0:
		return percent(c.part).String()
	case c.rate == mark.Auto:
		return "auto"
	}
	return c.rate.String()
}

// readShare reads a contract within c. One that is auto counts as nominal in sizes.
func (c contract) readShare(t *table, key string, nominal qdisc.Rate, autoByDefault bool) contract {
	fixed := func(rate qdisc.Rate) contract {
		rate = max(rate, minRate)
		return contract{rate: rate, link: c.link.at(rate)}
	}
	auto, usual := fixed(nominal), fixed(nominal)
	if auto.rate = mark.Auto; autoByDefault {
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
		if c.rate == mark.Auto {
			share.rate, share.part = mark.Auto, part
		}
		return share, err
	}, usual)
}
