package scenario

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"qrouter/internal/service"
	"qrouter/internal/service/servicetest"
)

const threeSteps = "step = [{at = '0s', link.loss = '1%'}, {at = '1s', link.down = true}, {at = '2s', unset = 'link.down'}]\n"

func wantSteps(t *testing.T, host *servicetest.Host, want ...string) {
	t.Helper()
	var got []string
	for _, step := range host.Status().Steps {
		got = append(got, fmt.Sprintf("%d at %v: %s", step.Number, step.Time.Sub(host.Snapshot().Started), step.Change))
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q\nwant %q", got, want)
	}
}

func TestStepsComeOnTimeAndRepeat(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		host := servicetest.New(t, threeSteps+"scenario.repeat = '3s'")
		host.Publish(func(s *service.Snapshot) { s.Steps = 0 }) // as before the start
		host.Start(Service{})
		servicetest.Pass(4 * time.Second)
		wantSteps(t, host, "1 at 0s: link.loss=1%", "2 at 1s: link.down=true", "3 at 2s: unset link.down", "1 at 3s: from the start; link.loss=1%", "2 at 4s: link.down=true")
		servicetest.Pass(time.Hour)
		if shown := len(host.Status().Steps); shown != maxShown {
			t.Errorf("%d steps are shown", shown)
		}
	})
}

func TestAStepThatIsRefusedIsTakenWithTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		host := servicetest.New(t, "step = [{at = '1s', link.down = true}, {at = '2s', link.loss = '1%'}]")
		host.Refuse(errors.New("it contradicts what is set"))
		host.Start(Service{})
		servicetest.Pass(1500 * time.Millisecond)
		host.Refuse(nil)
		servicetest.Pass(time.Second)
		wantSteps(t, host, "2 at 2s: link.down=true; link.loss=1%")
		if strings.Count(host.Logged(), "it contradicts what is set") != 1 {
			t.Error(host.Logged())
		}
	})
}

func TestAReloadKeepsTheClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		host := servicetest.New(t, "")
		host.Start(Service{})
		servicetest.Pass(1500 * time.Millisecond)
		host.Configure(threeSteps)
		servicetest.Pass(time.Second)
		wantSteps(t, host, "3 at 2s: unset link.down")
	})
}
