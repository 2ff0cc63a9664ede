package qdisc

import (
	"testing"
	"time"
)

func TestEachDurationLandsInItsBucket(t *testing.T) {
	for bucket := range HistogramBuckets - 1 {
		var h Histogram
		h.Add(BucketEnd(bucket)-1, 1)
		h.Add(BucketEnd(bucket), 2)
		if h.Counts[bucket] != 1 || h.Counts[bucket+1] != 2 {
			t.Fatalf("bucket %d does not end at %v: %v", bucket, BucketEnd(bucket), h.Counts)
		}
	}
}

func TestQuantilesOfWhatWasAddedLately(t *testing.T) {
	var h Histogram
	h.Add(time.Hour, 1000)
	earlier := h
	for ms := range 100 {
		h.Add(time.Duration(ms+1)*time.Millisecond, 1)
	}
	recent := h.Since(&earlier)
	for share, want := range map[float64]time.Duration{0.5: 50 * time.Millisecond, 0.99: 99 * time.Millisecond} {
		got := recent.Quantile(share)
		if (got - want).Abs() > want/8 {
			t.Errorf("quantile %v is %v, want %v", share, got, want)
		}
	}
}
