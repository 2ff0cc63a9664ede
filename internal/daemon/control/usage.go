package control

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"time"

	"qrouter/internal/service/history"
)

// ErrNoHistory is the answer while the history is turned off.
var ErrNoHistory = errors.New("no usage history is kept, since history.enabled is false")

// usageTimeout is below the client's, so that it gets the reason.
const usageTimeout = responseTimeout - time.Second

func withHistory(r Backend, handle func(context.Context, *history.Service, http.ResponseWriter, *http.Request) error) http.HandlerFunc {
	return func(w http.ResponseWriter, request *http.Request) {
		if r.History == nil {
			refuse(w, http.StatusNotFound, ErrNoHistory.Error())
			return
		}
		ctx, cancel := context.WithTimeoutCause(request.Context(), usageTimeout, errors.New("the disk with the usage history does not answer"))
		defer cancel()
		w.Header().Set("Content-Type", "application/json")
		switch err := handle(ctx, r.History, w, request); {
		case err == nil:
		case ctx.Err() != nil:
			refuse(w, http.StatusServiceUnavailable, err.Error())
		default:
			refuse(w, http.StatusBadRequest, err.Error())
		}
	}
}

func serveUsage(ctx context.Context, h *history.Service, w http.ResponseWriter, request *http.Request) error {
	query, err := history.ParseQuery(request.URL.Query(), time.Now())
	if err != nil {
		return err
	}
	usage, err := h.Usage(ctx, query)
	if err == nil {
		_ = json.NewEncoder(w).Encode(usage) // the client may have gone
	}
	return err
}

func forgetDevice(ctx context.Context, h *history.Service, w http.ResponseWriter, request *http.Request) error {
	err := h.Forget(ctx, request.URL.Query().Get("device"))
	if err == nil {
		_ = json.NewEncoder(w).Encode(Outcome{}) // the client may have gone
	}
	return err
}

// Usage takes the parameters of history.ParseQuery.
func (c *Client) Usage(ctx context.Context, query url.Values) (usage *history.Usage, err error) {
	err = c.ask(ctx, http.MethodGet, "/usage", query, nil, func(r *http.Response) error { return json.NewDecoder(r.Body).Decode(&usage) })
	return usage, err
}

// ForgetDevice removes one from the history.
func (c *Client) ForgetDevice(ctx context.Context, device string) error {
	_, err := change(ctx, c, http.MethodPost, "/usage/forget", url.Values{"device": {device}}, struct{}{})
	return err
}
