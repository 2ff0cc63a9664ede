package network

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"qrouter/internal/config"
	"qrouter/internal/record"
)

// Apply returns once the fault is in force. A warning says that it does more than it was asked to.
func (n *Network) Apply(ctx context.Context, f config.Fault) (warning string, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(n.ctx, cancel)()
	switch {
	case n.ctx.Err() != nil:
		return "", ErrFailed
	case f.Action == config.Partition, f.Action == config.Heal:
		return n.partition(f)
	case !slices.Contains(config.NodeActions, f.Action):
		return "", fmt.Errorf("%q is not an action", f.Action)
	}
	nodes, err := n.Plan.NodesOf(f)
	if err != nil {
		return "", err
	}
	for _, node := range nodes {
		if err := n.built(node).State().allows(f.Action); err != nil {
			return "", fmt.Errorf("%s: %w; nothing was changed", node.Name, err)
		}
	}
	for _, node := range nodes {
		n.built(node).record(config.Fault{Action: f.Action, Signal: f.Signal}.String())
	}
	// All at once, since the members of a cluster may not be ready without each other.
	failures := make([]error, len(nodes))
	var changing sync.WaitGroup
	for i, node := range nodes {
		changing.Go(func() { failures[i] = n.built(node).change(ctx, f) })
	}
	changing.Wait()
	if err = errors.Join(failures...); errors.Is(err, ErrFailed) {
		return "", fmt.Errorf("%w: %w", ErrFailed, context.Cause(n.ctx))
	}
	return "", err
}

// startSteps takes those at 0, and the others in the background. A step that fails, fails the network.
func (n *Network) startSteps(started time.Time) error {
	steps := n.Plan.Steps
	first := 0
	for ; first < len(steps) && steps[first].At == 0; first++ {
		if err := n.takeStep(first, started); err != nil {
			return err
		}
	}
	if len(steps) == 0 {
		return nil
	}
	n.group.Go(func() error {
		for round := started; ; round = round.Add(n.Plan.Repeat) {
			for i := first; i < len(steps); i++ {
				sleep(n.ctx, time.Until(round.Add(steps[i].At)))
				if n.ctx.Err() != nil && round.Equal(started) {
					n.Log.Warn().Msgf("the lab has ended before step %d at %v (%v)", i+1, steps[i].At, steps[i].Fault)
				}
				if err := n.takeStep(i, round); errors.Is(err, ErrFailed) {
					return nil
				} else if err != nil {
					return err
				}
			}
			if n.Plan.Repeat == 0 {
				return nil
			}
			first = 0
		}
	})
	return nil
}

func (n *Network) takeStep(index int, round time.Time) error {
	step := n.Plan.Steps[index]
	late := time.Since(round) - step.At
	if n.ctx.Err() == nil {
		n.Recorder.Add(record.Event{Kind: "step", Text: step.String()})
	}
	warning, err := n.Apply(n.ctx, step.Fault)
	if err != nil {
		return n.unlessFailed(fmt.Errorf("step %d, %v: %w", index+1, step.Fault, err))
	}
	n.Log.Info().Int("step", index+1).Stringer("at", step.At).Stringer("late", late.Round(time.Microsecond)).Stringer("change", step.Fault).Msg("step")
	if warning != "" {
		n.Log.Warn().Msg(warning)
	}
	return nil
}
