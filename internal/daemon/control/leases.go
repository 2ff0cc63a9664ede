package control

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/printable"
	"qrouter/internal/service"
	"qrouter/packet"
)

// Lease is a port that a host has opened. Public is missing for an IPv6 pinhole.
type Lease struct {
	Proto          packet.Proto   `json:"proto"`
	Public         netip.AddrPort `json:"public,omitzero"`
	To             netip.AddrPort `json:"to"`
	Host           string         `json:"host,omitempty"`
	By             string         `json:"by"`
	ExpiresSeconds int64          `json:"expires_seconds"`
	Description    string         `json:"description,omitempty"`
}

func leasesOf(report Report, snapshot *service.Snapshot) (leases []Lease) {
	public := snapshot.Spec.PortMapping.Public(snapshot.Router.NAT.Address)
	for _, l := range report.Leases {
		shown := Lease{Proto: l.Proto, To: l.To, Host: report.Names[l.To.Addr()], By: l.By, ExpiresSeconds: int64(time.Until(l.Expires).Seconds()), Description: l.Description}
		if l.To.Addr().Is4() {
			shown.Public = netip.AddrPortFrom(public, l.Port)
		}
		leases = append(leases, shown)
	}
	return leases
}

// LeasesText returns a table with a heading.
func LeasesText(leases []Lease) string {
	lines := "lease\tto\thost\tby\tleft\tdescription\n"
	for _, l := range leases {
		lines += fmt.Sprintf("%v %v\t%v\t%s\t%s\t%v\t%q\n", l.Proto, cmp.Or(l.Public, l.To), l.To, cmp.Or(l.Host, "-"), l.By, time.Duration(l.ExpiresSeconds)*time.Second, l.Description)
	}
	var b strings.Builder
	writeGrid(&b, lines)
	return printable.Lines(b.String())
}

// LeaseFilters describes the conditions that choose leases, by name.
var LeaseFilters = map[string]string{
	"proto": "only this `PROTOCOL`: tcp or udp",
	"host":  "only the leases of this `ADDRESS` or network",
	"port":  "only leases with this `PORT` on the WAN or on the host",
}

type leaseCondition func(service.Lease) bool

func parseLeaseCondition(name, text string, spec *config.Spec) (leaseCondition, error) {
	switch name {
	case "proto":
		text = strings.ToLower(text)
		return func(l service.Lease) bool { return l.Proto.String() == text }, checkChoice(text, []string{"tcp", "udp"})
	case "host":
		isChosen, err := parseHosts(text, spec)
		return func(l service.Lease) bool { return isChosen(l.To.Addr()) }, err
	}
	port, err := parsePort(text)
	return func(l service.Lease) bool { return l.Port == port || l.To.Port() == port }, err
}

// chooseLeases returns a test for all the filters of a request. It refuses what it cannot read, since a typo must not choose every lease.
func (a *api) chooseLeases(request *http.Request) (leaseCondition, error) {
	if len(a.Snapshot().Spec.PortMapping.Sides) == 0 {
		return nil, errors.New("this router has no leases, since port mapping is off: set port_mapping.enabled = true and restart it")
	}
	query, err := url.ParseQuery(request.URL.RawQuery)
	if err != nil {
		return nil, err
	}
	var conditions []leaseCondition
	for name := range query {
		if LeaseFilters[name] == "" {
			return nil, fmt.Errorf("%q is not a filter: use host, port or proto", name)
		}
		c, err := parseLeaseCondition(name, query.Get(name), a.Snapshot().Spec)
		if err != nil {
			return nil, fmt.Errorf("--%s: %w", name, err)
		}
		conditions = append(conditions, c)
	}
	return func(l service.Lease) bool {
		return !slices.ContainsFunc(conditions, func(c leaseCondition) bool { return !c(l) })
	}, nil
}

func (a *api) listLeases(w http.ResponseWriter, request *http.Request) {
	chosen, err := a.chooseLeases(request)
	if err != nil {
		refuse(w, http.StatusBadRequest, err.Error())
		return
	}
	report := a.Report()
	report.Leases = slices.DeleteFunc(slices.Clone(report.Leases), func(l service.Lease) bool { return !chosen(l) })
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(append([]Lease{}, leasesOf(report, a.Snapshot())...)) // the client may have gone
}

func (a *api) removeLeases(request *http.Request) (Outcome, error) {
	chosen, err := a.chooseLeases(request)
	if err != nil {
		return Outcome{}, err
	}
	n, err := a.RemoveLeases(chosen)
	return Outcome{Leases: &n}, err
}
