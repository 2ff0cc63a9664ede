package sched

import (
	"math"
	"testing"
)

func TestInferenceFollowsTable31(t *testing.T) {
	// At a peak one rule fires alone. The inner triangles' centroids are 0 and ±0.5, scaled by 6/5.
	for change, row := range map[float64][numTerms]float64{
		-fullChange: {-1, -0.6, 0, 0, 0.6},
		0:           {-1, -0.6, 0, 0.6, 1},
		fullChange:  {-0.6, 0, 0.6, 1, 1},
	} {
		for i, want := range row {
			got := congestion(float64(i)/4, change)
			if math.Abs(got-want) > 1e-3 {
				t.Errorf("fill %d/4, change %v: %.4f, want %v", i, change, got, want)
			}
		}
	}
}

func TestInferenceBetweenPeaks(t *testing.T) {
	// Fill 7/8 fires PM and PB at 0.5: a ramp from 0 to 0.25, then a plateau to 1.
	const moment, area = 0.0625*0.25*2/3 + 0.375*0.625, 0.0625 + 0.375
	got := congestion(0.875, 0)
	want := moment / area * 6 / 5
	if math.Abs(got-want) > 1e-3 {
		t.Errorf("%.4f, want %.4f", got, want)
	}
	for fill := 0.01; fill <= 1; fill += 0.01 {
		if congestion(fill, 0) < congestion(fill-0.01, 0) {
			t.Errorf("the state falls as the fill rises to %.2f", fill)
		}
	}
}
