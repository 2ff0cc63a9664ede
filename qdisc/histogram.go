package qdisc

import (
	"math/bits"
	"time"
)

// Histogram counts durations in logarithmic buckets, four to each doubling.
type Histogram struct {
	Counts [HistogramBuckets]uint64
	Sum    time.Duration
}

// HistogramBuckets reaches past a minute. The last bucket takes all that is longer.
const HistogramBuckets = 88

// histogramUnit is the width of the first eight buckets, 8.192 µs, as a power of two.
const histogramUnit = 13

// Add counts a duration n times.
func (h *Histogram) Add(d time.Duration, n uint64) {
	d = max(d, 0)
	units := uint64(d) >> histogramUnit
	shift := max(bits.Len64(units)-3, 0)
	h.Counts[min(4*shift+int(units>>shift), HistogramBuckets-1)] += n
	h.Sum += time.Duration(int64(d) * int64(n))
}

// BucketEnd returns the least duration that is too long for a bucket.
func BucketEnd(bucket int) time.Duration {
	shift := max(bucket/4-1, 0)
	return time.Duration(bucket-4*shift+1) << shift << histogramUnit
}

// Since returns what has been added since an earlier copy.
func (h Histogram) Since(earlier *Histogram) Histogram {
	for i, n := range earlier.Counts {
		h.Counts[i] -= n
	}
	h.Sum -= earlier.Sum
	return h
}

// Quantile returns the middle of the bucket that holds that quantile, which is within 12.5% of the
// true value. It returns 0 for the first bucket, and for an empty histogram.
func (h *Histogram) Quantile(share float64) time.Duration {
	var total, seen uint64
	for _, n := range h.Counts {
		total += n
	}
	for i, n := range h.Counts {
		seen += n
		if float64(seen) >= share*float64(total) {
			if i == 0 {
				break
			}
			return (BucketEnd(i-1) + BucketEnd(i)) / 2
		}
	}
	return 0
}
