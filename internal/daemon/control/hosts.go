package control

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"qrouter/internal/service"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/qdisc"
)

// Host is a LAN host, with all the addresses that have its name. Its bytes are those offered, before any drop.
type Host struct {
	Name          string       `json:"name,omitempty"`
	Addresses     []netip.Addr `json:"addresses"`
	Flows         int          `json:"flows"`
	UploadBits    qdisc.Rate   `json:"upload_bits_per_second"`
	DownloadBits  qdisc.Rate   `json:"download_bits_per_second"`
	UploadBytes   uint64       `json:"upload_bytes"`
	DownloadBytes uint64       `json:"download_bytes"`
}

const maxHostsShown = 256

func nameOf(names service.Names, addr netip.Addr) string { return cmp.Or(names[addr], addr.String()) }

// hostsOf returns the busiest first.
func hostsOf(before, now []nat.Account, seconds float64, names service.Names) []*Host {
	earlier := map[netip.Addr][packet.NumDirections]uint64{}
	for _, a := range before {
		earlier[a.Host] = a.Bytes
	}
	byName := map[string]*Host{}
	for _, a := range now {
		rate := func(d packet.Direction) qdisc.Rate {
			return qdisc.Rate(8 * float64(a.Bytes[d]-min(earlier[a.Host][d], a.Bytes[d])) / seconds)
		}
		h := cmp.Or(byName[nameOf(names, a.Host)], &Host{Name: names[a.Host]})
		byName[nameOf(names, a.Host)], h.Addresses, h.Flows = h, append(h.Addresses, a.Host), h.Flows+a.Flows
		h.UploadBits += rate(packet.Upload)
		h.DownloadBits += rate(packet.Download)
		h.UploadBytes += a.Bytes[packet.Upload]
		h.DownloadBytes += a.Bytes[packet.Download]
	}
	hosts := slices.SortedFunc(maps.Values(byName), func(a, b *Host) int {
		return cmp.Or(cmp.Compare(b.UploadBits+b.DownloadBits, a.UploadBits+a.DownloadBits),
			cmp.Compare(b.UploadBytes+b.DownloadBytes, a.UploadBytes+a.DownloadBytes), a.Addresses[0].Compare(b.Addresses[0]))
	})
	return hosts[:min(len(hosts), maxHostsShown)]
}
