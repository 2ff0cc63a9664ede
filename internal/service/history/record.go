package history

import (
	"cmp"
	"maps"
	"net"
	"net/netip"
	"slices"
	"time"

	"qrouter/internal/service"
	"qrouter/internal/service/linecheck"
	"qrouter/nat"
	"qrouter/packet"
	"qrouter/qdisc"
)

// deviceKey is the 6 bytes of a MAC address, or the 4 or 16 of the address of a host without one.
type deviceKey string

// otherDevices has the bytes of the devices that a record has no room for, and of those that were forgotten.
const otherDevices deviceKey = ""

func keyOf(a nat.Account) deviceKey {
	if a.Device != nil {
		return deviceKey(a.Device.MAC)
	}
	return deviceKey(a.Host.AsSlice())
}

func (k deviceKey) isMAC() bool { return len(k) == 6 }

func (k deviceKey) String() string {
	if k.isMAC() {
		return net.HardwareAddr(k).String()
	}
	addr, _ := netip.AddrFromSlice([]byte(k))
	return addr.String()
}

// label is how a device was last known.
type label struct {
	Name    string     `json:"name,omitempty"`
	Address netip.Addr `json:"address,omitzero"`
	// Changed is the Unix time at which it was written.
	Changed int64 `json:"changed"`
}

// maxDevices is how many a record keeps apart. The busiest are kept, so a host with many addresses can only
// displace devices that have used less than each of them.
const maxDevices = 128

// record is what has happened in a second, a minute or an hour. Records can be added up in any order, so that a clock
// which passes the same time twice loses nothing.
type record struct {
	bytes, drops service.Bytes
	// peaks are the highest rates of a second.
	peaks [packet.NumDirections]qdisc.Rate
	// The RTT was measured in timed seconds, over which rtt and added are the sums.
	timed                 uint64
	rtt, added, peakAdded time.Duration
	devices               map[deviceKey]service.Bytes
}

func recordOf(s linecheck.Second) *record {
	r := &record{bytes: s.Bytes, drops: s.Drops, rtt: s.RTT, added: s.AddedLatency, peakAdded: s.AddedLatency}
	for d, bytes := range s.Bytes {
		r.peaks[d] = qdisc.Rate(8 * float64(bytes) / max(s.Length, time.Second).Seconds())
	}
	if s.RTT > 0 {
		r.timed = 1
	}
	return r
}

func (r *record) add(other *record) {
	r.addLine(other)
	for key, bytes := range other.devices {
		r.addDevice(key, bytes)
	}
}

func (r *record) addLine(other *record) {
	r.bytes = sum(r.bytes, other.bytes)
	r.drops = sum(r.drops, other.drops)
	for d, peak := range other.peaks {
		r.peaks[d] = max(r.peaks[d], peak)
	}
	r.timed += other.timed
	r.rtt += other.rtt
	r.added += other.added
	r.peakAdded = max(r.peakAdded, other.peakAdded)
}

func (r *record) addDevice(key deviceKey, bytes service.Bytes) {
	if r.devices == nil {
		r.devices = map[deviceKey]service.Bytes{}
	}
	r.devices[key] = sum(r.devices[key], bytes)
}

// forget reports whether the record had the device. Its bytes stay, under otherDevices.
func (r *record) forget(key deviceKey) bool {
	bytes, has := r.devices[key]
	if has {
		delete(r.devices, key)
		r.addDevice(otherDevices, bytes)
	}
	return has
}

// keepBusiest forgets all devices but that many.
func (r *record) keepBusiest(most int) {
	if len(r.devices) <= most {
		return
	}
	keys := slices.DeleteFunc(slices.Collect(maps.Keys(r.devices)), func(key deviceKey) bool { return key == otherDevices })
	slices.SortFunc(keys, func(a, b deviceKey) int {
		return cmp.Or(cmp.Compare(total(r.devices[b]), total(r.devices[a])), cmp.Compare(a, b))
	})
	for _, key := range keys[most:] {
		r.forget(key)
	}
}

func sum(a, b service.Bytes) service.Bytes {
	return service.Bytes{a[packet.Upload] + b[packet.Upload], a[packet.Download] + b[packet.Download]}
}

func total(b service.Bytes) uint64 { return b[packet.Upload] + b[packet.Download] }

// dated is a record with the time of its start.
type dated struct {
	start time.Time
	*record
}
