package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"qrouter/packet"
	"qrouter/router"
)

// CaptureOptions say what to record.
type CaptureOptions struct {
	SnapLen int
	// Count ends the capture, unless it is 0.
	Count     int
	DropsOnly bool
}

const (
	maxCaptures = 4
	// takeEvery also limits what a capture can cost, since a Tap holds only so much.
	takeEvery     = 100 * time.Millisecond
	missedTrailer = "Missed-Packets"
)

func captureHandler(r Backend) http.HandlerFunc {
	var running atomic.Int32
	return func(w http.ResponseWriter, request *http.Request) {
		stream := http.NewResponseController(w)
		_ = stream.EnableFullDuplex() // HTTP/1 can, and nothing else is spoken here
		w.Header().Set("Connection", "close")
		o := CaptureOptions{DropsOnly: request.URL.Query().Get("dropped") == "true"}
		o.SnapLen, _ = strconv.Atoi(request.URL.Query().Get("snaplen")) // 0 is the whole packet
		o.Count, _ = strconv.Atoi(request.URL.Query().Get("count"))
		defer running.Add(-1)
		if running.Add(1) > maxCaptures {
			http.Error(w, fmt.Sprint(maxCaptures, " captures are running, and there can be no more"), http.StatusBadRequest)
			return
		}
		if o.SnapLen < 0 || o.Count < 0 {
			http.Error(w, "--snaplen and --count cannot be negative", http.StatusBadRequest)
			return
		}
		ctx, stop := context.WithCancel(request.Context())
		defer stop()
		go func() {
			_, _ = io.Copy(io.Discard, request.Body) // its end, or an error, is the signal
			stop()
		}()
		w.Header().Set("Trailer", missedTrailer)
		missed, _ := Capture(ctx, r, o, w, stream.Flush) // an error means that the reader has gone
		w.Header().Set(missedTrailer, fmt.Sprint(missed))
		_ = stream.SetReadDeadline(time.Now()) // ends the goroutine
	}
}

// Capture writes pcapng until ctx is done, with an interface for each side and one more for
// the drops. It first calls flush when it has begun to record.
func Capture(ctx context.Context, r Backend, o CaptureOptions, w io.Writer, flush func() error) (missed uint64, err error) {
	snapLen := min(cmp.Or(o.SnapLen, packet.MaxLen), packet.MaxLen)
	tap := r.Tap(snapLen, o.DropsOnly)
	defer tap.Close()
	var names []string
	for _, side := range r.Snapshot().Sides {
		names = append(names, side.Name)
	}
	file := newPcapng(w)
	for _, name := range append(names[:len(names):len(names)], "dropped") {
		file.addInterface(name, snapLen)
	}
	for left := cmp.Or(o.Count, math.MaxInt); ; {
		if err = errors.Join(file.Flush(), flush()); err != nil || left == 0 {
			return missed, err
		}
		select {
		case <-ctx.Done():
		case <-time.After(takeEvery):
		}
		last := ctx.Err() != nil // asked first, so that the last Take has all that came before the end
		var packets []router.CapturedPacket
		packets, missed = tap.Take()
		for _, s := range packets[:min(len(packets), left)] {
			addCaptured(file, s, names)
			left--
		}
		if last {
			left = 0
		}
	}
}

func addCaptured(file *pcapng, s router.CapturedPacket, names []string) {
	iface := s.Side
	relation := "from"
	comment := ""
	if s.Outbound {
		relation = "on the way to"
	}
	if s.Cause != packet.Accepted {
		iface = len(names)
		comment = fmt.Sprintf("dropped: %v, %s %s", s.Cause, relation, names[s.Side])
	}
	file.addPacket(iface, s.At, s.Data, s.Len, s.Outbound, comment)
}
