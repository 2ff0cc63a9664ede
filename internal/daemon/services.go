package daemon

import (
	"slices"

	"qrouter/internal/config"
	"qrouter/internal/service"
	"qrouter/internal/service/dnsrelay"
	"qrouter/internal/service/flowlimit"
	"qrouter/internal/service/hostnames"
	"qrouter/internal/service/hostnat"
	"qrouter/internal/service/linecheck"
	"qrouter/internal/service/neighbours"
	"qrouter/internal/service/persist"
	"qrouter/internal/service/scenario"
)

// services returns them in the order of their start. One that a reload can switch on is always there.
func (d *Daemon) services() []service.Service {
	spec := d.Snapshot().Spec
	traffic := &trafficSignals{from: d.Router.Traffic()}
	services := []service.Service{traffic, d.autoRate, flowlimit.Service{Stats: d.Router.Stats, Traffic: traffic.subscribe()}}
	if spec.State.File != "" {
		services = append(services, persist.New(d.Router, spec.State.File))
	}
	if slices.ContainsFunc(spec.Sides, isRealInterface) {
		services = append(services, neighbours.New(d.Router))
	}
	if spec.Sides[0].Mode == config.Wire {
		services = append(services, hostnat.New(d.Router))
	}
	if len(spec.ContainerGateways) > 0 {
		services = append(services, dnsrelay.New())
	}
	if d.portMapping != nil {
		services = append(services, d.portMapping)
	}
	if d.recorded != nil {
		services = append(services, d.recorded)
	}
	if d.options.Services != nil {
		services = append(services, d.options.Services(d.Router)...)
	}
	// After the neighbours, so that at the start a lease counts as newer than an entry in their cache.
	services = append(services, hostnames.New(d.options.KnownNames))
	record := func(linecheck.Second) {}
	if d.history != nil {
		record = d.history.Add
		services = append(services, d.history)
	}
	services = append(services, linecheck.New(d.Router, traffic.subscribe(), record))
	return append(services, undoService{d.host.layers}, &scenario.Service{})
}

func isRealInterface(side config.Side) bool {
	return side.Mode == config.Wire || side.Mode == config.Routes
}

func (d *Daemon) leasesFile(spec *config.Spec) string {
	switch {
	case spec.State.File != "":
		return spec.State.File + ".leases"
	case d.options.LeasesFile != nil:
		return d.options.LeasesFile()
	}
	return ""
}
