package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"time"

	"github.com/spf13/cobra"

	"qrouter/internal/daemon/control"
	"qrouter/internal/service/autorate"
	"qrouter/qdisc"
)

func tuneCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "tune",
		Short: "Find the upload and download rates to configure",
		Long: "Find the rates at which the line's latency begins to rise (bufferbloat), and suggest the two rates.\n" +
			"While this runs, the router does not limit the rates, and pings a host beyond the line. Start any\n" +
			"speed test meanwhile. The config is not changed.",
		Example: "  qrouter tune --reflector 198.51.100.2",
	}
	reflectors := cmd.Flags().StringSlice("reflector", nil, "an `ADDRESS` beyond the line to ping; by default those of [auto_rate]")
	timeout := cmd.Flags().Duration("time", 3*time.Minute, "the longest `TIME` to watch, up to 10m")
	return clientCommand(cmd, func(ctx context.Context, client *control.Client, out io.Writer) error {
		var latest *autorate.Progress
		err := client.Tune(ctx, *reflectors, *timeout, func(t autorate.Progress) {
			if latest == nil {
				fmt.Fprintln(os.Stderr, "Shaping is off. Start a speed test now; Ctrl-C ends the wait.")
			}
			latest = &t
		})
		if latest == nil {
			return cmp.Or(err, errors.New("the time was over before the reflectors had answered"))
		}
		if ctx.Err() != nil {
			err = nil
		}
		// A download's queue forms before the router, so it needs more room.
		_, printErr := io.WriteString(out, suggestion("upload", latest.Upload, 0.95)+suggestion("download", latest.Download, 0.9))
		if latest.Upload.Knee == 0 && latest.Download.Knee == 0 && err == nil {
			err = errors.New("the delay never rose: either no test filled the line, or it needs no shaping")
		}
		return errors.Join(err, printErr)
	})
}

func suggestion(direction string, f autorate.Measurement, share float64) string {
	if f.Knee == 0 {
		return fmt.Sprintf("# The %s's delay did not rise, up to %v.\n", direction, rounded(float64(f.Peak)))
	}
	return fmt.Sprintf("[%s]\nrate = %q  # the delay rose at %v\n", direction, rounded(share*float64(f.Knee)), rounded(float64(f.Knee)))
}

// rounded keeps three digits.
func rounded(bits float64) qdisc.Rate {
	unit := math.Pow(10, math.Floor(math.Log10(max(bits, 100)))-2)
	return qdisc.Rate(math.Round(bits/unit) * unit)
}
