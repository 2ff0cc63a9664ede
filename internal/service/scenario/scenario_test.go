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
		host.Start(&Service{})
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
		host.Start(&Service{})
		servicetest.Pass(1500 * time.Millisecond)
		if !strings.Contains(host.Findings(), "step 1 is not in force: it contradicts what is set") {
			t.Errorf("findings: %q", host.Findings())
		}
		host.Refuse(nil)
		servicetest.Pass(time.Second)
		wantSteps(t, host, "2 at 2s: link.down=true; link.loss=1%")
		if host.Findings() != "" {
			t.Error(host.Findings())
		}
	})
}

func TestAReloadKeepsTheClock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		host := servicetest.New(t, "")
		host.Start(&Service{})
		servicetest.Pass(1500 * time.Millisecond)
		host.Configure(threeSteps)
		servicetest.Pass(time.Second)
		wantSteps(t, host, "2 at 1.5s: reloaded; link.loss=1%; link.down=true", "3 at 2s: unset link.down")
	})
}

func TestAStepThatIsRefusedIsTakenOnceTheSettingsAllowIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		host := servicetest.New(t, "step = [{at = '1s', link.down = true}]")
		host.Refuse(errors.New("it contradicts what is set"))
		host.Start(&Service{})
		servicetest.Pass(5 * time.Second)
		host.Refuse(nil)
		host.Publish(func(s *service.Snapshot) { s.Spec = new(*s.Spec) }) // as a set does
		servicetest.Pass(time.Minute)
		wantSteps(t, host, "1 at 5s: link.down=true")
	})
}
