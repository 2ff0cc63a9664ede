package history

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Step is the length of a Usage's intervals.
type Step string

// The steps. Days are those of the router's time zone.
const (
	BySecond Step = "second"
	ByMinute Step = "minute"
	ByHour   Step = "hour"
	ByDay    Step = "day"
)

const day = 24 * time.Hour

// interval returns the one that has a time.
func (s Step) interval(t time.Time) (start time.Time, length time.Duration) {
	if s == ByDay {
		year, month, date := t.Local().Date()
		start = time.Date(year, month, date, 0, 0, 0, 0, time.Local)
		return start, start.AddDate(0, 0, 1).Sub(start)
	}
	length = map[Step]time.Duration{BySecond: time.Second, ByMinute: time.Minute, ByHour: time.Hour}[s]
	return t.Truncate(length), length
}

// Query selects a part of the history.
type Query struct {
	Since, Until time.Time
	By           Step
	// Device is a name, a MAC address or an address, or "" for all.
	Device string
}

// ParseQuery takes the parameters since, until, by and device, which are all optional.
func ParseQuery(values url.Values, now time.Time) (q Query, err error) {
	for name := range values {
		if !slices.Contains([]string{"since", "until", "by", "device"}, name) {
			return q, fmt.Errorf("%q is none of since, until, by and device", name)
		}
	}
	if q.Since, err = parseTime(cmp.Or(values.Get("since"), "24h"), now); err != nil {
		return q, fmt.Errorf("since: %w", err)
	}
	if q.Until, err = parseTime(cmp.Or(values.Get("until"), "0s"), now); err != nil {
		return q, fmt.Errorf("until: %w", err)
	}
	q.By = Step(cmp.Or(values.Get("by"), string(ByHour)))
	q.Device = values.Get("device")
	switch {
	case values.Has("device") && q.Device == "":
		return q, errors.New("device: give a name, a MAC address or an IP address")
	case !q.Since.Before(q.Until):
		return q, fmt.Errorf("since (%s) is not before until (%s)", q.Since.Format(time.DateTime), q.Until.Format(time.DateTime))
	case !slices.Contains([]Step{BySecond, ByMinute, ByHour, ByDay}, q.By):
		return q, fmt.Errorf("by: %q is none of second, minute, hour and day", q.By)
	case q.By == BySecond && (now.Sub(q.Since) > keptSeconds*time.Second || q.Device != ""):
		return q, errors.New("seconds are kept for 10m, and for the whole line only: ask for minutes")
	case q.By == ByMinute && now.Sub(q.Since) > 2*day:
		return q, errors.New("minutes are kept for 48h: ask for hours, or for a later start")
	}
	return q, nil
}

// parseTime takes how long ago, or a local time.
func parseTime(text string, now time.Time) (time.Time, error) {
	for _, layout := range []string{time.DateOnly, "2006-01-02 15:04", "2006-01-02T15:04", time.DateTime, time.RFC3339} {
		if t, err := time.ParseInLocation(layout, text, time.Local); err == nil {
			return t, nil
		}
	}
	ago, err := time.ParseDuration(text)
	for suffix, unit := range map[string]time.Duration{"d": day, "w": 7 * day, "y": 365 * day} {
		number, hasSuffix := strings.CutSuffix(text, suffix)
		if n, parseErr := strconv.ParseUint(number, 10, 16); hasSuffix && parseErr == nil {
			ago = time.Duration(min(int64(n), int64(100*365*day/unit))) * unit
			err = nil
		}
	}
	if err != nil || ago < 0 {
		return now, fmt.Errorf(`%q is neither a time ago like "90m", "24h" or "30d", nor a date like "2027-01-31" or "2027-01-31 18:00"`, text)
	}
	return now.Add(-ago), nil
}
