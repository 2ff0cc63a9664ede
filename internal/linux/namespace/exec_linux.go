package namespace

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"syscall"
)

// Exit codes for failures other than the command's, the same as those of env(1) and docker.
const (
	FailureCode       = 125
	notExecutableCode = 126
	notFoundCode      = 127
)

// Exec replaces this process with a command, in the namespaces of this thread. If that fails, it
// exits.
func Exec(args, env []string) {
	path, err := exec.LookPath(args[0])
	if err == nil || errors.Is(err, exec.ErrDot) {
		err = syscall.Exec(path, args, env)
	}
	code, err := StartError(args[0], err)
	fmt.Fprintln(os.Stderr, "qrouter:", err)
	os.Exit(code)
}

// StartError returns the exit code and the message for a command that could not be started.
func StartError(name string, cause error) (code int, err error) {
	lookup := new(*exec.Error)
	if errors.As(cause, lookup) {
		cause = (*lookup).Err
	}
	code = notExecutableCode
	if errors.Is(cause, exec.ErrNotFound) || errors.Is(cause, fs.ErrNotExist) {
		code = notFoundCode
	}
	return code, fmt.Errorf("cannot run %s: %w", name, cause)
}
