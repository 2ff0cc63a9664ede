package control

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"qrouter/internal/service"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/qdisc"
)

// Host is a LAN host: a device or an address, with all others that have its name. Its bytes are those
// offered, before any drop.
type Host struct {
	Name string `json:"name,omitempty"`
	// Addresses has those of IPv4 first.
	Addresses []netip.Addr `json:"addresses"`
	// MACs is empty for a host that counts by its address.
	MACs          []string   `json:"macs,omitempty"`
	Flows         int        `json:"flows"`
	UploadBits    qdisc.Rate `json:"upload_bits_per_second"`
	DownloadBits  qdisc.Rate `json:"download_bits_per_second"`
	UploadBytes   uint64     `json:"upload_bytes"`
	DownloadBytes uint64     `json:"download_bytes"`
	// LAN is a value for that key of a rule or a share, which covers the host.
	LAN string `json:"lan"`
}

const maxHostsShown = 256

// namesOf returns the name of each address, with a device's name on all of its addresses. It is nil if
// the router has no source of names.
func namesOf(r Backend) service.Names {
	known := r.Report().Status
	names := maps.Clone(known.Names)
	if names == nil {
		return nil
	}
	for _, a := range r.Accounts() {
		name := known.NameOf(a)
		for _, addr := range service.CurrentAddresses(a) {
			names[addr] = cmp.Or(names[addr], name)
		}
	}
	return names
}

// firstAddresses maps each address of a device to its lowest, which stands for the device.
func firstAddresses(accounts []nat.Account) map[netip.Addr]netip.Addr {
	first := map[netip.Addr]netip.Addr{}
	for _, a := range accounts {
		addresses := slices.SortedFunc(slices.Values(service.CurrentAddresses(a)), netip.Addr.Compare)
		for _, addr := range addresses {
			first[addr] = addresses[0]
		}
	}
	return first
}

// hostsOf returns the busiest first.
func hostsOf(before, now []nat.Account, seconds float64, known *service.Status) []*Host {
	earlier := service.BytesOf(before)
	rows := map[string]*Host{}
	for _, a := range now {
		growth := earlier.Growth(a)
		rate := func(d packet.Direction) qdisc.Rate { return qdisc.Rate(8 * float64(growth[d]) / seconds) }
		name := known.NameOf(a)
		addresses := []netip.Addr{a.Host}
		var macs []string
		if a.Device != nil {
			addresses = a.Device.Addresses
			macs = []string{a.Device.MAC.String()}
		}
		key := cmp.Or(name, strings.Join(macs, ""), a.Host.String())
		h := cmp.Or(rows[key], &Host{Name: name})
		rows[key] = h
		h.Addresses = append(h.Addresses, addresses...)
		h.MACs = append(h.MACs, macs...)
		h.LAN = strings.TrimPrefix(h.LAN+","+deviceID(a), ",")
		h.Flows += a.Flows
		h.UploadBits += rate(packet.Upload)
		h.DownloadBits += rate(packet.Download)
		h.UploadBytes += a.Bytes[packet.Upload]
		h.DownloadBytes += a.Bytes[packet.Download]
	}
	for _, h := range rows {
		slices.SortFunc(h.Addresses, netip.Addr.Compare)
		h.Addresses = slices.Compact(h.Addresses)
		slices.Sort(h.MACs)
		h.MACs = slices.Compact(h.MACs)
	}
	hosts := slices.SortedFunc(maps.Values(rows), func(a, b *Host) int {
		return cmp.Or(cmp.Compare(b.UploadBits+b.DownloadBits, a.UploadBits+a.DownloadBits),
			cmp.Compare(b.UploadBytes+b.DownloadBytes, a.UploadBytes+a.DownloadBytes), a.Addresses[0].Compare(b.Addresses[0]))
	})
	return hosts[:min(len(hosts), maxHostsShown)]
}

// addressList returns a host's addresses for a terminal.
func (h *Host) addressList() string {
	const most = 3
	var shown []string
	for _, addr := range h.Addresses[:min(len(h.Addresses), most)] {
		shown = append(shown, addr.String())
	}
	if len(h.Addresses) > most {
		shown = append(shown, fmt.Sprint("+", len(h.Addresses)-most))
	}
	return strings.Join(shown, ",")
}

// deviceID returns a host's MAC address, or its address if it counts by that.
func deviceID(a nat.Account) string {
	if a.Device != nil {
		return a.Device.MAC.String()
	}
	return a.Host.String()
}

// collectDevices has series for the hosts that have carried the most.
func collectDevices(e emitter, accounts []nat.Account, known *service.Status) {
	total := func(a nat.Account) uint64 { return a.Bytes[packet.Upload] + a.Bytes[packet.Download] }
	slices.SortFunc(accounts, func(a, b nat.Account) int { return cmp.Compare(total(b), total(a)) })
	seen := map[string]bool{} // a MAC address may be on two LANs
	for _, a := range accounts[:min(len(accounts), maxHostsShown)] {
		if seen[deviceID(a)] {
			continue
		}
		seen[deviceID(a)] = true
		device := e.with("device", deviceID(a)).with("name", known.NameOf(a))
		device.gauge("device_flows", "A LAN host's flows.", float64(a.Flows))
		for d, bytes := range a.Bytes {
			device.with("direction", packet.Direction(d).String()).counter("device_bytes", "IP bytes of a LAN host, before any drop.", bytes)
		}
	}
}
