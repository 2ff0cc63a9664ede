package config

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// schedule says when a rule or a share holds, by the local clock. The zero value always does.
type schedule struct {
	times []timeRange
	days  []dayRange
}

func readSchedule(t *table) schedule {
	return schedule{times: condition(t, "time", parseTimeRange), days: condition(t, "days", parseDayRange)}
}

func (s schedule) isAlways() bool { return len(s.times)+len(s.days) == 0 }

// holdsAt is true for the zero time, which stands for any. A range that passes midnight belongs to the day on which it begins.
func (s schedule) holdsAt(t time.Time) bool {
	if t.IsZero() {
		return true
	}
	isChosen := func(day time.Weekday) bool {
		return len(s.days) == 0 || slices.ContainsFunc(s.days, func(r dayRange) bool { return r.contains(day) })
	}
	today, yesterday := t.Weekday(), (t.Weekday()+daysInWeek-1)%daysInWeek
	if len(s.times) == 0 {
		return isChosen(today)
	}
	now := time.Duration(t.Hour())*time.Hour + time.Duration(t.Minute())*time.Minute
	return slices.ContainsFunc(s.times, func(r timeRange) bool {
		if r.from < r.until {
			return isChosen(today) && r.from <= now && now < r.until
		}
		return isChosen(today) && r.from <= now || isChosen(yesterday) && now < r.until
	})
}

// timeRange has two times since midnight, and does not include the second.
type timeRange struct{ from, until time.Duration }

func (r timeRange) String() string {
	return fmt.Sprintf("%02d:%02d-%02d:%02d", r.from/time.Hour, r.from%time.Hour/time.Minute, r.until/time.Hour, r.until%time.Hour/time.Minute)
}

func cutRange(text string) (from, to string, isRange bool) {
	return strings.Cut(strings.NewReplacer("–", "-", " ", "").Replace(text), "-")
}

func parseTimeRange(text string) (timeRange, error) {
	sinceMidnight := func(clock string) (time.Duration, bool) {
		if clock == "24:00" {
			return 24 * time.Hour, true
		}
		t, err := time.Parse("15:04", clock)
		return time.Duration(t.Hour())*time.Hour + time.Duration(t.Minute())*time.Minute, err == nil
	}
	first, second, _ := cutRange(text)
	from, isFromValid := sinceMidnight(first)
	until, isUntilValid := sinceMidnight(second)
	switch {
	case !isFromValid || !isUntilValid || from == 24*time.Hour:
		return timeRange{}, fmt.Errorf(`%q is not a range on the 24-hour clock, like "09:00-17:30" or "21:00-07:00"`, text)
	case from == until:
		return timeRange{}, fmt.Errorf("%q ends when it begins: for the whole day, leave the key out", text)
	}
	return timeRange{from, until}, nil
}

const daysInWeek = 7

// dayRange includes both, and may pass the end of the week.
type dayRange struct{ first, last time.Weekday }

func (r dayRange) contains(day time.Weekday) bool {
	return (day-r.first+daysInWeek)%daysInWeek <= (r.last-r.first+daysInWeek)%daysInWeek
}

func (r dayRange) String() string {
	if r.first == r.last {
		return shortDayName(r.first)
	}
	return shortDayName(r.first) + "-" + shortDayName(r.last)
}

func shortDayName(day time.Weekday) string { return strings.ToLower(day.String()[:3]) }

func parseDayRange(text string) (dayRange, error) {
	parse := func(name string) (time.Weekday, bool) {
		for day := range time.Weekday(daysInWeek) {
			if len(name) >= 3 && strings.HasPrefix(strings.ToLower(day.String()), strings.ToLower(name)) {
				return day, true
			}
		}
		return 0, false
	}
	from, to, isRange := cutRange(text)
	if !isRange {
		to = from
	}
	first, isFirstValid := parse(from)
	last, isLastValid := parse(to)
	if !isFirstValid || !isLastValid {
		return dayRange{}, fmt.Errorf(`%q is not a day like "sat", or a range like "mon-fri"`, text)
	}
	return dayRange{first, last}, nil
}

// HasSchedules reports whether any rule or share holds only at some times.
func (c *Spec) HasSchedules() bool {
	return slices.ContainsFunc(c.variableRules, func(r variableRule) bool { return !r.schedule.isAlways() }) ||
		slices.ContainsFunc(c.shares, func(s share) bool { return !s.schedule.isAlways() })
}

// SchedulesAt says of each rule and share that has a schedule whether it holds at a time.
func (c *Spec) SchedulesAt(t time.Time) (holds []bool) {
	for _, r := range c.variableRules {
		if !r.schedule.isAlways() {
			holds = append(holds, r.schedule.holdsAt(t))
		}
	}
	for _, s := range c.shares {
		if !s.schedule.isAlways() {
			holds = append(holds, s.schedule.holdsAt(t))
		}
	}
	return holds
}
