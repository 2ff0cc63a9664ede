package history

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	bolt "go.etcd.io/bbolt"
)

// Records are removed by their number and not by their age, so that a clock which is far ahead removes none.
const (
	maxMinutes = 2*24*60 + 60
	maxHours   = 367 * 24
	maxLabels  = 4096
)

type labels map[deviceKey]label

// save adds minutes to a file, and the labels that have changed.
func save(path string, minutes []dated, known labels) error {
	return update(path, func(tx *bolt.Tx) error {
		if err := addRecords(tx.Bucket(minuteBucket), minutes, time.Minute, maxMinutes); err != nil {
			return err
		}
		if err := addRecords(tx.Bucket(hourBucket), minutes, time.Hour, maxHours); err != nil {
			return err
		}
		return putLabels(tx.Bucket(labelBucket), known)
	})
}

// addRecords keeps the number of records in the bucket's sequence, since counting them would read the whole file.
func addRecords(bucket *bolt.Bucket, records []dated, length time.Duration, most uint64) error {
	bucket.FillPercent = 1 // keys come in order
	count := bucket.Sequence()
	for _, r := range records {
		key := timeKey(r.start.Truncate(length))
		merged := &record{}
		if sealed := bucket.Get(key); sealed != nil {
			var err error
			if merged, err = decodeRecord(key, sealed); err != nil {
				return err
			}
		} else {
			count++
		}
		merged.add(r.record)
		merged.keepBusiest(maxDevices)
		if err := bucket.Put(key, seal(key, merged.encode())); err != nil {
			return err
		}
	}
	for ; count > most; count-- {
		oldest, _ := bucket.Cursor().First()
		if oldest == nil {
			return fmt.Errorf("%w: records are missing", errDamaged)
		}
		if err := bucket.Delete(oldest); err != nil {
			return err
		}
	}
	return bucket.SetSequence(count)
}

func readLabels(bucket *bolt.Bucket) (labels, error) {
	all := labels{}
	return all, bucket.ForEach(func(key, sealed []byte) error {
		raw, err := unseal(key, sealed)
		if err != nil {
			return err
		}
		var l label
		if err := json.Unmarshal(raw, &l); err != nil {
			return fmt.Errorf("%w: %w", errDamaged, err)
		}
		all[deviceKey(key)] = l
		return nil
	})
}

// merge keeps the name of a device whose lease has ended. It returns the keys that have changed.
func (all labels) merge(newer labels) (changed []deviceKey) {
	for key, l := range newer {
		old, isKnown := all[key]
		l.Name = cmp.Or(l.Name, old.Name)
		if !isKnown || l.Name != old.Name || l.Address != old.Address && (l.Address.Is4() || !old.Address.IsValid()) {
			all[key] = l
			changed = append(changed, key)
		}
	}
	return changed
}

func putLabels(bucket *bolt.Bucket, newer labels) error {
	all, err := readLabels(bucket)
	if err != nil {
		return err
	}
	for _, key := range all.merge(newer) {
		raw, _ := json.Marshal(all[key]) // plain data
		if err := bucket.Put([]byte(key), seal([]byte(key), raw)); err != nil {
			return err
		}
	}
	for _, key := range all.beyondLimit() {
		if err := bucket.Delete([]byte(key)); err != nil {
			return err
		}
	}
	return nil
}

// beyondLimit returns the labels that have to go: first those without a name, and of each kind the oldest.
func (all labels) beyondLimit() []deviceKey {
	if len(all) <= maxLabels {
		return nil
	}
	keys := slices.SortedFunc(maps.Keys(all), func(a, b deviceKey) int {
		return cmp.Or(cmp.Compare(min(len(all[a].Name), 1), min(len(all[b].Name), 1)), cmp.Compare(all[a].Changed, all[b].Changed))
	})
	return keys[:len(keys)-maxLabels]
}

// eachRecord visits those that start from one time on, and before another.
func eachRecord(bucket *bolt.Bucket, from, until time.Time, visit func(dated)) error {
	cursor := bucket.Cursor()
	for key, sealed := cursor.Seek(timeKey(from)); key != nil; key, sealed = cursor.Next() {
		r, err := decodeRecord(key, sealed)
		if err != nil {
			return err
		}
		if !timeOf(key).Before(until) {
			break
		}
		visit(dated{timeOf(key), r})
	}
	return nil
}

// hasMinutesSince reports whether none from that time on has been removed.
func hasMinutesSince(tx *bolt.Tx, since time.Time) bool {
	bucket := tx.Bucket(minuteBucket)
	oldest, _ := bucket.Cursor().First()
	return bucket.Sequence() < maxMinutes || bytes.Compare(oldest, timeKey(since)) <= 0
}

// verify reads all of a file.
func verify(path string) error {
	return view(path, func(tx *bolt.Tx) error {
		for _, name := range [][]byte{minuteBucket, hourBucket, labelBucket} {
			err := tx.Bucket(name).ForEach(func(key, sealed []byte) error {
				_, err := unseal(key, sealed)
				return err
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// forgetInFile removes the devices that a name, a MAC address or an address stands for. It returns their keys, with
// those that it finds among the labels of unsaved.
func forgetInFile(path, device string, unsaved labels) (keys []deviceKey, err error) {
	found := false
	err = update(path, func(tx *bolt.Tx) error {
		known, err := readLabels(tx.Bucket(labelBucket))
		if err != nil {
			return err
		}
		known.merge(unsaved)
		keys = known.find(device)
		for _, key := range keys {
			_, isLabelled := known[key]
			found = found || isLabelled
			if err := tx.Bucket(labelBucket).Delete([]byte(key)); err != nil {
				return err
			}
		}
		for _, name := range [][]byte{minuteBucket, hourBucket} {
			hadSome, err := forgetInBucket(tx.Bucket(name), keys)
			if err != nil {
				return err
			}
			found = found || hadSome
		}
		return nil
	})
	if err != nil || !found {
		return nil, err
	}
	return keys, compact(path)
}

func forgetInBucket(bucket *bolt.Bucket, keys []deviceKey) (hadSome bool, err error) {
	changed := map[string][]byte{} // a change would move a cursor
	err = bucket.ForEach(func(key, sealed []byte) error {
		r, err := decodeRecord(key, sealed)
		for _, device := range keys {
			if err == nil && r.forget(device) {
				changed[string(key)] = seal(key, r.encode())
			}
		}
		return err
	})
	for key, sealed := range changed {
		if err == nil {
			err = bucket.Put([]byte(key), sealed)
		}
	}
	return len(changed) > 0, err
}
