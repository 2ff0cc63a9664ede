package history

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	bolt "go.etcd.io/bbolt"

	"qrouter/internal/service"
	"qrouter/internal/service/linecheck"
	"qrouter/internal/service/servicetest"
	"qrouter/nat"
)

var noon = time.Date(2027, 3, 1, 12, 0, 0, 0, time.UTC)

// home has devices that all carry the same, and a wall clock that can be set.
type home struct {
	*Service
	t    *testing.T
	host *servicetest.Host

	mu       sync.Mutex // for all below
	accounts []nat.Account
	offset   time.Duration
}

func newHome(t *testing.T, path string, devices int) *home {
	h := &home{t: t, host: servicetest.New(t, ""), offset: time.Until(noon)}
	known := service.Status{DeviceNames: map[[6]byte]string{}}
	for i := range devices {
		mac := [6]byte{2, 4: byte(i >> 8), 5: byte(i)}
		addr := netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)})
		known.DeviceNames[mac] = fmt.Sprint("device-", i)
		h.accounts = append(h.accounts, nat.Account{
			Host:   netip.AddrFrom16([16]byte{0xfe, 0x80, 14: mac[4], 15: mac[5]}),
			Device: &nat.Device{MAC: net.HardwareAddr(mac[:]), Addresses: []netip.Addr{netip.AddrFrom16([16]byte{0xfd, 15: 1}), addr}},
		})
	}
	h.Service = New(path, func() []nat.Account {
		h.mu.Lock()
		defer h.mu.Unlock()
		return slices.Clone(h.accounts)
	}, func() service.Status { return known })
	unset := h.now
	h.now = func() moment {
		h.mu.Lock()
		defer h.mu.Unlock()
		now := unset()
		now.wall = now.wall.Add(h.offset)
		return now
	}
	return h
}

func (h *home) setClock(to time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.offset = time.Until(to)
}

// carry has each device download 1000 bytes in the middle of each minute.
func (h *home) carry(minutes int) {
	for range minutes {
		servicetest.Pass(30 * time.Second)
		h.mu.Lock()
		for i := range h.accounts {
			h.accounts[i].Bytes[1] += 1000
		}
		h.mu.Unlock()
		h.Add(linecheck.Second{Length: time.Second, Bytes: service.Bytes{0, 1000}, RTT: 30 * time.Millisecond, AddedLatency: 10 * time.Millisecond})
		servicetest.Pass(30 * time.Second)
	}
}

func (h *home) usage(query string) *Usage {
	h.t.Helper()
	values, _ := url.ParseQuery(query) // the test's own
	q, err := ParseQuery(values, h.now().wall.Add(time.Nanosecond))
	if err != nil {
		h.t.Fatal(err)
	}
	usage, err := h.Usage(h.t.Context(), q)
	if err != nil {
		h.t.Fatal(err)
	}
	return usage
}

func everything(t *testing.T, path string) *Usage {
	t.Helper()
	usage, err := File(path).Usage(Query{Since: time.Unix(0, 0), Until: noon.AddDate(50, 0, 0), By: ByMinute})
	if err != nil {
		t.Fatal(err)
	}
	return usage
}

func TestACrashLosesAtMostFiveMinutes(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		path := t.TempDir() + "/history"
		h := newHome(t, path, 2)
		h.host.Start(h.Service)
		for minutes := uint64(1); minutes <= 20; minutes++ {
			h.carry(1)
			if saved := everything(t, path).DownloadBytes / 1000; saved+5 <= minutes || saved > minutes {
				t.Fatalf("the file has %d minutes of %d", saved, minutes)
			}
		}
		h.carry(2)
		usage := h.usage("by=minute&device=DEVICE-1")
		for i, interval := range usage.Intervals {
			if !interval.Time.Equal(noon.Add(time.Duration(i)*time.Minute)) || interval.DownloadBytes != 1000 {
				t.Errorf("minute %d is %+v", i, interval)
			}
		}
		if line := h.usage(""); len(usage.Intervals) != 22 || *line.RTTMillis != 30 || *line.PeakAddedMillis != 10 || line.Devices[0].Addresses[0].Is6() {
			t.Errorf("%d minutes, and %+v", len(usage.Intervals), line)
		}
	})
}

func TestAClockThatJumpsLosesNothing(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		atBoot     time.Time
		minutes    int
		isMisdated bool
	}{
		"1970 for a long time":    {time.Unix(0, 0), 30, false},
		"yesterday for a moment":  {noon.Add(-day), 2, false},
		"the time of old records": {noon, 10, true},
		"ten years ahead":         {noon.AddDate(10, 0, 0), 10, true},
	} {
		synctest.Test(t, func(t *testing.T) {
			path := t.TempDir() + "/history"
			earlier := newHome(t, path, 1)
			stop := earlier.host.Start(earlier.Service)
			earlier.carry(10)
			_ = stop() // never fails

			h := newHome(t, path, 1)
			h.setClock(c.atBoot)
			stop = h.host.Start(h.Service)
			h.carry(c.minutes)
			h.setClock(noon.Add(time.Hour))
			h.carry(5)
			sinceBoot := h.usage(fmt.Sprintf("since=%dm", c.minutes+5)).Devices[0].DownloadBytes
			_ = stop() // likewise
			all := everything(t, path).Devices[0].DownloadBytes
			if all != uint64(15+c.minutes)*1000 || !c.isMisdated && sinceBoot != all-10_000 {
				t.Errorf("%s: %d bytes in all, and %d since the boot", name, all, sinceBoot)
			}
		})
	}
}

