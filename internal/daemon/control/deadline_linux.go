package control

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"time"

	"golang.org/x/sys/unix"
)

// The router gives up on a change before its own client does, so that the client hears that nothing was changed.
const (
	setTimeout      = 8 * time.Second
	responseTimeout = 10 * time.Second
	// ReloadTimeout is longer, since a file may have 100,000 rules.
	ReloadTimeout = time.Minute
)

type connKey struct{}

// rememberConn is an http.Server's ConnContext.
func rememberConn(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, conn)
}

// changeContext returns the context for a request that changes the config. It is done when the
// change has taken too long or the client has gone, so that no change is made that nobody waits for.
//
// On the control socket the request's own context will not do. It learns of a closed connection some time
// after the handler has begun, and it is also done for a client that has only finished sending, as `nc -N` does.
func changeContext(request *http.Request, timeout time.Duration) (context.Context, context.CancelFunc) {
	tooSlow := fmt.Errorf("the change was not ready in %v: a file that it needs may be on a stalled disk, or the config is very large", timeout)
	socket, onSocket := request.Context().Value(connKey{}).(*net.UnixConn)
	if !onSocket {
		return context.WithTimeoutCause(request.Context(), timeout, tooSlow)
	}
	ctx, cancel := context.WithTimeoutCause(context.WithoutCancel(request.Context()), timeout, tooSlow)
	return socketContext{ctx, cancel, socket}, cancel
}

// socketContext looks at the socket each time that it is asked for its error.
type socketContext struct {
	context.Context
	cancel context.CancelFunc
	socket *net.UnixConn
}

func (c socketContext) Err() error {
	if peerHasClosed(c.socket) {
		c.cancel()
	}
	return c.Context.Err()
}

func peerHasClosed(socket *net.UnixConn) (closed bool) {
	raw, err := socket.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) {
			n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd)}}, 0) // with no events asked for, it reports only POLLHUP and errors
			closed = n > 0
		})
	}
	return closed || err != nil
}
