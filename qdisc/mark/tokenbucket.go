package mark

import "qrouter/qdisc"

// TokenBucket is the plain two-colour marker that Park et al. compare uf-TCM
// with: green if the user's bucket pays, else red. The fields are UFTCM's.
type TokenBucket struct {
	Contract qdisc.Rate
	Depth    int
	PerFlow  bool
	MaxUsers int
	Auto     AutoShare
}

// NewMarker implements qdisc.MarkerConfig. With no lost tokens, nothing is yellow.
func (c TokenBucket) NewMarker(env qdisc.Env) qdisc.Marker {
	return newUFTCM(UFTCM{Contract: c.Contract, Depth: c.Depth, PerFlow: c.PerFlow, MaxUsers: c.MaxUsers, Auto: c.Auto}, env)
}