func TestADamagedFileIsSetAside(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		path := t.TempDir() + "/history"
		h := newHome(t, path, 20)
		stop := h.host.Start(h.Service)
		h.carry(120)
		_ = stop() // never fails
		whole, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		whole = whole[:strings.LastIndex(string(whole), "device-")+8192]
		rng := rand.New(rand.NewPCG(1, 2))
		setAside := 0
		for round := range 60 {
			damaged := slices.Clone(whole)
			at := rng.IntN(len(whole))
			switch round % 3 {
			case 0:
				damaged = damaged[:at+1]
			case 1:
				clear(damaged[at&^4095:][:min(4096, len(whole)-at)])
			default:
				for i := at; i < min(at+6000, len(whole)); i++ {
					damaged[i] = byte(rng.Uint32())
				}
			}
			if err := os.WriteFile(path, damaged, 0o600); err != nil {
				t.Fatal(err)
			}
			h := newHome(t, path, 1)
			h.setClock(noon.Add(3 * time.Hour))
			stop := h.host.Start(h.Service)
			h.carry(5)
			bytes := h.usage("").DownloadBytes
			_ = stop() // likewise
			// Damage to a free page does no harm, and to a meta page it undoes the last save.
			if strings.Contains(h.host.Findings(), "begun anew") && bytes == 5000 {
				setAside++
			} else if h.host.Findings() != "" || bytes < 120_000 {
				t.Fatalf("round %d: %d bytes, %s", round, bytes, h.host.Findings())
			}
		}
		if _, err := os.Stat(path + ".damaged"); err != nil || setAside < 10 {
			t.Errorf("%d files were set aside: %v", setAside, err)
		}
	})
}

func TestAFileThatCannotBeWrittenLosesNothing(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		path := t.TempDir() + "/history"
		setVersion := func(version string) {
			err := withDatabase(path, false, func(db *bolt.DB) error {
				return db.Update(func(tx *bolt.Tx) error { return tx.Bucket(metaBucket).Put(versionKey, []byte(version)) })
			})
			if err != nil {
				t.Fatal(err)
			}
		}
		h := newHome(t, path, 1)
		stop := h.host.Start(h.Service)
		h.carry(5)
		setVersion("2")
		h.carry(10)
		if !strings.Contains(h.host.Findings(), "format version 2") {
			t.Errorf("the findings are %q", h.host.Findings())
		}
		setVersion("1")
		h.carry(1)
		_ = stop() // never fails
		if usage := everything(t, path); usage.Devices[0].DownloadBytes != 16_000 || h.host.Findings() != "" {
			t.Errorf("%+v, %s", usage.Devices[0], h.host.Findings())
		}
	})
}

func TestManyDevicesLoseTheirNamesButNoBytes(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		h := newHome(t, "", maxDevices+100)
		h.host.Start(h.Service)
		h.carry(3)
		if err := h.Forget(t.Context(), "device-1"); err != nil {
			t.Fatal(err)
		}
		devices := h.usage("").Devices
		if len(devices) != maxDevices || devices[0].Name != otherName || devices[0].DownloadBytes != 101*3000 {
			t.Errorf("%d devices, and the first is %+v", len(devices), devices[0])
		}
	})
}

func TestAnAddressBringsItsBytesToItsDeviceOnce(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		h := newHome(t, "", 1)
		device := h.accounts[0]
		h.accounts[0] = nat.Account{Host: device.Device.Addresses[1]}
		h.host.Start(h.Service)
		h.carry(1)
		h.mu.Lock()
		device.Bytes = h.accounts[0].Bytes
		h.accounts[0] = device
		h.mu.Unlock()
		h.carry(1)
		if devices := h.usage("").Devices; len(devices) != 1 || devices[0].Name != "device-0" || devices[0].DownloadBytes != 2000 {
			t.Errorf("%d devices, and the first is %+v", len(devices), devices[0])
		}
	})
}

// BenchmarkFiftyDevices fills a file with more than a year, and then measures a day as the service writes it.
func BenchmarkFiftyDevices(b *testing.B) {
	path := b.TempDir() + "/history"
	known := labels{}
	busy := &record{timed: 60, rtt: time.Second}
	for i := range 50 {
		key := deviceKey([]byte{2, 0, 0, 0, 0, byte(i)})
		known[key] = label{Name: strings.Repeat("n", 63)}
		busy.addDevice(key, service.Bytes{1e8, 1e9})
	}
	now := noon
	pass := func(saves, records int, step time.Duration) {
		for range saves {
			var minutes []dated
			for range records {
				now = now.Add(step)
				minutes = append(minutes, dated{now, busy})
			}
			if err := save(path, minutes, known); err != nil {
				b.Fatal(err)
			}
		}
	}
	written := func() (bytes float64) {
		counters, _ := os.ReadFile("/proc/self/io") // checked below
		_, rest, _ := strings.Cut(string(counters), "wchar:")
		if _, err := fmt.Sscan(rest, &bytes); err != nil {
			b.Fatal(err)
		}
		return bytes
	}
	const savesInDay, minutesInSave = int(day / savePeriod), int(savePeriod / time.Minute)
	pass(400, 24, time.Hour)
	pass(3*savesInDay, minutesInSave, time.Minute)
	before := written()
	for b.Loop() {
		pass(savesInDay, minutesInSave, time.Minute)
	}
	info, err := os.Stat(path)
	if err != nil {
		b.Fatal(err)
	}
	for unit, megabytes := range map[string]float64{"MB-on-disk": float64(info.Size()) / 1e6, "MB-written/day": (written() - before) / 1e6 / float64(b.N)} {
		b.ReportMetric(megabytes, unit)
		if megabytes > 50 {
			b.Errorf("%.1f %s, and the limit is 50", megabytes, unit)
		}
	}
}
