package exec

import (
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"qrouter/internal/linux/namespace"
)

// pseudoterminal stands in for the user's terminal in a command that another session starts, which could not
// make the real one its controlling terminal. A nil one leaves the command this process's own descriptors.
type pseudoterminal struct {
	master *os.File
	slave  int
}

// drainTimeout bounds the wait for the last output, since a process in the background may keep the terminal open.
const drainTimeout = 200 * time.Millisecond

// openPseudoterminal returns nil unless this process is used interactively.
func openPseudoterminal() (*pseudoterminal, error) {
	if !term.IsTerminal(unix.Stdin) || !term.IsTerminal(unix.Stdout) || !namespace.InForeground() {
		return nil, nil
	}
	master, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	if err == nil {
		err = unix.IoctlSetPointerInt(master, unix.TIOCSPTLCK, 0)
	}
	if err != nil {
		return nil, fmt.Errorf("open a pseudoterminal: %w", err)
	}
	slave, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(master), unix.TIOCGPTPEER, unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC)
	if errno != 0 {
		return nil, fmt.Errorf("open a pseudoterminal: %w", errno)
	}
	t := &pseudoterminal{master: os.NewFile(uintptr(master), "pseudoterminal"), slave: int(slave)}
	t.copySize()
	return t, nil
}

func (t *pseudoterminal) standardDescriptors() []int {
	switch {
	case t == nil:
		return []int{unix.Stdin, unix.Stdout, unix.Stderr}
	case term.IsTerminal(unix.Stderr):
		return []int{t.slave, t.slave, t.slave}
	}
	return []int{t.slave, t.slave, unix.Stderr}
}

func (t *pseudoterminal) copySize() {
	if size, err := unix.IoctlGetWinsize(unix.Stdout, unix.TIOCGWINSZ); err == nil {
		_ = unix.IoctlSetWinsize(int(t.master.Fd()), unix.TIOCSWINSZ, size) // the command then assumes 80 columns
	}
}

// attach copies both ways until detach is called. The command must have its descriptors by now.
func (t *pseudoterminal) attach() (detach func()) {
	if t == nil {
		return func() {}
	}
	_ = unix.Close(t.slave)              // holds no data to lose
	saved, _ := term.MakeRaw(unix.Stdin) // without it, input is echoed twice
	drained := make(chan struct{})
	go func() { _, _ = io.Copy(t.master, os.Stdin) }()
	go func() {
		defer close(drained)
		_, _ = io.Copy(os.Stdout, t.master) // ends with EIO
	}()
	return func() {
		select {
		case <-drained:
		case <-time.After(drainTimeout):
		}
		if saved != nil {
			_ = term.Restore(unix.Stdin, saved) // the terminal has gone
		}
	}
}
