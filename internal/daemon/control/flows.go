package control

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"qrouter/nat"
	"qrouter/packet"
)

// flow is a row of the listing.
type flow struct {
	Proto          packet.Proto   `json:"proto"`
	LAN            netip.AddrPort `json:"lan"`
	Host           string         `json:"host,omitempty"`
	Public         netip.AddrPort `json:"public,omitzero"`
	Remote         netip.AddrPort `json:"remote"`
	State          nat.State      `json:"state"`
	Class          string         `json:"class"`
	AgeSeconds     int64          `json:"age_seconds"`
	ExpiresSeconds int64          `json:"expires_seconds"`
	UploadBytes    uint64         `json:"upload_bytes"`
	DownloadBytes  uint64         `json:"download_bytes"`
	RTTMillis      float64        `json:"rtt_ms,omitempty"`
}

func flowOf(r nat.Record, wan netip.Addr) flow {
	f := flow{
		Proto: r.Proto, LAN: r.Inside(), Remote: r.Remote, State: r.State, Class: r.Class.String(),
		AgeSeconds: int64(r.Age / time.Second), ExpiresSeconds: int64(r.Left / time.Second),
		UploadBytes: r.Bytes[packet.Upload], DownloadBytes: r.Bytes[packet.Download],
		RTTMillis: float64(r.RTT.Round(10*time.Microsecond)) / float64(time.Millisecond),
	}
	if r.Original.IsValid() {
		f.Public = r.LAN
	}
	if r.WANPort != 0 && wan.IsValid() {
		f.Public = netip.AddrPortFrom(wan, r.WANPort)
		if r.Proto != packet.TCP && r.Proto != packet.UDP && r.Proto != packet.ICMP {
			f.Public = netip.AddrPortFrom(wan, 0)
		}
	}
	return f
}

// The columns have fixed widths, so that no row has to wait for the rest.
const flowColumns = "%-5v %-21v %-21v %-21v %-13v %-5v %6v %7v %12v %12v %7v%s\n"

func flowsHandler(r Backend) http.HandlerFunc {
	return func(w http.ResponseWriter, request *http.Request) {
		conditions, err := parseConditions(request.URL.Query(), r.Snapshot().Spec)
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		out := bufio.NewWriterSize(w, 32<<10)
		write := json.NewEncoder(out).Encode
		asJSON := request.URL.Query().Get("json") == "true"
		names := namesOf(r)
		lastColumn := func(text string) string {
			if names == nil {
				return ""
			}
			return " " + cmp.Or(text, "-")
		}
		if !asJSON {
			_, err = fmt.Fprintf(out, flowColumns, "proto", "lan", "public", "remote", "state", "class", "age", "expires", "bytes up", "bytes down", "rtt ms", lastColumn("host"))
		}
		now := r.Snapshot().Router
		for record := range r.Flows() {
			if slices.ContainsFunc(conditions, func(c condition) bool { return !c(&record) }) {
				continue
			}
			f := flowOf(record, now.PublicAddress(record.Remote.Addr()))
			f.Host = names[f.LAN.Addr()]
			if asJSON {
				err = write(f)
			} else {
				rtt := "-"
				if f.RTTMillis > 0 {
					rtt = fmt.Sprintf("%.1f", f.RTTMillis)
				}
				public := "-"
				if f.Public.IsValid() {
					public = f.Public.String()
				}
				_, err = fmt.Fprintf(out, flowColumns, f.Proto, f.LAN, public, f.Remote, f.State, f.Class, f.AgeSeconds, f.ExpiresSeconds, f.UploadBytes, f.DownloadBytes, rtt, lastColumn(f.Host))
			}
			if err != nil {
				return // the reader has gone
			}
		}
		_ = out.Flush() // likewise
	}
}
