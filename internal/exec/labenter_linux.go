package exec

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"qrouter/internal/daemon/control"
	"qrouter/internal/linux/namespace"
	"qrouter/internal/network"
)

// Inside a lab, `lab exec` joins the host's namespaces and becomes the command. From outside it cannot, since a
// program with several threads may not join a user namespace. It has the lab start the command instead:
//
//	the client sends a remoteCommand, and then its three standard descriptors
//	it sends a byte for each signal, and closes the connection if it dies
//	the lab sends a byte with the exit code

// remoteCommand is a command line of this program's, for a lab to run. It comes from network.Entry.
type remoteCommand struct {
	Args, Env []string
	Dir       string
	// HasTerminal says that standard input is a new pseudoterminal.
	HasTerminal bool
}

// EnterHost runs a command in a host of a lab, as user unless that is empty. It returns as Run does.
func EnterHost(target control.LabTarget, host, user string, args []string) (code int, err error) {
	lab, err := control.FindLab(target, host)
	if err != nil {
		return FailureCode, err
	}
	var entry network.Entry
	err = lab.Get(context.Background(), "/nodes/"+url.PathEscape(host)+"/entry", func(body io.Reader) error { return json.NewDecoder(body).Decode(&entry) })
	if err != nil {
		return FailureCode, err
	}
	entry.User = cmp.Or(user, entry.User)
	if !lab.IsAround() {
		return runRemotely(lab, entry.CommandLine(args))
	}
	return FailureCode, entry.Enter(args)
}

func runRemotely(lab *control.Lab, args []string) (code int, err error) {
	dir, err := os.Getwd()
	if err != nil {
		return FailureCode, err
	}
	terminal, err := openPseudoterminal()
	if err != nil {
		return FailureCode, err
	}
	env := slices.DeleteFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, control.SocketVariable+"=") })
	request, err := json.Marshal(remoteCommand{Args: args, Env: env, Dir: dir, HasTerminal: terminal != nil})
	if err != nil {
		return FailureCode, err
	}
	conn, err := lab.Upgrade(context.Background(), "/exec", request)
	if err != nil {
		return FailureCode, err
	}
	defer func() { _ = conn.Close() }() // the command has ended
	signals := catchSignals()
	if _, _, err := conn.WriteMsgUnix([]byte{0}, unix.UnixRights(terminal.standardDescriptors()...), nil); err != nil {
		return FailureCode, err
	}
	defer terminal.attach()()
	go func() {
		for s := range signals {
			if s == unix.SIGWINCH && terminal != nil {
				terminal.copySize()
			} else {
				_, _ = conn.Write([]byte{byte(s.(syscall.Signal))}) // fails if it has just ended
			}
		}
	}()
	result := make([]byte, 1)
	if _, err := conn.Read(result); err != nil {
		return FailureCode, errors.New("the lab has ended")
	}
	return int(result[0]), nil
}

// runForClient is the lab's end of runRemotely.
func (s *labServer) runForClient(w http.ResponseWriter, request *http.Request) {
	var remote remoteCommand
	if err := json.NewDecoder(request.Body).Decode(&remote); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	conn, err := upgrade(w)
	if err != nil {
		return
	}
	defer func() { _ = conn.Close() }() // the client notices
	files, err := receiveFiles(conn, 3)
	if err != nil {
		return
	}
	cmd := &exec.Cmd{
		Path: "/proc/self/exe", Args: remote.Args, Env: append(remote.Env, insideVariable+"="+s.lab.Path), Dir: remote.Dir,
		Stdin: files[0], Stdout: files[1], Stderr: files[2], SysProcAttr: &syscall.SysProcAttr{Setsid: true, Setctty: remote.HasTerminal},
	}
	if err = cmd.Start(); err != nil {
		_, _ = fmt.Fprintln(files[2], "qrouter: cannot start the command in the lab:", err) // the exit code says it too
	}
	for _, file := range files {
		_ = file.Close() // the command has its own
	}
	code := FailureCode
	if err == nil {
		code = superviseForClient(cmd, conn)
	}
	_, _ = conn.Write([]byte{byte(code)}) // the client may have gone
}

// superviseForClient signals the command's process group, as a terminal would, and kills it if the client dies.
func superviseForClient(cmd *exec.Cmd, client io.Reader) (code int) {
	ended, markEnded := context.WithCancel(context.Background())
	defer markEnded()
	go func() {
		for number := make([]byte, 1); number[0] != byte(unix.SIGKILL); {
			if _, err := client.Read(number); err != nil {
				number[0] = byte(unix.SIGKILL)
			}
			if ended.Err() == nil {
				_ = unix.Kill(-cmd.Process.Pid, syscall.Signal(number[0])) // fails if it has just ended
			}
		}
	}()
	if _ = cmd.Wait(); cmd.ProcessState == nil {
		return FailureCode
	}
	return namespace.ExitCode(cmd.ProcessState.Sys().(syscall.WaitStatus))
}

func receiveFiles(conn *net.UnixConn, count int) (files []*os.File, err error) {
	rights := make([]byte, unix.CmsgSpace(4*count))
	_, length, _, _, err := conn.ReadMsgUnix(make([]byte, 1), rights)
	if err != nil {
		return nil, err
	}
	for _, fd := range descriptorsIn(rights[:length]) {
		files = append(files, os.NewFile(uintptr(fd), "received"))
	}
	if len(files) != count {
		return nil, fmt.Errorf("got %d descriptors of %d", len(files), count)
	}
	return files, nil
}

// descriptorsIn returns none if the ancillary data is anything but one SCM_RIGHTS message.
func descriptorsIn(ancillary []byte) []int {
	messages, _ := unix.ParseSocketControlMessage(ancillary)
	if len(messages) != 1 {
		return nil
	}
	fds, _ := unix.ParseUnixRights(&messages[0])
	return fds
}
