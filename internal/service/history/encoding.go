package history

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"time"

	"qrouter/internal/service"
	"qrouter/qdisc"
)

// docs/reference/history.md describes the format.

func timeKey(t time.Time) []byte { return binary.BigEndian.AppendUint64(nil, uint64(max(t.Unix(), 0))) }

func timeOf(key []byte) time.Time { return time.Unix(int64(binary.BigEndian.Uint64(key)), 0) }

// seal appends a checksum, which bbolt has only for its two meta pages.
func seal(key, value []byte) []byte {
	return binary.BigEndian.AppendUint32(value, checksum(key, value))
}

func unseal(key, sealed []byte) ([]byte, error) {
	end := len(sealed) - crc32.Size
	if end < 0 || binary.BigEndian.Uint32(sealed[end:]) != checksum(key, sealed[:end]) {
		return nil, fmt.Errorf("%w: a checksum is wrong", errDamaged)
	}
	return sealed[:end], nil
}

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, value)
}

func (r *record) encode() (raw []byte) {
	put := func(numbers ...uint64) {
		for _, n := range numbers {
			raw = binary.AppendUvarint(raw, n)
		}
	}
	for d := range r.bytes {
		put(r.bytes[d], r.drops[d], uint64(r.peaks[d]))
	}
	put(r.timed, uint64(r.rtt.Microseconds()), uint64(r.added.Microseconds()), uint64(r.peakAdded.Microseconds()))
	for _, key := range slices.Sorted(maps.Keys(r.devices)) {
		put(uint64(len(key)))
		raw = append(raw, key...)
		bytes := r.devices[key]
		put(bytes[:]...)
	}
	return raw
}

func decodeRecord(key, sealed []byte) (*record, error) {
	raw, err := unseal(key, sealed)
	if err != nil {
		return nil, err
	}
	isCut := false
	next := func() uint64 {
		n, size := binary.Uvarint(raw)
		isCut = isCut || size <= 0
		raw = raw[max(size, 0):]
		return n
	}
	r := &record{}
	for d := range r.bytes {
		r.bytes[d] = next()
		r.drops[d] = next()
		r.peaks[d] = qdisc.Rate(next())
	}
	r.timed = next()
	for _, duration := range []*time.Duration{&r.rtt, &r.added, &r.peakAdded} {
		*duration = time.Duration(next()) * time.Microsecond
	}
	for len(raw) > 0 && !isCut {
		length := min(next(), uint64(len(raw)))
		device := deviceKey(raw[:length])
		raw = raw[length:]
		r.addDevice(device, service.Bytes{next(), next()})
	}
	if isCut {
		return nil, fmt.Errorf("%w: a record is cut short", errDamaged)
	}
	return r, nil
}
