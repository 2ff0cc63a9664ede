package mark

import "qrouter/qdisc"

// TokenBucket is the plain two-colour marker that Park et al. compare uf-TCM with: green if the user's
// bucket has enough tokens, else red. The fields are those of UFTCM.
type TokenBucket struct {
	Contract qdisc.Rate
	Depth    int
	PerFlow  bool
	MaxUsers int
	Auto     AutoShare
}

// NewMarker implements qdisc.MarkerConfig.
func (c TokenBucket) NewMarker(env qdisc.Env) qdisc.Marker {
	return &tokenBucket{newUFTCM(c.asUFTCM(), env)}
}

// asUFTCM returns a uf-TCM that keeps no lost tokens, and so marks nothing yellow.
func (c TokenBucket) asUFTCM() UFTCM {
	u := UFTCM{Contract: c.Contract, Depth: c.Depth, PerFlow: c.PerFlow, MaxUsers: c.MaxUsers, Auto: c.Auto}.withDefaults()
	u.MaxLost = 0
	return u
}

type tokenBucket struct{ uftcm }

// Reconfigure implements qdisc.ReconfigurableMarker.
func (m *tokenBucket) Reconfigure(cfg qdisc.MarkerConfig, env qdisc.Env) bool {
	c, ok := cfg.(TokenBucket)
	return ok && m.reconfigure(c.asUFTCM(), env)
}
