// Package uring makes several writes with one system call, through io_uring(7). It has only that one operation,
// which never waits, so no buffer is in the kernel's hands between two calls.
//
// It may import nothing of the project's.
package uring

import (
	"errors"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// MaxWrites is the most for one call.
const MaxWrites = 16

// These are from linux/io_uring.h.
const (
	opWrite          = 23
	featureSingleMap = 1 << 0
	submissionsAt    = 0x10000000 // IORING_OFF_SQES
)

// params is struct io_uring_params. The offsets are into the mapping of the two rings.
type params struct {
	submissionEntries, completionEntries uint32
	_                                    [3]uint32
	features                             uint32
	_                                    [4]uint32
	submission                           struct {
		head, tail uint32
		_          [4]uint32
		array      uint32
		_          [3]uint32
	}
	completion struct {
		head, tail uint32
		_          [3]uint32
		entries    uint32
		_          [4]uint32
	}
}

// submission is struct io_uring_sqe.
type submission struct {
	op              uint8
	_               [3]uint8
	fd              int32
	offset, address uint64
	length, flags   uint32
	index           uint64 // returned with the completion
	_               [3]uint64
}

// completion is struct io_uring_cqe.
type completion struct {
	index  uint64
	result int32
	_      uint32
}

// Ring is not safe for concurrent use.
type Ring struct {
	fd                                             int
	rings, entries                                 []byte // the mappings
	submissionTail, completionHead, completionTail *uint32
	submissions                                    []submission
	completions                                    []completion
}

// New fails on a kernel without io_uring, and where a seccomp profile or kernel.io_uring_disabled forbids it.
func New() (*Ring, error) {
	var p params
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, MaxWrites, uintptr(unsafe.Pointer(&p)), 0)
	if errno != 0 {
		return nil, errno
	}
	r := &Ring{fd: int(fd)}
	if err := r.mapRings(&p); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Ring) mapRings(p *params) (err error) {
	if p.features&featureSingleMap == 0 {
		return errors.ErrUnsupported
	}
	mapAt := func(offset int64, size uint32) ([]byte, error) {
		return unix.Mmap(r.fd, offset, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	size := max(p.submission.array+4*p.submissionEntries, p.completion.entries+p.completionEntries*uint32(unsafe.Sizeof(completion{})))
	if r.rings, err = mapAt(0, size); err != nil {
		return err
	}
	if r.entries, err = mapAt(submissionsAt, p.submissionEntries*uint32(unsafe.Sizeof(submission{}))); err != nil {
		return err
	}
	word := func(offset uint32) *uint32 { return (*uint32)(unsafe.Pointer(&r.rings[offset])) }
	r.submissionTail = word(p.submission.tail)
	r.completionHead = word(p.completion.head)
	r.completionTail = word(p.completion.tail)
	r.submissions = unsafe.Slice((*submission)(unsafe.Pointer(&r.entries[0])), p.submissionEntries)
	r.completions = unsafe.Slice((*completion)(unsafe.Pointer(&r.rings[p.completion.entries])), p.completionEntries)
	for i := range p.submissionEntries {
		*word(p.submission.array + 4*i) = i
	}
	return nil
}

// Write writes up to MaxWrites buffers in order, each as by write(2), and sets written for those that succeed. The
// buffers must be on the heap, since a stack can move. After an error the Ring is only good for Close.
func (r *Ring) Write(fd int, buffers [][]byte, written []bool) error {
	clear(written)
	tail := *r.submissionTail
	for i, buffer := range buffers {
		r.submissions[tail%uint32(len(r.submissions))] = submission{
			op:      opWrite,
			fd:      int32(fd),
			address: uint64(uintptr(unsafe.Pointer(&buffer[0]))),
			length:  uint32(len(buffer)),
			flags:   unix.RWF_NOWAIT, // or a kernel thread might finish it later, and out of order
			index:   uint64(i),
		}
		tail++
	}
	atomic.StoreUint32(r.submissionTail, tail)
	_, _, errno := unix.RawSyscall6(unix.SYS_IO_URING_ENTER, uintptr(r.fd), uintptr(len(buffers)), 0, 0, 0, 0)

	completed := 0
	head := *r.completionHead
	for ; head != atomic.LoadUint32(r.completionTail); head++ {
		c := r.completions[head%uint32(len(r.completions))]
		written[c.index] = c.result >= 0
		completed++
	}
	atomic.StoreUint32(r.completionHead, head)
	switch {
	case errno != 0:
		return errno
	case completed < len(buffers):
		return errors.New("io_uring has not completed all writes")
	}
	return nil
}

// Close releases the ring.
func (r *Ring) Close() {
	// None of these holds data to lose, and a mapping may be missing.
	_ = unix.Munmap(r.entries)
	_ = unix.Munmap(r.rings)
	_ = unix.Close(r.fd)
}
