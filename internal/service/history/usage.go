package history

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	bolt "go.etcd.io/bbolt"

	"qrouter/internal/service"
	"qrouter/packet"
	"qrouter/qdisc"
)

// Usage is the answer to a Query. docs/reference/history.md describes its fields.
type Usage struct {
	// Since is rounded down to the start of a record.
	Since time.Time `json:"since"`
	Until time.Time `json:"until"`
	By    Step      `json:"by"`
	// Saved is false if the history began with this run.
	Saved bool `json:"saved"`
	Figures
	Devices   []*Device  `json:"devices"`
	Intervals []Interval `json:"intervals"`
}

// Figures are the line's over some time. For a query of one device, the bytes are that device's.
type Figures struct {
	UploadBytes      uint64     `json:"upload_bytes"`
	DownloadBytes    uint64     `json:"download_bytes"`
	UploadPeakBits   qdisc.Rate `json:"upload_peak_bits_per_second"`
	DownloadPeakBits qdisc.Rate `json:"download_peak_bits_per_second"`
	UploadDrops      uint64     `json:"upload_drops"`
	DownloadDrops    uint64     `json:"download_drops"`
	// These are nil if no RTT was measured.
	RTTMillis       *float64 `json:"rtt_ms,omitempty"`
	AddedMillis     *float64 `json:"added_latency_ms,omitempty"`
	PeakAddedMillis *float64 `json:"peak_added_latency_ms,omitempty"`
}

// Interval is one Step with traffic.
type Interval struct {
	Time    time.Time `json:"time"`
	Seconds int       `json:"seconds"`
	Figures
}

// Device is one, with all others that have its name.
type Device struct {
	Name          string       `json:"name,omitempty"`
	MACs          []string     `json:"macs,omitempty"`
	Addresses     []netip.Addr `json:"addresses"`
	UploadBytes   uint64       `json:"upload_bytes"`
	DownloadBytes uint64       `json:"download_bytes"`
}

// otherName cannot be a device's, which has no parentheses.
const otherName = "(other)"

// maxListed bounds the devices of a Usage.
const maxListed = 1024

// find returns the keys that a name, a MAC address or an address stands for.
func (all labels) find(device string) (keys []deviceKey) {
	addr, err := netip.ParseAddr(device)
	if mac, _ := net.ParseMAC(device); err != nil && len(mac) == 6 {
		return []deviceKey{deviceKey(mac)}
	}
	for key, l := range all {
		if strings.EqualFold(l.Name, device) && device != "" || addr.IsValid() && l.Address == addr {
			keys = append(keys, key)
		}
	}
	if own := deviceKey(addr.AsSlice()); addr.IsValid() && !slices.Contains(keys, own) {
		keys = append(keys, own)
	}
	return keys
}

func errNoDevice(device string) error {
	return fmt.Errorf("the history has no device %q: `qrouter usage --since 1y` lists them", device)
}

// summary adds records up for a query.
type summary struct {
	Query
	labels labels
	// chosen are the keys of Query.Device.
	chosen    []deviceKey
	total     record
	intervals map[int64]*record
}

// summarize answers a query from a file, unless path is "", and from what is not saved yet.
func summarize(q Query, path string, unsaved []dated, unsavedLabels labels, seconds []dated) (*Usage, error) {
	s := &summary{Query: q, labels: unsavedLabels, chosen: unsavedLabels.find(q.Device), intervals: map[int64]*record{}}
	s.Since = q.Since.Truncate(time.Minute)
	if path != "" {
		if err := view(path, s.read); err != nil {
			return nil, err
		}
	}
	for _, r := range unsaved {
		s.add(r)
	}
	if q.By == BySecond {
		clear(s.intervals)
		for _, r := range seconds {
			if !r.start.Before(q.Since) && r.start.Before(q.Until) {
				s.addInterval(r)
			}
		}
	}
	isKnown := func(key deviceKey) bool { return s.labels[key] != label{} }
	if q.Device != "" && len(s.total.devices) == 0 && !slices.ContainsFunc(s.chosen, isKnown) {
		return nil, errNoDevice(q.Device)
	}
	return s.usage(path != ""), nil
}

