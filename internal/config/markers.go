package config

import (
	"slices"
	"time"

	"qrouter/packet"
	"qrouter/qdisc"
	"qrouter/qdisc/mark"
)

var markers = map[string]func(*table, contract) qdisc.MarkerConfig{
	"uftcm": readUFTCM,
	"afm":   readAFM,
	"tb":    readTokenBucket,
	"redp":  readREDP,
}

// readMarkers reads a class's markers. share is what its weight gives it of a busy link.
func readMarkers(t *table, class packet.Class, l link, share qdisc.Rate, auto, byDefault bool, described *Class) (configs []qdisc.MarkerConfig) {
	readContract := func(t *table) contract {
		whole := contract{Contract: Contract{Rate: l.rate}, link: l}
		c := whole.readShare(t, "contract", share, auto)
		c.autoUsers = auto || c.Rate == mark.Auto
		return c
	}
	for _, read := range markers {
		t.collectKeys(func(t *table) { read(t, readContract(t)) })
	}

	var fallback []string
	if class.IsAF() && (byDefault || t.has("contract") || t.has("user_contract")) {
		fallback = []string{"uftcm", "afm"}
	}
	names := list(t, "markers", keyOf(markers), fallback...)
	if len(names) == 0 {
		return nil
	}
	if !class.IsAF() {
		t.errorf("markers", "only the AF classes have colours: remove the markers, or move the traffic to af1 to af4")
	}
	described.Markers = names
	described.NamesMarkers = t.has("markers") || t.has("contract") || t.has("user_contract")
	described.MarkerSettings = t.settingsOf(func() {
		contract := readContract(t)
		described.Contract = contract.Contract
		for _, name := range names {
			configs = append(configs, markers[name](t, contract))
		}
		if slices.Contains(names, "uftcm") || slices.Contains(names, "tb") {
			described.UserContract = readUserContract(t, contract).Contract
		}
	})
	return configs
}

func readTokenBucket(t *table, class contract) qdisc.MarkerConfig {
	b, _ := readUserBucket(t, class)
	return b
}

func readUserContract(t *table, class contract) contract {
	// With half, one greedy host leaves the others their green.
	return class.readShare(t, "user_contract", class.link.rate/2, class.autoUsers)
}

func readUserBucket(t *table, class contract) (mark.TokenBucket, link) {
	user := readUserContract(t, class)
	b := mark.TokenBucket{
		Contract: user.Rate,
		PerFlow:  get(t, "user", oneOf("host", "flow"), "host") == "flow",
		Depth:    readDepth(t, "user_depth", user.link, float64(user.link.mtu)),
		MaxUsers: maxTracked,
	}
	if user.Rate == mark.Auto {
		b.Auto = mark.AutoShare{Of: class.Rate, Part: user.Part}
	}
	return b, user.link
}

func readUFTCM(t *table, class contract) qdisc.MarkerConfig {
	b, user := readUserBucket(t, class)
	lost := readTokens(t, "lost_tokens", user, user.atLeast(60, 100*time.Millisecond))
	return mark.UFTCM{Contract: b.Contract, Auto: b.Auto, Depth: b.Depth, PerFlow: b.PerFlow, MaxUsers: b.MaxUsers, MaxLost: lost}
}

func readClassDepth(t *table, class link) int {
	return readDepth(t, "depth", class, class.atLeast(60, 25*time.Millisecond))
}

func readREDP(t *table, class contract) qdisc.MarkerConfig {
	m := mark.REDP{Contract: class.Rate, Depth: readClassDepth(t, class.link)}
	m.Low = readTokens(t, "demote_below", class.link, float64(m.Depth)/4)
	m.High = readTokens(t, "promote_above", class.link, float64(m.Depth)*3/4)
	m.MaxP = get(t, "recolour_p", parseRatio, 0.5)
	if m.Low == 0 || m.Low > m.High || m.High >= m.Depth {
		t.errorfAny([]string{"demote_below", "promote_above", "depth"},
			"thresholds are out of order: they must rise from 0 to demote_below (%db), promote_above (%db) and depth (%db)", m.Low, m.High, m.Depth)
	}
	return m
}

func readAFM(t *table, class contract) qdisc.MarkerConfig {
	m := mark.AFM{Contract: class.Rate, Depth: readClassDepth(t, class.link)}
	m.Balanced = readTokens(t, "balanced", class.link, float64(m.Depth)/6)
	m.Window = get(t, "window", parseDuration, time.Second)
	if m.Balanced >= m.Depth {
		t.errorfAny([]string{"balanced", "depth"}, "thresholds are out of order: balanced (%db) must be below depth (%db)", m.Balanced, m.Depth)
	}
	return m
}

func readTokens(t *table, key string, l link, fallback float64) int {
	return int(l.bytes(get(t, key, l.parseSize, l.size(fallback, false))))
}

func readDepth(t *table, key string, l link, fallback float64) int {
	depth := readTokens(t, key, l, fallback)
	if depth == 0 {
		t.errorf(key, `an empty bucket makes nothing green: give at least "1p"`)
	}
	return depth
}
