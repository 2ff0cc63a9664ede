package uring

import (
	"bytes"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

func TestWritesArriveInOrderAndFailOneByOne(t *testing.T) {
	t.Parallel()
	ring, err := New()
	if err != nil {
		t.Skipf("no io_uring here: %v", err)
	}
	defer ring.Close()
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _, _ = unix.Close(fds[0]), unix.Close(fds[1]) }()
	const tooLong = 2
	for round := range 3 * MaxWrites { // so that both rings wrap around
		var buffers [][]byte
		for i := range 3 + round%(MaxWrites-2) {
			buffers = append(buffers, bytes.Repeat([]byte{byte(round)}, i+1))
		}
		buffers[tooLong] = make([]byte, 16<<20)
		written := make([]bool, len(buffers))
		if err := ring.Write(fds[0], buffers, written); err != nil || slices.Index(written, false) != tooLong || slices.Contains(written[tooLong+1:], false) {
			t.Fatalf("round %d: %v, %v", round, written, err)
		}
		for _, want := range slices.Delete(buffers, tooLong, tooLong+1) {
			got := make([]byte, 100)
			if n, err := unix.Read(fds[1], got); err != nil || !bytes.Equal(got[:n], want) {
				t.Fatalf("round %d: read %d bytes and %v, want %v", round, n, err, want)
			}
		}
	}
}
