package control

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"qrouter/nat"
	"qrouter/packet"
	"qrouter/router"
)

// flow is a row of the listing.
type flow struct {
	Proto          packet.Proto   `json:"proto"`
	LAN            netip.AddrPort `json:"lan"`
	Public         netip.AddrPort `json:"public,omitzero"`
	Remote         netip.AddrPort `json:"remote"`
	State          nat.State      `json:"state"`
	Class          string         `json:"class"`
	AgeSeconds     int64          `json:"age_seconds"`
	ExpiresSeconds int64          `json:"expires_seconds"`
	UploadBytes    uint64         `json:"upload_bytes"`
	DownloadBytes  uint64         `json:"download_bytes"`
}

func flowOf(r nat.Record, wan netip.Addr) flow {
	f := flow{
		Proto: r.Proto, LAN: r.LAN, Remote: r.Remote, State: r.State, Class: r.Class.String(),
		AgeSeconds: int64(r.Age / time.Second), ExpiresSeconds: int64(r.Left / time.Second),
		UploadBytes: r.Bytes[packet.Upload], DownloadBytes: r.Bytes[packet.Download],
	}
	if r.WANPort != 0 && wan.IsValid() {
		f.Public = netip.AddrPortFrom(wan, r.WANPort)
	}
	return f
}

func publicAddress(cfg *router.Config, remote netip.Addr) netip.Addr {
	best := nat.Alias{Address: cfg.Sides[0].Address.Addr()}
	for _, alias := range cfg.NAT.Aliases {
		if alias.To.Contains(remote) && alias.To.Bits() > best.To.Bits() {
			best = alias
		}
	}
	return best.Address
}

// The columns have fixed widths, so that no row has to wait for the rest.
const flowColumns = "%-5v %-21v %-21v %-21v %-13v %-5v %6v %7v %12v %12v\n"

func flowsHandler(r Router) http.HandlerFunc {
	return func(w http.ResponseWriter, request *http.Request) {
		conditions, err := parseConditions(request.URL.Query())
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		out := bufio.NewWriterSize(w, 32<<10)
		write := json.NewEncoder(out).Encode
		asJSON := request.URL.Query().Get("json") == "true"
		if !asJSON {
			_, err = fmt.Fprintf(out, flowColumns, "proto", "lan", "public", "remote", "state", "class", "age", "expires", "bytes up", "bytes down")
		}
		now := r.View().Now
		for record := range r.Flows() {
			if slices.ContainsFunc(conditions, func(c condition) bool { return !c(&record) }) {
				continue
			}
			if f := flowOf(record, publicAddress(&now, record.Remote.Addr())); asJSON {
				err = write(f)
			} else {
				public := "-"
				if f.Public.IsValid() {
					public = f.Public.String()
				}
				_, err = fmt.Fprintf(out, flowColumns, f.Proto, f.LAN, public, f.Remote, f.State, f.Class, f.AgeSeconds, f.ExpiresSeconds, f.UploadBytes, f.DownloadBytes)
			}
			if err != nil {
				return // the reader has gone
			}
		}
		_ = out.Flush() // likewise
	}
}
