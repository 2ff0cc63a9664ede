package history

import (
	"maps"
	"slices"
	"time"
)

// keptSeconds is how many are kept one by one, in memory only.
const keptSeconds = 600

// timed is a record with a time on the monotonic clock. It gets its date only when it is saved or shown, so that a
// clock which is set after the boot dates the first minutes rightly too.
type timed struct {
	at time.Duration
	*record
}

// moment is one time on both clocks.
type moment struct {
	wall      time.Time
	monotonic time.Duration
}

func (m moment) wallTimeOf(monotonic time.Duration) time.Time {
	return m.wall.Add(monotonic - m.monotonic)
}

// dates returns copies, each with the start of the step in which it lies.
func (m moment) dates(records []timed, step time.Duration) (all []dated) {
	for _, r := range records {
		own := *r.record
		own.devices = maps.Clone(own.devices)
		all = append(all, dated{m.wallTimeOf(r.at).Truncate(step), &own})
	}
	return all
}

// unsaved is what the file does not have yet. Without a file it is the whole history.
type unsaved struct {
	minutes []timed
	labels  labels
}

// minuteAt returns the record for a time on the monotonic clock.
func (u *unsaved) minuteAt(at time.Duration, now moment) *record {
	start := now.wallTimeOf(at).Truncate(time.Minute)
	// The devices are read just after a minute's end, when the next may have begun.
	for _, r := range slices.Backward(u.minutes[max(len(u.minutes)-2, 0):]) {
		if now.wallTimeOf(r.at).Truncate(time.Minute).Equal(start) {
			return r.record
		}
	}
	// The middle of the minute stays in it while NTP slews the clock.
	middle := now.monotonic + start.Add(time.Minute/2).Sub(now.wall)
	r := &record{}
	u.minutes = append(u.minutes, timed{middle, r})
	u.trim()
	return r
}

// move gives a device what its address has carried in the last two minutes, before the neighbour cache had it.
func (u *unsaved) move(address, device deviceKey) {
	for _, r := range u.minutes[max(len(u.minutes)-2, 0):] {
		if bytes, has := r.devices[address]; has {
			delete(r.devices, address)
			r.addDevice(device, bytes)
		}
	}
}

// putBack takes older records again, which could not be saved.
func (u *unsaved) putBack(older unsaved) {
	u.minutes = append(older.minutes, u.minutes...)
	older.labels.merge(u.labels)
	u.labels = older.labels
	u.trim()
}

func (u *unsaved) trim() {
	u.minutes = slices.Delete(u.minutes, 0, max(len(u.minutes)-maxMinutes, 0))
	for _, key := range u.labels.beyondLimit() {
		delete(u.labels, key)
	}
}
