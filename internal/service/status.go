package service

import (
	"net/netip"
	"time"

	"qrouter/packet"
)

// Status is what the services show of themselves. Its maps and slices are replaced, and never changed in place.
type Status struct {
	// AutoRate is nil while the rates are fixed.
	AutoRate *AutoRate
	Line     Line
	// Steps are the latest that the scenario has taken.
	Steps  []Step
	Leases []Lease
	Names  Names
	// DeviceNames are by MAC address.
	DeviceNames map[[6]byte]string
}

// A Finding is a problem that the owner should know of, and what to do about it.
type Finding struct {
	Topic string `json:"topic"`
	Text  string `json:"text"`
	Fix   string `json:"fix"`
}

func (f Finding) String() string { return f.Text + ". Fix: " + f.Fix }

// AutoRate is how the line looks to the reflectors.
type AutoRate struct {
	// Latency is the RTT above the baseline, and Threshold that from which a lower rate is tried.
	Latency, Threshold time.Duration
	// OneWay is set while ICMP timestamps tell the directions apart.
	OneWay bool
	// Silent is set while no reflector answers.
	Silent bool
}

// Step is one that has been taken. Number is 0 where a scenario begins again.
type Step struct {
	Number int
	Time   time.Time
	Change string
}

// Lease is a port that a LAN host has opened.
type Lease struct {
	Proto packet.Proto
	// Port is the WAN's, and in IPv6 the host's own.
	Port    uint16
	To      netip.AddrPort
	Expires time.Time
	// By is the protocol that the host has used.
	By          string
	Description string
}

// Names are those of LAN hosts.
type Names map[netip.Addr]string