func (s *summary) read(tx *bolt.Tx) error {
	saved, err := readLabels(tx.Bucket(labelBucket))
	if err != nil {
		return err
	}
	saved.merge(s.labels)
	s.labels = saved
	s.chosen = saved.find(s.Device)
	bucket := minuteBucket
	if !hasMinutesSince(tx, s.Since) {
		bucket = hourBucket
		s.Since = s.Since.Truncate(time.Hour)
	}
	return eachRecord(tx.Bucket(bucket), s.Since, s.Until, s.add)
}

func (s *summary) add(r dated) {
	if r.start.Before(s.Since) || !r.start.Before(s.Until) {
		return
	}
	if s.Device != "" {
		own := &record{}
		for _, key := range s.chosen {
			if bytes, has := r.devices[key]; has {
				own.addDevice(key, bytes)
				own.bytes = sum(own.bytes, bytes)
			}
		}
		if own.devices == nil {
			return
		}
		r.record = own
	}
	s.total.add(r.record)
	if len(s.total.devices) > 8*maxListed {
		s.total.keepBusiest(4 * maxListed)
	}
	s.addInterval(r)
}

func (s *summary) addInterval(r dated) {
	start, _ := s.By.interval(r.start)
	if s.intervals[start.Unix()] == nil {
		s.intervals[start.Unix()] = &record{}
	}
	s.intervals[start.Unix()].addLine(r.record)
}

func (s *summary) usage(saved bool) *Usage {
	u := &Usage{Since: s.Since, Until: s.Until.Truncate(time.Second), By: s.By, Saved: saved, Figures: s.total.figures(), Devices: s.devices(), Intervals: []Interval{}}
	for _, unix := range slices.Sorted(maps.Keys(s.intervals)) {
		start, length := s.By.interval(time.Unix(unix, 0))
		u.Intervals = append(u.Intervals, Interval{start, int(length.Seconds()), s.intervals[unix].figures()})
	}
	return u
}

// devices returns the busiest first.
func (s *summary) devices() []*Device {
	s.total.keepBusiest(maxListed)
	devices := []*Device{}
	byName := map[string]*Device{}
	for _, key := range slices.Sorted(maps.Keys(s.total.devices)) {
		l := s.labels[key]
		if key == otherDevices {
			l.Name = otherName
		}
		d := byName[l.Name]
		if d == nil || l.Name == "" {
			d = &Device{Name: l.Name, Addresses: []netip.Addr{}}
			byName[l.Name] = d
			devices = append(devices, d)
		}
		d.include(key, l, s.total.devices[key])
	}
	slices.SortStableFunc(devices, func(a, b *Device) int {
		return cmp.Compare(b.UploadBytes+b.DownloadBytes, a.UploadBytes+a.DownloadBytes)
	})
	return devices
}

func (d *Device) include(key deviceKey, l label, bytes service.Bytes) {
	if key.isMAC() {
		d.MACs = append(d.MACs, key.String())
	} else {
		l.Address, _ = netip.AddrFromSlice([]byte(key))
	}
	if l.Address.IsValid() && !slices.Contains(d.Addresses, l.Address) {
		d.Addresses = append(d.Addresses, l.Address)
	}
	d.UploadBytes += bytes[packet.Upload]
	d.DownloadBytes += bytes[packet.Download]
}

func (r *record) figures() Figures {
	f := Figures{
		UploadBytes: r.bytes[packet.Upload], DownloadBytes: r.bytes[packet.Download],
		UploadPeakBits: r.peaks[packet.Upload], DownloadPeakBits: r.peaks[packet.Download],
		UploadDrops: r.drops[packet.Upload], DownloadDrops: r.drops[packet.Download],
	}
	millis := func(d time.Duration) *float64 { return new(float64(d.Microseconds()) / 1000) }
	if r.timed > 0 {
		f.RTTMillis = millis(r.rtt / time.Duration(r.timed))
		f.AddedMillis = millis(r.added / time.Duration(r.timed))
		f.PeakAddedMillis = millis(r.peakAdded)
	}
	return f
}

// File is the history of a router that is not running.
type File string

// Usage answers a query.
func (path File) Usage(q Query) (*Usage, error) {
	return summarize(q, string(path), nil, labels{}, nil)
}

// Forget removes a device, by its name, MAC address or address.
func (path File) Forget(device string) error {
	keys, err := forgetInFile(string(path), device, nil)
	if err == nil && len(keys) == 0 {
		return errNoDevice(device)
	}
	return err
}
