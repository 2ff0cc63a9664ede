package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/service/autorate"
)

// AutoRate is how the line looks to the reflectors.
type AutoRate struct {
	AddedMillis     float64 `json:"added_delay_ms"`
	ThresholdMillis float64 `json:"threshold_ms"`
	// OneWay is set while ICMP timestamps tell the directions apart.
	OneWay bool `json:"one_way_delays"`
	// Silent is set while none answers.
	Silent bool `json:"silent"`
}

// longestTuning bounds the time for which the line is not shaped.
const longestTuning = 10 * time.Minute

func tuneHandler(r Backend) http.HandlerFunc {
	return func(w http.ResponseWriter, request *http.Request) {
		var reflectors []netip.Addr
		for _, text := range request.URL.Query()["reflector"] {
			addr, err := config.ParseReflector(config.ResolveNode(text))
			reflectors = append(reflectors, addr)
			if len(reflectors) > config.MaxReflectors {
				err = fmt.Errorf("at most %d can be given", config.MaxReflectors)
			}
			if err != nil {
				refuse(w, http.StatusBadRequest, "--reflector: "+err.Error())
				return
			}
		}
		// The router keeps the time itself, so that a client that is suspended cannot leave shaping off.
		timeout := longestTuning
		if text := request.URL.Query().Get("time"); text != "" {
			asked, err := time.ParseDuration(text)
			if err != nil || asked <= 0 {
				refuse(w, http.StatusBadRequest, fmt.Sprintf("--time: %q is not a time above 0, such as 3m", text))
				return
			}
			timeout = min(asked, timeout)
		}
		ctx, cancel := context.WithTimeout(request.Context(), timeout)
		defer cancel()
		stream := http.NewResponseController(w)
		_ = stream.SetWriteDeadline(time.Now().Add(timeout + responseTimeout)) // a reader who has stopped must not prolong it
		if err := r.Tune(ctx, reflectors, func(t autorate.Progress) bool {
			return errors.Join(json.NewEncoder(w).Encode(t), stream.Flush()) == nil
		}); err != nil {
			refuse(w, http.StatusBadRequest, err.Error())
		}
	}
}

// Tune lifts the rates, and reports what it sees until that is finished, the timeout has passed or ctx is done.
func (c *Client) Tune(ctx context.Context, reflectors []string, timeout time.Duration, report func(autorate.Progress)) error {
	return c.ask(ctx, http.MethodPost, "/tune", url.Values{"reflector": reflectors, "time": {timeout.String()}}, nil, func(r *http.Response) error {
		for lines := json.NewDecoder(r.Body); ; {
			var t autorate.Progress
			if err := lines.Decode(&t); errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			}
			report(t)
		}
	})
}
