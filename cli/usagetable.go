package cli

import (
	"cmp"
	"encoding/csv"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"qrouter/internal/printable"
	"qrouter/internal/service/history"
	"qrouter/qdisc"
)

// usageText lists the devices, or else the intervals. The figures of one device have only its bytes.
func usageText(u *history.Usage, byInterval, ofDevice bool) string {
	const toMinute = "2006-01-02 15:04"
	var b strings.Builder
	fmt.Fprintf(&b, "%s to %s: %s down, %s up\n", u.Since.Local().Format(toMinute), u.Until.Local().Format(toMinute+" MST"), byteSize(u.DownloadBytes), byteSize(u.UploadBytes))
	if !ofDevice {
		fmt.Fprintf(&b, "peak %s Mbit/s down, %s up; %d packets dropped\n", megabits(u.DownloadPeakBits), megabits(u.UploadPeakBits), u.UploadDrops+u.DownloadDrops)
	}
	if u.RTTMillis != nil {
		fmt.Fprintf(&b, "mean RTT %.1f ms; latency under load up to %.1f ms\n", *u.RTTMillis, *u.PeakAddedMillis)
	}
	if !u.Saved {
		b.WriteString("this begins when the router started: to keep it across restarts, set state.file\n")
	}
	rows := []string{"", "device\taddress\tMAC\tdown\tup"}
	for _, d := range u.Devices {
		rows = append(rows, strings.Join([]string{
			cmp.Or(printable.Lines(d.Name), "-"), cmp.Or(joined(d.Addresses, ","), "-"), cmp.Or(joined(d.MACs, ","), "-"), byteSize(d.DownloadBytes), byteSize(d.UploadBytes),
		}, "\t"))
	}
	if byInterval {
		rows = intervalRows(u, ofDevice)
	}
	grid := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(grid, strings.Join(rows, "\n")) // a Builder takes everything
	_ = grid.Flush()
	return b.String()
}

func intervalRows(u *history.Usage, ofDevice bool) []string {
	layout := cmp.Or(map[history.Step]string{history.BySecond: time.DateTime, history.ByDay: time.DateOnly}[u.By], "2006-01-02 15:04")
	rows := []string{"", "time\tdown\tup"}
	if !ofDevice {
		rows[1] += "\tpeak Mbit/s down\tup\tdrops\tRTT ms\tpeak latency under load ms"
	}
	for _, i := range u.Intervals {
		row := fmt.Sprintf("%s\t%s\t%s", i.Time.Format(layout), byteSize(i.DownloadBytes), byteSize(i.UploadBytes))
		if !ofDevice {
			row += fmt.Sprintf("\t%s\t%s\t%d\t%s\t%s", megabits(i.DownloadPeakBits), megabits(i.UploadPeakBits), i.UploadDrops+i.DownloadDrops,
				cmp.Or(decimal(i.RTTMillis, 1), "-"), cmp.Or(decimal(i.PeakAddedMillis, 1), "-"))
		}
		rows = append(rows, row)
	}
	return rows
}

// writeUsageCSV names its columns as the JSON does.
func writeUsageCSV(out io.Writer, u *history.Usage, byInterval bool) error {
	whole := func(n uint64) string { return strconv.FormatUint(n, 10) }
	if !byInterval {
		rows := [][]string{{"name", "addresses", "macs", "upload_bytes", "download_bytes"}}
		for _, d := range u.Devices {
			rows = append(rows, []string{d.Name, joined(d.Addresses, " "), joined(d.MACs, " "), whole(d.UploadBytes), whole(d.DownloadBytes)})
		}
		return csv.NewWriter(out).WriteAll(rows)
	}
	rows := [][]string{{
		"time", "seconds", "upload_bytes", "download_bytes", "upload_peak_bits_per_second", "download_peak_bits_per_second",
		"upload_drops", "download_drops", "rtt_ms", "added_latency_ms", "peak_added_latency_ms",
	}}
	for _, i := range u.Intervals {
		rows = append(rows, []string{
			i.Time.Format(time.RFC3339), strconv.Itoa(i.Seconds), whole(i.UploadBytes), whole(i.DownloadBytes), whole(uint64(i.UploadPeakBits)), whole(uint64(i.DownloadPeakBits)),
			whole(i.UploadDrops), whole(i.DownloadDrops), decimal(i.RTTMillis, 3), decimal(i.AddedMillis, 3), decimal(i.PeakAddedMillis, 3),
		})
	}
	return csv.NewWriter(out).WriteAll(rows)
}

func joined[T any](items []T, separator string) string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(items), "[]"), " ", separator)
}

// decimal returns "" for nil.
func decimal(value *float64, digits int) string {
	if value == nil {
		return ""
	}
	return strconv.FormatFloat(*value, 'f', digits, 64)
}

func megabits(rate qdisc.Rate) string { return fmt.Sprintf("%.2f", float64(rate)/float64(qdisc.Mbit)) }

func byteSize(bytes uint64) string {
	size := float64(bytes) / 1000
	for _, unit := range []string{"kB", "MB", "GB"} {
		if size < 999.95 {
			return fmt.Sprintf("%.1f %s", size, unit)
		}
		size /= 1000
	}
	return fmt.Sprintf("%.1f TB", size)
}
